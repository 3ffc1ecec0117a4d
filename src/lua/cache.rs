//! The server's cache of scripts, by SHA-1.
//!
//! Scripts that only a client's EVAL has brought in are limited in number, and the least recently used goes first.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Acquire, Ordering::Relaxed, Ordering::Release};

use hashbrown::HashMap;
use parking_lot::RwLock;

use super::vm::Code;
use super::{KeyRanges, Program, Scripting, analysis, shebang};
use crate::resp::{Error, Result};

pub const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script.");

const MAX_EVICTABLE: usize = 500;

/// Lower-case hexadecimal.
pub type Sha = [u8; 40];

pub struct Script {
    pub sha: Sha,
    pub program: Program,
    /// The value of `Cache::insertions` when it last ran.
    last_used: AtomicU64,
    is_permanent: AtomicBool,
    removed: AtomicBool,
}

#[derive(Default)]
pub struct Cache {
    contents: RwLock<Contents>,
    /// The clock of recency. It stands still while no script is added, so that use writes nothing.
    insertions: AtomicU64,
    removals: AtomicU64,
    pub evictions: AtomicUsize,
}

#[derive(Default)]
struct Contents {
    scripts: HashMap<Sha, Arc<Script>>,
    /// Oldest first.
    evictable: Vec<Arc<Script>>,
    source_bytes: usize,
}

/// A thread's handle on a script. Copying it counts in memory that no other thread uses.
#[derive(Clone)]
#[expect(clippy::redundant_allocation, reason = "the outer count is the thread's own")]
pub struct Handle(Arc<Arc<Script>>);

impl std::ops::Deref for Handle {
    type Target = Script;

    fn deref(&self) -> &Script {
        &self.0
    }
}

/// What one thread has looked up.
#[derive(Default)]
pub(super) struct Memo {
    /// The value of `Cache::removals` when removed scripts were last forgotten.
    removals: u64,
    by_sha: HashMap<Sha, Handle>,
    /// By a hash of the source that is much cheaper than SHA-1. A hit is checked against the source.
    by_source: HashMap<u64, Handle>,
}

impl Script {
    /// Reads the shebang and analyses the body, which may yet fail to compile.
    pub fn examine(source: &[u8], key_ranges: KeyRanges) -> Result<Script> {
        let (flags, body_start) = shebang::of_script(source)?;
        let code = Arc::new(Code { source: source.into(), body_start });
        let proof = analysis::examine_script(code.body(), key_ranges);
        let program = Program { code, function: None, flags, proof, loans: Default::default(), stateful: false };
        Ok(Script {
            sha: sha_of(source),
            program,
            last_used: 0.into(),
            is_permanent: false.into(),
            removed: false.into(),
        })
    }

    /// Whether it stays until the cache is flushed.
    pub fn is_permanent(&self) -> bool {
        self.is_permanent.load(Relaxed)
    }
}

fn sha_of(source: &[u8]) -> Sha {
    let hex = sha1_smol::Sha1::from(source).digest().to_string();
    std::array::from_fn(|index| hex.as_bytes()[index])
}

impl Scripting {
    pub(super) fn with_memo<T>(&self, body: impl FnOnce(&mut Memo) -> T) -> T {
        let (mut memo, removals) = (self.memo.borrow_mut(), self.shared.cache.removals.load(Acquire));
        if memo.removals != removals {
            memo.removals = removals;
            memo.by_sha.retain(|_, script| !script.removed.load(Relaxed));
            memo.by_source.retain(|_, script| !script.removed.load(Relaxed));
        }
        body(&mut memo)
    }

    /// `sha` may be in either letter case.
    pub fn script_by_sha(&self, sha: &[u8]) -> Option<Handle> {
        let mut sha = Sha::try_from(sha).ok()?;
        sha.make_ascii_lowercase();
        self.with_memo(|memo| {
            if let Some(script) = memo.by_sha.get(&sha) {
                return Some(script.clone());
            }
            let script = Handle(self.shared.cache.contents.read().scripts.get(&sha)?.clone().into());
            memo.by_sha.insert(sha, script.clone());
            Some(script)
        })
    }

    pub fn script_by_source(&self, source: &[u8]) -> Option<Handle> {
        let hash = xxhash_rust::xxh3::xxh3_64(source);
        let known = self.with_memo(|memo| memo.by_source.get(&hash).cloned());
        known.filter(|script| script.program.source() == source).or_else(|| {
            let script = self.script_by_sha(&sha_of(source))?;
            self.with_memo(|memo| memo.by_source.insert(hash, script.clone()));
            Some(script)
        })
    }

    /// Compiles and caches a script. A `permanent` one stays until the cache is flushed.
    pub fn add_script(&self, script: Script, permanent: bool, memory_limit: usize) -> Result<Handle> {
        self.with_interpreter(false, |vm| vm.compile_script(&script.program.code, memory_limit))?;
        Ok(Handle(self.shared.cache.insert(script, permanent).into()))
    }
}

impl Cache {
    /// Notes that the script is being used.
    pub fn touch(&self, script: &Script) {
        let now = self.insertions.load(Relaxed);
        if script.last_used.load(Relaxed) != now {
            script.last_used.store(now, Relaxed);
        }
    }

    fn insert(&self, script: Script, permanent: bool) -> Arc<Script> {
        let mut contents = self.contents.write();
        if let Some(known) = contents.scripts.get(&script.sha).cloned() {
            contents.evictable.retain(|other| !(permanent && Arc::ptr_eq(other, &known)));
            known.is_permanent.fetch_or(permanent, Relaxed);
            return known;
        }
        script.is_permanent.store(permanent, Relaxed);
        let script = Arc::new(script);
        if !permanent {
            if contents.evictable.len() >= MAX_EVICTABLE {
                self.evict(&mut contents);
            }
            contents.evictable.push(script.clone());
        }
        script.last_used.store(self.insertions.fetch_add(1, Relaxed) + 1, Relaxed);
        contents.source_bytes += script.program.source().len();
        contents.scripts.insert(script.sha, script.clone());
        script
    }

    fn evict(&self, Contents { scripts, evictable, source_bytes }: &mut Contents) {
        let coldest = (0..evictable.len()).min_by_key(|&index| evictable[index].last_used.load(Relaxed));
        let script = evictable.remove(coldest.unwrap_or(0));
        scripts.remove(&script.sha);
        *source_bytes -= script.program.source().len();
        script.removed.store(true, Relaxed);
        self.removals.fetch_add(1, Release);
        self.evictions.fetch_add(1, Relaxed);
    }

    pub fn flush(&self) {
        let flushed = std::mem::take(&mut *self.contents.write());
        flushed.scripts.values().for_each(|script| script.removed.store(true, Relaxed));
        self.removals.fetch_add(1, Release);
    }

    pub fn scripts(&self) -> Vec<Arc<Script>> {
        self.contents.read().scripts.values().cloned().collect()
    }

    /// How many scripts are cached, and the length of their sources.
    pub fn usage(&self) -> (usize, usize) {
        let contents = self.contents.read();
        (contents.scripts.len(), contents.source_bytes)
    }
}
