//! One io_uring instance with a ring of receive buffers that the kernel picks from, so a connection that
//! is waiting for input holds none.

use io_uring::types::BufRingEntry;
use io_uring::{IoUring, cqueue, squeue};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

pub const BUFFER_GROUP: u16 = 0;
pub const BUFFERS: u16 = 128;
/// The kernel uses its buffers in turn, so all that it has become resident. It gets more once it has run out.
const FIRST_BUFFERS: usize = 2;
/// However little memory there is, a core may have this many.
const MIN_BUFFERS: usize = 4;
pub const BUFFER_BYTES: usize = 16 * 1024;
/// The submission queues of all cores have about this many entries together, which keeps the rings within the usual
/// limit of 8 MB on locked memory.
const ALL_SUBMISSIONS: usize = 16 * 1024;

pub struct Ring {
    ring: IoUring,
    list: *mut BufRingEntry,
    /// By id.
    buffers: Vec<*mut u8>,
    tail: u16,
}

impl Ring {
    /// Needs Linux 6.0, which brought `SINGLE_ISSUER` and multishot receive together. The buffers are never
    /// freed, since the kernel may write to them for as long as the ring is being torn down.
    pub fn new(cores: usize) -> io::Result<Self> {
        let submissions = (ALL_SUBMISSIONS / cores.next_power_of_two()).min(512) as u32;
        let mut builder = IoUring::builder();
        builder.setup_single_issuer().setup_coop_taskrun().setup_taskrun_flag().setup_submit_all();
        let ring =
            builder.setup_cqsize(8 * submissions).build(submissions).map_err(|error| match error.raw_os_error() {
                Some(libc::EINVAL) => io::Error::other("the kernel is older than 6.0"),
                _ => error,
            })?;
        let (len, access) = (usize::from(BUFFERS) * size_of::<BufRingEntry>(), ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the mapping is new. The kernel wants the list of buffers on a page of its own.
        let list =
            unsafe { mmap_anonymous(std::ptr::null_mut(), len, access, MapFlags::PRIVATE) }?.cast::<BufRingEntry>();
        // SAFETY: the list is page-aligned, has room for `BUFFERS` entries, and is never freed.
        unsafe { ring.submitter().register_buf_ring_with_flags(list as u64, BUFFERS, BUFFER_GROUP, 0)? };
        let mut ring = Self { ring, list, buffers: Vec::new(), tail: 0 };
        ring.add_buffers(0);
        Ok(ring)
    }

    /// Doubles the buffers, as far as `budget` bytes allow.
    pub fn add_buffers(&mut self, budget: usize) {
        let most = (budget / BUFFER_BYTES).clamp(MIN_BUFFERS, BUFFERS.into());
        for id in self.buffers.len()..most.min(FIRST_BUFFERS.max(2 * self.buffers.len())) {
            self.buffers.push(Box::into_raw(Box::<[u8]>::new_uninit_slice(BUFFER_BYTES)).cast());
            self.provide(id as u16);
        }
    }

    pub fn buffer_count(&self) -> usize {
        self.buffers.len()
    }

    fn provide(&mut self, id: u16) {
        // SAFETY: the place is within the list, and the kernel reads it only after the tail has passed it.
        // The tail is a field that the kernel shares and that the setters leave alone.
        unsafe {
            let entry = &mut *self.list.add(usize::from(self.tail % BUFFERS));
            entry.set_addr(self.buffers[usize::from(id)] as u64);
            entry.set_len(BUFFER_BYTES as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
            AtomicU16::from_ptr(BufRingEntry::tail(self.list).cast_mut()).store(self.tail, Ordering::Release);
        }
    }

    /// Shows `read` the bytes that a completion received, if it holds a buffer, and gives the buffer back.
    #[inline]
    pub fn consume(&mut self, completion: cqueue::Entry, read: impl FnOnce(&[u8])) {
        let Some(id) = cqueue::buffer_select(completion.flags()) else { return };
        let len = (completion.result().max(0) as usize).min(BUFFER_BYTES);
        // SAFETY: the kernel has handed over this buffer, and gets it back only afterwards.
        read(unsafe { std::slice::from_raw_parts(self.buffers[usize::from(id)], len) });
        self.provide(id);
    }

    /// # Safety
    /// What the entry points to stays valid until its last completion.
    #[inline]
    pub unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: passed on from the caller.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            tolerate(self.ring.submit());
        }
    }

    /// Submits what is queued and lets the kernel post what is done. With neither it makes no system call.
    #[inline]
    pub fn enter(&mut self) {
        let queue = self.ring.submission();
        let has_work = !queue.is_empty() || queue.taskrun() || queue.cq_overflow();
        drop(queue);
        if has_work {
            tolerate(self.ring.submit());
        }
    }

    /// Sleeps until there is a completion, or for a little less than `limit`. It polls the ring's descriptor,
    /// because Linux counts a wait inside io_uring as iowait: an idle server would look stuck on its disks.
    pub fn wait(&mut self, limit: Option<Duration>) {
        // The kernel may let a poll run over by up to a 200th. The next, short one makes up the difference.
        let limit = limit.and_then(|limit| Timespec::try_from(limit - limit / 128).ok());
        // SAFETY: the ring keeps its descriptor open.
        let descriptor = unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) };
        tolerate(poll(&mut [PollFd::new(&descriptor, PollFlags::IN)], limit.as_ref()).map_err(io::Error::from));
        self.enter();
    }

    #[inline]
    pub fn reap(&mut self, into: &mut Vec<cqueue::Entry>) {
        into.extend(self.ring.completion());
    }

    pub fn has_queued(&mut self) -> bool {
        !self.ring.submission().is_empty()
    }
}

/// A signal or a moment's shortage only means trying again in the next turn.
fn tolerate(result: io::Result<usize>) {
    if let Err(error) = result {
        let passing = matches!(error.raw_os_error(), Some(libc::EINTR | libc::EBUSY | libc::EAGAIN));
        assert!(passing, "io_uring failed: {error}");
    }
}
