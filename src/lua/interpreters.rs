//! Which interpreter runs what.
//!
//! Each core has its own. But a function with upvalues can keep state between calls, and clients must not find that
//! state different from core to core, so all such functions run in one interpreter for the whole server. They hold
//! every shard while they run, so its lock is never contended.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Scripting;
use super::vm::Vm;

pub(super) struct Interpreter {
    vm: Vm,
    /// Its size after its last run, for other threads to read.
    memory: Arc<AtomicUsize>,
}

/// One thread's interpreter, once it has needed one.
pub(super) type LocalInterpreter = Cell<Option<Box<Interpreter>>>;

#[derive(Default)]
pub struct Interpreters {
    stateful: Mutex<Option<Box<Interpreter>>>,
    sizes: Mutex<Vec<Weak<AtomicUsize>>>,
}

impl Interpreter {
    fn run<T>(&mut self, body: impl FnOnce(&mut Vm) -> T) -> T {
        let result = body(&mut self.vm);
        self.memory.store(self.vm.memory(), Relaxed);
        result
    }
}

impl Interpreters {
    #[cold]
    fn create(&self) -> Box<Interpreter> {
        let memory = Arc::default();
        let mut sizes = self.sizes.lock();
        sizes.retain(|size| size.strong_count() > 0);
        sizes.push(Arc::downgrade(&memory));
        Box::new(Interpreter { vm: Vm::new(), memory })
    }

    /// Frees the interpreter of stateful functions. No library may remain, and no function be running.
    pub(super) fn drop_stateful(&self) {
        self.stateful.lock().take();
    }

    /// The size of the largest interpreter, and of all together.
    pub fn memory(&self) -> (usize, usize) {
        let sizes = self.sizes.lock();
        let sizes = sizes.iter().filter_map(Weak::upgrade).map(|size| size.load(Relaxed));
        sizes.fold((0, 0), |(largest, total), size| (largest.max(size), total + size))
    }
}

impl Scripting {
    pub(super) fn with_interpreter<T>(&self, stateful: bool, body: impl FnOnce(&mut Vm) -> T) -> T {
        let all = &self.shared.interpreters;
        self.shared.stacks.run(&self.stack, || {
            if stateful {
                return all.stateful.lock().get_or_insert_with(|| all.create()).run(body);
            }
            let mut local = self.interpreter.take().unwrap_or_else(|| all.create());
            let result = local.run(body);
            self.interpreter.set(Some(local));
            result
        })
    }

    /// Frees this thread's interpreter, with all that it has compiled.
    pub fn drop_interpreter(&self) {
        self.interpreter.take();
        self.stack.take();
    }
}
