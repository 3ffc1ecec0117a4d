//! The server's set of function libraries.
//!
//! The set is immutable and replaced whole, so a change either happens completely or not at all, and a thread needs
//! no lock while the set that it last saw is current.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::vm::Code;
use super::{KeyRanges, Program, Proof, Scripting, analysis, shebang};
use crate::resp::{Error, Result};

pub struct Function {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub program: Program,
}

pub struct Library {
    pub name: String,
    pub code: Arc<Code>,
    pub functions: Vec<Arc<Function>>,
}

#[derive(Clone, Default)]
pub struct Libraries {
    pub by_name: BTreeMap<String, Arc<Library>>,
    /// By lower-case name.
    functions: HashMap<Vec<u8>, Arc<Function>>,
    /// For a function that needs every shard, the last one of its name that did not. Calls that were routed for that
    /// one may still be on their way.
    predecessors: HashMap<Vec<u8>, Arc<Function>>,
}

/// What happens to the libraries that are there when others are installed.
#[derive(Clone, Copy, PartialEq)]
pub enum Policy {
    /// They stay, and a clash of names is an error.
    Append,
    /// Those with the name of a new one go.
    Replace,
    /// They all go.
    Flush,
}

/// The server's set, and how often it has changed.
#[derive(Default)]
pub(super) struct Installed {
    current: Mutex<Libraries>,
    version: AtomicU64,
}

/// One thread's copy of the set.
#[derive(Default)]
pub(super) struct LocalCopy {
    version: u64,
    libraries: Arc<Libraries>,
}

impl Scripting {
    /// Runs a library's top level to learn its functions. It must finish quickly if `timed`.
    pub fn compile_library(
        &self,
        source: &[u8],
        key_ranges: KeyRanges,
        memory_limit: usize,
        timed: bool,
    ) -> Result<Library> {
        let (name, body_start) = shebang::of_library(source)?;
        let code = Arc::new(Code { source: source.into(), body_start });
        let registered = self.with_interpreter(false, |vm| vm.load_library(&code, memory_limit, timed))?;
        if registered.is_empty() {
            return Err(Error::fixed("ERR No functions registered"));
        }
        let analysis = analysis::Library::new(code.body(), key_ranges);
        let (mut functions, mut names) = (Vec::new(), hashbrown::HashSet::new());
        for (position, function) in registered.into_iter().enumerate() {
            let name = shebang::identifier("Function", &function.name)?;
            if !names.insert(name.to_ascii_lowercase()) {
                return Err(Error::fixed("ERR Function already exists in the library"));
            }
            let program = Program {
                code: code.clone(),
                function: Some(position),
                flags: Some(function.flags),
                proof: function.closed_at.map_or(Proof::Nothing, |line| analysis.proof_for(line)),
                loans: Default::default(),
                stateful: function.closed_at.is_none(),
            };
            functions.push(Arc::new(Function { name, description: function.description, program }));
        }
        Ok(Library { name, code, functions })
    }
}

impl Libraries {
    /// `name` may be in any letter case.
    pub fn function(&self, name: &[u8]) -> Option<&Function> {
        self.functions.get(name).or_else(|| self.functions.get(&name.to_ascii_lowercase())).map(Arc::as_ref)
    }

    pub fn predecessor_on_keys(&self, name: &[u8]) -> Option<&Function> {
        self.predecessors.get(&name.to_ascii_lowercase()).map(Arc::as_ref)
    }

    fn note_predecessors(&mut self, before: &Libraries) {
        let needing_all = self.functions.iter().filter(|(_, function)| function.program.proof == Proof::Nothing);
        let predecessors = needing_all.filter_map(|(name, _)| {
            let replaced = before.functions.get(name).filter(|function| function.program.proof != Proof::Nothing);
            Some((name.clone(), replaced.or(before.predecessors.get(name))?.clone()))
        });
        self.predecessors = predecessors.collect();
    }

    pub fn functions(&self) -> impl Iterator<Item = &Function> {
        self.functions.values().map(Arc::as_ref)
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn sources(&self) -> Vec<&[u8]> {
        self.by_name.values().map(|library| &*library.code.source).collect()
    }

    fn insert(&mut self, library: Library) -> Result {
        if self.by_name.contains_key(&library.name) {
            return Err(Error::new(format!("ERR Library {} already exists", library.name)));
        }
        for function in &library.functions {
            if self.functions.insert(function.name.to_ascii_lowercase().into(), function.clone()).is_some() {
                return Err(Error::new(format!("ERR Function {} already exists", function.name)));
            }
        }
        self.by_name.insert(library.name.clone(), Arc::new(library));
        Ok(())
    }

    fn remove(&mut self, name: &str) -> Option<()> {
        for function in &self.by_name.remove(name)?.functions {
            self.functions.remove(function.name.to_ascii_lowercase().as_bytes());
        }
        Some(())
    }
}

impl Scripting {
    /// The current set.
    pub fn libraries(&self) -> Arc<Libraries> {
        let (installed, mut seen) = (&self.shared.libraries, self.seen_libraries.borrow_mut());
        let version = installed.version.load(Acquire);
        if seen.version != version {
            *seen = LocalCopy { version, libraries: Arc::new(installed.current.lock().clone()) };
        }
        seen.libraries.clone()
    }

    fn change_libraries(&self, edit: impl FnOnce(&mut Libraries) -> Result) -> Result {
        let installed = &self.shared.libraries;
        let mut current = installed.current.lock();
        let mut edited = Libraries::clone(&current);
        edit(&mut edited)?;
        edited.note_predecessors(&current);
        if edited.by_name.is_empty() {
            self.shared.interpreters.drop_stateful();
        }
        *current = edited;
        installed.version.fetch_add(1, Release);
        Ok(())
    }

    pub fn install_libraries(&self, new: Vec<Library>, policy: Policy) -> Result {
        self.change_libraries(|libraries| {
            match policy {
                Policy::Append => {}
                Policy::Replace => new.iter().for_each(|library| _ = libraries.remove(&library.name)),
                Policy::Flush => *libraries = Libraries::default(),
            }
            new.into_iter().try_for_each(|library| libraries.insert(library))
        })
    }

    pub fn delete_library(&self, name: &[u8]) -> Result {
        let name = String::from_utf8_lossy(name);
        self.change_libraries(|libraries| libraries.remove(&name).ok_or(Error::fixed("ERR Library not found")))
    }
}
