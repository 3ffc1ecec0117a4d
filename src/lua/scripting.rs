//! The state of scripting: what the server has once, and what each thread that uses it keeps for itself.

use super::busy::SlowScripts;
use super::cache::{Cache, Memo};
use super::interpreters::{Interpreters, LocalInterpreter};
use super::libraries::{Installed, LocalCopy};
use super::stacks::{LocalStack, Stacks};
use super::vm::{Entry, Failure};
use super::{Host, Program};
use crate::cores::GateState;
use crate::resp::{Args, Reply};
use std::cell::RefCell;
use std::sync::Arc;

/// The scripts and functions of the server.
pub struct Scripts {
    pub cache: Cache,
    pub slow: SlowScripts,
    pub interpreters: Interpreters,
    pub(super) libraries: Installed,
    pub(super) stacks: Stacks,
}

impl Scripts {
    pub fn new(gates: &Arc<GateState>) -> Self {
        let (cache, interpreters, libraries) = (Cache::default(), Interpreters::default(), Installed::default());
        Self { cache, slow: SlowScripts::new(gates), interpreters, libraries, stacks: Stacks::new() }
    }
}

/// One thread's way to [`Scripts`]. It remembers what it has looked up, so running known code takes no lock and
/// writes to no shared memory.
pub struct Scripting {
    pub(super) shared: Arc<Scripts>,
    pub(super) memo: RefCell<Memo>,
    pub(super) seen_libraries: RefCell<LocalCopy>,
    pub(super) interpreter: LocalInterpreter,
    pub(super) stack: LocalStack,
}

impl Scripting {
    pub fn new(shared: &Arc<Scripts>) -> Self {
        Self {
            shared: shared.clone(),
            memo: RefCell::default(),
            seen_libraries: RefCell::default(),
            interpreter: LocalInterpreter::default(),
            stack: LocalStack::default(),
        }
    }

    /// Runs a program with its keys and its other arguments, and writes its result unless that is an error.
    pub fn run(
        &self,
        program: &Program,
        words: [Args; 2],
        host: &mut dyn Host,
        memory_limit: usize,
        reply: &mut Reply,
    ) -> Result<(), Failure> {
        let code = &program.code;
        let entry = program.function.map_or(Entry::Script(code), |position| Entry::Function(code, position));
        self.with_interpreter(program.stateful, |vm| vm.run(entry, words, host, memory_limit, reply))
    }

    /// Lets go of the scripts and libraries that have been removed since it last looked.
    pub fn forget_removed(&self) {
        self.with_memo(|_| {});
        self.libraries();
    }
}
