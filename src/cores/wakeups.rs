//! How a core goes to sleep, and how any thread wakes it, without a wake-up ever being lost.
//!
//! ```text
//! core:   begin_turn(); look for work; if park() { sleep }
//! other:  leave work; wake(core)
//! ```

use super::sync::AtomicU8;
use crossbeam_utils::CachePadded;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;

const RUNNING: u8 = 0;
/// Woken since its turn began.
const WOKEN: u8 = 1;
const PARKED: u8 = 2;

struct Sleeper {
    state: AtomicU8,
    waker: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

pub struct Wakeups(Vec<CachePadded<Sleeper>>);

impl Wakeups {
    pub fn new(cores: usize) -> Self {
        Self((0..cores).map(|_| Sleeper { state: WOKEN.into(), waker: OnceLock::new() }.into()).collect())
    }

    pub fn cores(&self) -> usize {
        self.0.len()
    }

    /// `waker` interrupts the core's sleep. A core sets it before it first parks.
    pub fn set_waker(&self, core: usize, waker: impl Fn() + Send + Sync + 'static) {
        assert!(self.0[core].waker.set(Box::new(waker)).is_ok());
    }

    /// Makes the core take another turn, in which it sees all that the caller did before.
    #[inline]
    pub fn wake(&self, core: usize) {
        let sleeper = &self.0[core];
        if sleeper.state.swap(WOKEN, SeqCst) == PARKED
            && let Some(waker) = sleeper.waker.get()
        {
            waker();
        }
    }

    pub fn wake_all(&self) {
        (0..self.0.len()).for_each(|core| self.wake(core));
    }

    /// Begins a turn, and with it answers every wake-up so far.
    #[inline]
    pub fn begin_turn(&self, core: usize) {
        if self.0[core].state.load(SeqCst) != RUNNING {
            self.0[core].state.swap(RUNNING, SeqCst);
        }
    }

    #[inline]
    pub fn is_woken(&self, core: usize) -> bool {
        self.0[core].state.load(SeqCst) == WOKEN
    }

    pub fn is_parked(&self, core: usize) -> bool {
        self.0[core].state.load(SeqCst) == PARKED
    }

    /// Announces that the core is going to sleep. False where it has been woken since its turn began.
    pub fn park(&self, core: usize) -> bool {
        self.0[core].state.compare_exchange(RUNNING, PARKED, SeqCst, SeqCst).is_ok()
    }
}
