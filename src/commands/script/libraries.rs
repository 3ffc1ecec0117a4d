//! The process-wide set of function libraries.
//!
//! The set is immutable and replaced whole, so a change either happens completely or not at all, and a thread needs
//! no lock while the set that it last saw is current.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};
use std::sync::{Arc, LazyLock};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::vm::Code;
use super::{Program, analysis, interpreters, reach, shebang};
use crate::commands::Shared;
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

static CURRENT: LazyLock<Mutex<Libraries>> = LazyLock::new(Mutex::default);
static VERSION: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// This thread's copy of the set, and its version.
    static SEEN: RefCell<(u64, Rc<Libraries>)> = RefCell::default();
}

impl Library {
    /// Runs a library's top level to learn its functions. It must finish quickly if `timed`.
    pub fn compile(shared: &Shared, source: &[u8], timed: bool) -> Result<Library> {
        let (name, body_start) = shebang::of_library(source)?;
        let code = Arc::new(Code { source: source.into(), body_start });
        let memory_limit = shared.config().lua_memory_limit;
        let registered = interpreters::with(false, |vm| vm.load_library(&code, memory_limit, timed))?;
        if registered.is_empty() {
            return Err(Error::fixed("ERR No functions registered"));
        }
        let analysis =
            analysis::Library::new(code.body(), &|name, first| reach::of_command(&shared.table, name, first));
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
                confined: function.closed_at.is_some_and(|line| analysis.function_is_confined(line)),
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

    pub fn confined_predecessor(&self, name: &[u8]) -> Option<&Function> {
        self.predecessors.get(&name.to_ascii_lowercase()).map(Arc::as_ref)
    }

    fn note_predecessors(&mut self, before: &Libraries) {
        let unconfined = self.functions.iter().filter(|(_, function)| !function.program.confined);
        let predecessors = unconfined.filter_map(|(name, _)| {
            let replaced = before.functions.get(name).filter(|function| function.program.confined);
            Some((name.clone(), replaced.or(before.predecessors.get(name))?.clone()))
        });
        self.predecessors = predecessors.collect();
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

/// The current set.
pub fn current() -> Rc<Libraries> {
    SEEN.with_borrow_mut(|seen| {
        let version = VERSION.load(Acquire);
        if seen.0 != version {
            *seen = (version, Rc::new(CURRENT.lock().clone()));
        }
        seen.1.clone()
    })
}

fn change(edit: impl FnOnce(&mut Libraries) -> Result) -> Result {
    let mut current = CURRENT.lock();
    let mut edited = Libraries::clone(&current);
    edit(&mut edited)?;
    edited.note_predecessors(&current);
    if edited.by_name.is_empty() {
        interpreters::drop_stateful();
    }
    *current = edited;
    VERSION.fetch_add(1, Release);
    Ok(())
}

pub fn install(new: Vec<Library>, policy: Policy) -> Result {
    change(|libraries| {
        match policy {
            Policy::Append => {}
            Policy::Replace => new.iter().for_each(|library| _ = libraries.remove(&library.name)),
            Policy::Flush => *libraries = Libraries::default(),
        }
        new.into_iter().try_for_each(|library| libraries.insert(library))
    })
}

pub fn delete(name: &[u8]) -> Result {
    let name = String::from_utf8_lossy(name);
    change(|libraries| libraries.remove(&name).ok_or(Error::fixed("ERR Library not found")))
}
