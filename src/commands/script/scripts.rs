//! The process-wide cache of scripts, by SHA-1.
//!
//! Each thread remembers the scripts that it has looked up, so running a known script takes no lock and writes to no
//! shared memory. Scripts that only EVAL has brought in are limited in number, and the least recently used goes first.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Acquire, Ordering::Relaxed, Ordering::Release};
use std::sync::{Arc, LazyLock};

use hashbrown::HashMap;
use parking_lot::RwLock;

use super::shebang;
use super::vm::Code;
use super::{Program, analysis, interpreters, reach};
use crate::commands::{Ctx, Table};
use crate::resp::{Error, Result};

pub const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script.");

const MAX_EVICTABLE: usize = 500;

/// Lower-case hexadecimal.
pub type Sha = [u8; 40];

pub struct Script {
    pub sha: Sha,
    pub program: Program,
    /// The value of [`INSERTIONS`] when it last ran.
    last_used: AtomicU64,
    removed: AtomicBool,
}

#[derive(Default)]
struct Cache {
    scripts: HashMap<Sha, Arc<Script>>,
    /// Oldest first.
    evictable: Vec<Arc<Script>>,
    source_bytes: usize,
}

/// A thread's handle on a script, which it can copy without an atomic operation.
pub type Handle = Rc<Arc<Script>>;

/// What one thread has looked up.
#[derive(Default)]
struct Memo {
    /// The value of [`REMOVALS`] when removed scripts were last forgotten.
    removals: u64,
    by_sha: HashMap<Sha, Handle>,
    /// By a hash of the source that is much cheaper than SHA-1. A hit is checked against the source.
    by_source: HashMap<u64, Handle>,
}

static CACHE: LazyLock<RwLock<Cache>> = LazyLock::new(RwLock::default);
/// The clock of recency. It stands still while no script is added, so that use writes nothing.
static INSERTIONS: AtomicU64 = AtomicU64::new(0);
static REMOVALS: AtomicU64 = AtomicU64::new(0);
pub static EVICTIONS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static MEMO: RefCell<Memo> = RefCell::default();
}

impl Script {
    /// Reads the shebang and analyses the body, which may yet fail to compile.
    pub fn examine(source: &[u8], table: &Table) -> Result<Script> {
        let (flags, body_start) = shebang::of_script(source)?;
        let code = Arc::new(Code { source: source.into(), body_start });
        let confined = analysis::script_is_confined(code.body(), &|name, first| reach::of_command(table, name, first));
        let program = Program { code, function: None, flags, confined, stateful: false };
        Ok(Script { sha: sha_of(source), program, last_used: AtomicU64::new(0), removed: AtomicBool::new(false) })
    }

    pub fn touch(&self) {
        let now = INSERTIONS.load(Relaxed);
        if self.last_used.load(Relaxed) != now {
            self.last_used.store(now, Relaxed);
        }
    }
}

fn sha_of(source: &[u8]) -> Sha {
    let hex = sha1_smol::Sha1::from(source).digest().to_string();
    std::array::from_fn(|index| hex.as_bytes()[index])
}

fn with_memo<T>(body: impl FnOnce(&mut Memo) -> T) -> T {
    MEMO.with_borrow_mut(|memo| {
        let removals = REMOVALS.load(Acquire);
        if memo.removals != removals {
            memo.removals = removals;
            memo.by_sha.retain(|_, script| !script.removed.load(Relaxed));
            memo.by_source.retain(|_, script| !script.removed.load(Relaxed));
        }
        body(memo)
    })
}

/// `sha` may be in either letter case.
pub fn by_sha(sha: &[u8]) -> Option<Handle> {
    let mut sha = Sha::try_from(sha).ok()?;
    sha.make_ascii_lowercase();
    with_memo(|memo| {
        if let Some(script) = memo.by_sha.get(&sha) {
            return Some(script.clone());
        }
        let script = Rc::new(CACHE.read().scripts.get(&sha)?.clone());
        memo.by_sha.insert(sha, script.clone());
        Some(script)
    })
}

pub fn by_source(source: &[u8]) -> Option<Handle> {
    let hash = xxhash_rust::xxh3::xxh3_64(source);
    let known = with_memo(|memo| memo.by_source.get(&hash).cloned());
    known.filter(|script| *script.program.code.source == *source).or_else(|| {
        let script = by_sha(&sha_of(source))?;
        with_memo(|memo| memo.by_source.insert(hash, script.clone()));
        Some(script)
    })
}

/// Compiles and caches a script. A `permanent` one stays until the cache is flushed.
pub fn add(ctx: &Ctx, source: &[u8], permanent: bool) -> Result<Handle> {
    let script = Script::examine(source, &ctx.shared.table)?;
    interpreters::with(false, |vm| vm.compile_script(&script.program.code, ctx.config().lua_memory_limit))?;
    let mut cache = CACHE.write();
    if let Some(known) = cache.scripts.get(&script.sha).cloned() {
        cache.evictable.retain(|other| !(permanent && Arc::ptr_eq(other, &known)));
        return Ok(Rc::new(known));
    }
    let script = Arc::new(script);
    cache.insert(script.clone(), permanent);
    Ok(Rc::new(script))
}

impl Cache {
    fn insert(&mut self, script: Arc<Script>, permanent: bool) {
        if !permanent {
            if self.evictable.len() >= MAX_EVICTABLE {
                self.evict();
            }
            self.evictable.push(script.clone());
        }
        script.last_used.store(INSERTIONS.fetch_add(1, Relaxed) + 1, Relaxed);
        self.source_bytes += script.program.code.source.len();
        self.scripts.insert(script.sha, script);
    }

    fn evict(&mut self) {
        let coldest = (0..self.evictable.len()).min_by_key(|&index| self.evictable[index].last_used.load(Relaxed));
        let script = self.evictable.remove(coldest.unwrap_or(0));
        self.scripts.remove(&script.sha);
        self.source_bytes -= script.program.code.source.len();
        script.removed.store(true, Relaxed);
        REMOVALS.fetch_add(1, Release);
        EVICTIONS.fetch_add(1, Relaxed);
    }
}

pub fn flush() {
    let flushed = std::mem::take(&mut *CACHE.write());
    flushed.scripts.values().for_each(|script| script.removed.store(true, Relaxed));
    REMOVALS.fetch_add(1, Release);
}

/// Lets go of this thread's handles on removed scripts.
pub fn forget_removed() {
    with_memo(|_| {});
}

/// How many scripts are cached, and the length of their sources.
pub fn usage() -> (usize, usize) {
    let cache = CACHE.read();
    (cache.scripts.len(), cache.source_bytes)
}
