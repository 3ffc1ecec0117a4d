//! Which interpreter runs what.
//!
//! Each core has its own. But a function with upvalues can keep state between calls, and clients must not find that
//! state different from core to core, so all such functions run in one interpreter for the whole process. They hold
//! every shard while they run, so its lock is never contended.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::vm::Vm;

struct Interpreter {
    vm: Vm,
    /// Its size after its last run, for other threads to read.
    memory: Arc<AtomicUsize>,
}

static STATEFUL: Mutex<Option<Box<Interpreter>>> = Mutex::new(None);
static SIZES: Mutex<Vec<Weak<AtomicUsize>>> = Mutex::new(Vec::new());

thread_local! {
    static LOCAL: Cell<Option<Box<Interpreter>>> = const { Cell::new(None) };
}

impl Interpreter {
    #[cold]
    fn new() -> Box<Interpreter> {
        let memory = Arc::default();
        let mut sizes = SIZES.lock();
        sizes.retain(|size| size.strong_count() > 0);
        sizes.push(Arc::downgrade(&memory));
        Box::new(Interpreter { vm: Vm::new(), memory })
    }

    fn run<T>(&mut self, body: impl FnOnce(&mut Vm) -> T) -> T {
        let result = body(&mut self.vm);
        self.memory.store(self.vm.memory(), Relaxed);
        result
    }
}

pub fn with<T>(stateful: bool, body: impl FnOnce(&mut Vm) -> T) -> T {
    if stateful {
        return STATEFUL.lock().get_or_insert_with(Interpreter::new).run(body);
    }
    let mut local = LOCAL.take().unwrap_or_else(Interpreter::new);
    let result = local.run(body);
    LOCAL.set(Some(local));
    result
}

/// Frees this thread's interpreter, with all that it has compiled.
pub fn drop_local() {
    LOCAL.take();
}

/// Frees the interpreter of stateful functions. No library may remain, and no function be running.
pub fn drop_stateful() {
    STATEFUL.lock().take();
}

/// The size of the largest interpreter, and of all together.
pub fn memory() -> (usize, usize) {
    let sizes = SIZES.lock();
    let sizes = sizes.iter().filter_map(Weak::upgrade).map(|size| size.load(Relaxed));
    sizes.fold((0, 0), |(largest, total), size| (largest.max(size), total + size))
}
