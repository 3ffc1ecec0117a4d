//! One io_uring instance with a ring of receive buffers that the kernel picks from, so a connection that
//! is waiting for input holds none.

use io_uring::types::BufRingEntry;
use io_uring::{IoUring, cqueue, squeue};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

pub const BUFFER_GROUP: u16 = 0;
pub const BUFFERS: u16 = 128;
/// The kernel uses its buffers in turn, so all that it has become resident. It gets more once it has run out.
const BUFFERS_AT_A_TIME: u16 = 32;
pub const BUFFER_BYTES: usize = 16 * 1024;
const SUBMISSIONS: u32 = 512;
const COMPLETIONS: u32 = 4096;

/// The kernel wants the list of buffers on a page of its own, whatever the page size.
#[repr(C, align(65536))]
struct BufferList([u8; BUFFERS as usize * size_of::<BufRingEntry>()]);

pub struct Ring {
    ring: IoUring,
    list: *mut BufRingEntry,
    memory: *mut u8,
    tail: u16,
    in_use: u16,
}

impl Ring {
    /// Needs Linux 6.0, which brought `SINGLE_ISSUER` and multishot receive together. The buffers are never
    /// freed, since the kernel may write to them for as long as the ring is being torn down.
    pub fn new() -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_single_issuer().setup_coop_taskrun().setup_taskrun_flag().setup_submit_all();
        let ring =
            builder.setup_cqsize(COMPLETIONS).build(SUBMISSIONS).map_err(|error| match error.raw_os_error() {
                Some(libc::EINVAL) => io::Error::other("the kernel is older than 6.0"),
                _ => error,
            })?;
        let list = Box::into_raw(Box::<BufferList>::new_zeroed()).cast::<BufRingEntry>();
        // SAFETY: the list is page-aligned, has room for `BUFFERS` entries, and is never freed.
        unsafe { ring.submitter().register_buf_ring_with_flags(list as u64, BUFFERS, BUFFER_GROUP, 0)? };
        let memory = vec![0; usize::from(BUFFERS) * BUFFER_BYTES].leak().as_mut_ptr();
        let mut ring = Self { ring, list, memory, tail: 0, in_use: 0 };
        ring.add_buffers();
        Ok(ring)
    }

    pub fn add_buffers(&mut self) {
        let more = self.in_use..BUFFERS.min(self.in_use + BUFFERS_AT_A_TIME);
        self.in_use = more.end;
        more.for_each(|id| self.provide(id));
    }

    fn provide(&mut self, id: u16) {
        // SAFETY: the place is within the list, and the kernel reads it only after the tail has passed it.
        // The tail is a field that the kernel shares and that the setters leave alone.
        unsafe {
            let entry = &mut *self.list.add(usize::from(self.tail % BUFFERS));
            entry.set_addr(self.memory.add(usize::from(id) * BUFFER_BYTES) as u64);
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
        read(unsafe { std::slice::from_raw_parts(self.memory.add(usize::from(id) * BUFFER_BYTES), len) });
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
