//! An unbounded queue from one thread to one other. A push never fails, so a core can always publish its
//! ticket; what bounds a queue is the number of batches in flight. A general channel would add locked
//! instructions for other producers and for sleeping, neither of which there are here.

use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, Ordering};

struct Node<T> {
    value: Option<T>,
    next: AtomicPtr<Node<T>>,
}

fn new_node<T>(value: Option<T>) -> *mut Node<T> {
    Box::into_raw(Box::new(Node { value, next: AtomicPtr::new(null_mut()) }))
}

/// Owns the list. `head` is the node popped last; only the consumer moves it.
struct List<T> {
    head: AtomicPtr<Node<T>>,
}

impl<T> Drop for List<T> {
    fn drop(&mut self) {
        let mut node = *self.head.get_mut();
        while !node.is_null() {
            // SAFETY: both ends are gone, and every node from `head` on came from `new_node`.
            node = unsafe { Box::from_raw(node) }.next.into_inner();
        }
    }
}

pub struct Producer<T> {
    tail: *mut Node<T>,
    _list: Arc<List<T>>,
}

pub struct Consumer<T>(Arc<List<T>>, std::marker::PhantomData<Box<T>>);

// SAFETY: the producer only links nodes, which hands their values to the consumer's thread.
unsafe impl<T: Send> Send for Producer<T> {}

pub fn channel<T>() -> (Producer<T>, Consumer<T>) {
    let tail = new_node(None);
    let list = Arc::new(List { head: AtomicPtr::new(tail) });
    (Producer { tail, _list: list.clone() }, Consumer(list, std::marker::PhantomData))
}

impl<T> Producer<T> {
    pub fn push(&mut self, value: T) {
        let node = new_node(Some(value));
        // SAFETY: the consumer frees a node only after it has a successor, which the tail has not.
        unsafe { &(*self.tail).next }.store(node, Ordering::Release);
        self.tail = node;
    }
}

impl<T> Consumer<T> {
    pub fn pop(&mut self) -> Option<T> {
        let head = self.0.head.load(Ordering::Relaxed);
        // SAFETY: `head` is live until freed here. Once it has a successor the producer has left it for
        // good, and of that successor the producer touches only `next`.
        unsafe {
            let next = (*head).next.load(Ordering::Acquire);
            if next.is_null() {
                return None;
            }
            self.0.head.store(next, Ordering::Relaxed);
            drop(Box::from_raw(head));
            (*next).value.take()
        }
    }
}

#[test]
fn values_cross_threads_in_order_and_leftovers_are_dropped() {
    let (mut producer, mut consumer) = channel();
    let token = Arc::new(());
    std::thread::scope(|scope| {
        scope.spawn(|| (0..100_000).for_each(|number| producer.push((number, token.clone()))));
        let received = std::iter::repeat_with(|| consumer.pop()).flatten().map(|(number, _)| number);
        assert!(received.take(99_000).eq(0..99_000));
    });
    drop((producer, consumer));
    assert_eq!(Arc::strong_count(&token), 1);
}
