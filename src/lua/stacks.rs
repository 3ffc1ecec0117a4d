//! The stacks that scripts run on. Lua nests up to 200 calls with big frames, and a stack for that on every core would
//! take gigabytes of address space on a large host, whether it runs scripts or not.

use crate::memory;
use corosensei::stack::{DefaultStack, Stack};
use parking_lot::{Condvar, Mutex};
use rustix::process::{Resource, getrlimit};
use std::cell::Cell;
use std::time::Duration;

/// Only what is touched becomes resident.
const STACK_BYTES: usize = 16 << 20;
/// Scripts that never end may hold all the pooled stacks. After this long another one is made.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// One thread's stack, once it has needed one.
pub(super) type LocalStack = Cell<Option<DefaultStack>>;

pub(super) struct Stacks {
    /// Where address space is limited, threads keep no stack, and take turns with these.
    pooled: Option<Pool>,
}

struct Pool {
    /// The stacks that are free. `None` stands for one that may be made.
    free: Mutex<Vec<Option<DefaultStack>>>,
    returned: Condvar,
}

impl Pool {
    /// The stacks get about an eighth of the address space.
    fn new(address_bytes: u64) -> Self {
        let count = (address_bytes / 8 / STACK_BYTES as u64).clamp(1, 1024);
        Self { free: Mutex::new((0..count).map(|_| None).collect()), returned: Condvar::new() }
    }

    fn take(&self) -> Option<DefaultStack> {
        let mut free = self.free.lock();
        self.returned.wait_while_for(&mut free, |free| free.is_empty(), MAX_WAIT);
        free.pop().flatten()
    }

    fn give_back(&self, stack: DefaultStack) {
        self.free.lock().push(Some(stack));
        self.returned.notify_one();
    }
}

impl Stacks {
    pub(super) fn new() -> Self {
        Self { pooled: getrlimit(Resource::As).current.map(Pool::new) }
    }

    #[inline]
    pub(super) fn run<T>(&self, local: &LocalStack, body: impl FnOnce() -> T) -> T {
        let mut stack = local.take().or_else(|| self.pooled.as_ref()?.take()).unwrap_or_else(new_stack);
        let result = corosensei::on_stack(&mut stack, body);
        match &self.pooled {
            Some(pooled) => pooled.give_back(stack),
            None => local.set(Some(stack)),
        }
        result
    }
}

#[cold]
fn new_stack() -> DefaultStack {
    let stack = DefaultStack::new(STACK_BYTES).unwrap_or_else(|_| memory::out_of_memory(STACK_BYTES));
    memory::refuse_huge_pages(stack.limit().get(), stack.base().get() - stack.limit().get());
    stack
}
