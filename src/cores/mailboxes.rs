//! A queue for each core, to which any thread may send. What was sent before something else, on any thread, is
//! received before it.

use super::Wakeups;
use crossbeam_channel::{Receiver, Sender, unbounded};
use std::sync::Arc;

pub struct Mailboxes<T> {
    queues: Vec<(Sender<T>, Receiver<T>)>,
    wakeups: Arc<Wakeups>,
}

impl<T> Mailboxes<T> {
    pub fn new(wakeups: &Arc<Wakeups>) -> Self {
        Self { queues: (0..wakeups.cores()).map(|_| unbounded()).collect(), wakeups: wakeups.clone() }
    }

    pub fn send(&self, core: usize, item: T) {
        // The receiver is kept here too, so this cannot fail.
        let _ = self.queues[core].0.send(item);
        self.wakeups.wake(core);
    }

    #[inline]
    pub fn receive(&self, core: usize) -> Option<T> {
        let receiver = &self.queues[core].1;
        if receiver.is_empty() { None } else { receiver.try_recv().ok() }
    }
}
