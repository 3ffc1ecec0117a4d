//! The stacks that scripts run on. Lua nests up to 200 calls with big frames, and a stack for that on every core would
//! take gigabytes of address space on a large host, whether it runs scripts or not.

use crate::memory;
use corosensei::stack::{DefaultStack, Stack};
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use std::cell::Cell;

/// Only what is touched becomes resident.
const STACK_BYTES: usize = 16 << 20;

/// One thread's stack, once it has needed one.
pub(super) type LocalStack = Cell<Option<DefaultStack>>;

pub(super) struct Stacks {
    /// Where address space is limited, threads keep no stack, and take turns with these.
    pooled: Option<Mutex<Vec<DefaultStack>>>,
}

impl Stacks {
    pub(super) fn new() -> Self {
        Self { pooled: getrlimit(Resource::As).current.map(|_| Mutex::default()) }
    }

    #[inline]
    pub(super) fn run<T>(&self, local: &LocalStack, body: impl FnOnce() -> T) -> T {
        let mut stack = local.take().or_else(|| self.pooled.as_ref()?.lock().pop()).unwrap_or_else(new_stack);
        let result = corosensei::on_stack(&mut stack, body);
        match &self.pooled {
            Some(pooled) => pooled.lock().push(stack),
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
