//! Takes the journal's stream to disk, and lets replies leave once their writes are as safe as the policy asks.
//!
//! Cores add to the inbox. One thread empties it, so whatever arrives during a write or fsync shares the next.
//! A second thread does the fsyncs of `everysec`, which replies do not wait for.
//!
//! A failed write is retried until it succeeds. A failed fsync may have lost pages, so only a rewrite mends it.
//! Until then new writes are refused. Lock order: journal, `files`, replication's state, `inbox`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::{Condvar, Mutex};

use super::part::OpenPart;
use crate::config::FsyncPolicy;
use crate::cores::{Gates, spawn_thread};
use crate::memory::{Chain, SharedBytes};
use crate::resp::Error;
use crate::runtime::{Ctx, JournalSink, Shared};

const RETRY_AFTER: Duration = Duration::from_millis(100);
const KEPT_BUFFER_BYTES: usize = 1 << 20;

pub struct Appender {
    pub(super) shared: Arc<Shared>,
    inbox: Mutex<Inbox>,
    arrived: Condvar,
    pub(super) files: Mutex<Files>,
    /// Asks for a timed fsync.
    unsynced: Sender<()>,
    /// Whether the log on disk follows the data. It does not until the first rewrite has ended.
    live: AtomicBool,
    has_file: AtomicBool,
    needs_rewrite: AtomicBool,
    /// The stream offset up to which the log is known to be on disk.
    synced: AtomicU64,
    /// The size of all files: now, and after the last rewrite or load.
    pub size: AtomicU64,
    pub base_size: AtomicU64,
}

#[derive(Default)]
struct Inbox {
    bytes: Chain,
    /// The stream offset of the end of `bytes`.
    end: u64,
    /// The stream offset at which `Files::next` begins, until that has been told.
    cut: Option<u64>,
    /// The effects of all batches before this ticket have arrived.
    next_ticket: u64,
    /// The thread has taken bytes whose replies it has not released.
    busy: bool,
    /// The length of `Files::backlog`, for cores, which must not wait for its lock.
    backlog_bytes: usize,
    failed: bool,
    attached: bool,
}

#[derive(Default)]
pub(super) struct Files {
    /// The last file of the manifest.
    pub(super) current: Option<OpenPart>,
    /// The last file of the manifest that a rewrite is preparing, or why writing it failed.
    pub(super) next: Option<io::Result<OpenPart>>,
    /// Bytes from the inbox that `current` lacks, and their stream offset.
    backlog: Chain,
    backlog_start: u64,
    write_error: Option<io::Error>,
    pub(super) sync_error: Option<io::Error>,
}

impl JournalSink for Appender {
    fn append(&self, bytes: &[u8]) {
        let mut inbox = self.inbox.lock();
        inbox.bytes.tail.extend_from_slice(bytes);
        inbox.end += bytes.len() as u64;
    }

    fn append_shared(&self, bytes: &SharedBytes) {
        let mut inbox = self.inbox.lock();
        inbox.bytes.push_shared(bytes);
        inbox.end += bytes.len() as u64;
    }

    fn takes_messages(&self) -> bool {
        false
    }

    fn commit(&self, next: u64) -> bool {
        let mut inbox = self.inbox.lock();
        inbox.next_ticket = next;
        let (idle, failed) = (inbox.bytes.is_empty() && !inbox.busy, inbox.failed);
        drop(inbox);
        if !idle && !failed {
            self.arrived.notify_one();
        }
        idle || failed
    }
}

impl Appender {
    pub fn start(shared: Arc<Shared>) -> Arc<Self> {
        let (unsynced, sync_requests) = bounded(1);
        let appender = Arc::new(Self {
            shared,
            inbox: Mutex::default(),
            arrived: Condvar::new(),
            files: Mutex::default(),
            unsynced,
            live: false.into(),
            has_file: false.into(),
            needs_rewrite: false.into(),
            synced: 0.into(),
            size: 0.into(),
            base_size: 0.into(),
        });
        let (writer, syncer) = (appender.clone(), appender.clone());
        spawn_thread("mayfly-log", move || writer.keep_writing());
        spawn_thread("mayfly-fsync", move || syncer.keep_syncing(&sync_requests));
        appender
    }

    pub fn is_live(&self) -> bool {
        self.live.load(SeqCst)
    }

    /// Whether `close` has anything to do.
    pub fn is_open(&self) -> bool {
        self.has_file.load(SeqCst) || self.inbox.lock().attached
    }

    pub fn needs_rewrite(&self) -> bool {
        self.needs_rewrite.load(SeqCst)
    }

    /// The stream offset after all that the journal has appended.
    pub fn end(&self) -> u64 {
        self.inbox.lock().end
    }

    /// Whether a power cut would leave the data as it was when `end` gave `offset`, or later.
    pub fn is_synced(&self, offset: u64) -> bool {
        self.is_live() && !self.needs_rewrite() && self.synced.load(SeqCst) >= offset
    }

    /// Has what is written so far synced within a second.
    pub fn sync_soon(&self) {
        let _ = self.unsynced.try_send(());
    }

    pub(super) fn note_synced(&self, offset: u64) {
        self.synced.fetch_max(offset, SeqCst);
        if let Some(replication) = self.shared.services.replication.get() {
            replication.log_synced();
        }
    }

    pub fn waiting_bytes(&self) -> usize {
        let inbox = self.inbox.lock();
        inbox.bytes.len() + inbox.backlog_bytes
    }

    /// Has `next` receive the effects after this task, which holds every shard, and tells the receiver once it does.
    /// `continues` says that `current` is to go on too. If the log has ended since, the receiver is dropped instead.
    pub(super) fn begin_next(self: &Arc<Self>, ctx: &Ctx<'_>, continues: bool) -> Receiver<()> {
        let (this, (sender, begun)) = (self.clone(), bounded(1));
        ctx.shared.journal.after(ctx.ticket(), move |sinks| {
            let mut inbox = this.inbox.lock();
            if inbox.attached || !continues {
                (inbox.attached, inbox.cut) = (true, Some(inbox.end));
                sinks.attach(this.clone());
                let _ = sender.send(());
            }
        });
        begun
    }

    /// Ends the log after this batch, which holds every shard, and then calls `done`. The files stay open.
    pub fn detach(self: &Arc<Self>, ctx: &Ctx<'_>, done: impl FnOnce() + Send + 'static) {
        let this = self.clone();
        ctx.shared.journal.after(ctx.ticket(), move |sinks| {
            sinks.detach(&*this);
            let mut inbox = this.inbox.lock();
            inbox.attached = false;
            this.live.store(false, SeqCst);
            drop(inbox);
            this.arrived.notify_one();
            done();
        });
    }

    /// Ends the log, and syncs and closes its file. Not for cores.
    pub fn close(self: &Arc<Self>) {
        if self.inbox.lock().attached {
            let (this, (sender, detached)) = (self.clone(), bounded::<()>(0));
            self.shared.spawn(self.shared.placement.all(), move |ctx| this.detach(ctx, move || drop(sender)));
            let _ = detached.recv();
        }
        if let Err(error) = self.sync() {
            log::warn!("The append-only log is closed without its last writes: {error}");
        }
        self.change_files(|files| (files.current, files.sync_error) = (None, None));
    }

    /// Puts all that has arrived on disk.
    pub fn sync(&self) -> io::Result<()> {
        let mut files = self.files.lock();
        self.flush(&mut files, FsyncPolicy::Always);
        files.error().map_or(Ok(()), |error| Err(io::Error::new(error.kind(), error.to_string())))
    }

    /// Changes the files with everything written that can be, and follows up on the change.
    pub(super) fn change_files<R>(&self, change: impl FnOnce(&mut Files) -> R) -> R {
        let (mut files, policy) = (self.files.lock(), self.shared.config().appendfsync);
        self.flush(&mut files, policy);
        let result = change(&mut files);
        self.flush(&mut files, policy);
        let inbox = self.inbox.lock();
        self.has_file.store(files.current.is_some(), SeqCst);
        self.live.store(inbox.attached && files.current.is_some(), SeqCst);
        result
    }

    fn keep_writing(&self) {
        loop {
            let mut inbox = self.inbox.lock();
            if inbox.failed {
                self.arrived.wait_for(&mut inbox, RETRY_AFTER);
            } else {
                self.arrived.wait_while(&mut inbox, |inbox| inbox.bytes.is_empty() && !inbox.failed);
            }
            drop(inbox);
            let policy = self.shared.config().appendfsync;
            self.flush(&mut self.files.lock(), policy);
        }
    }

    /// Writes out the inbox and releases its replies.
    fn flush(&self, files: &mut Files, policy: FsyncPolicy) {
        let mut inbox = self.inbox.lock();
        if files.backlog.is_empty() {
            std::mem::swap(&mut files.backlog, &mut inbox.bytes);
        } else {
            files.backlog.append(&mut inbox.bytes);
        }
        if let (Some(cut), Some(Ok(next))) = (inbox.cut.take(), &mut files.next) {
            next.position = cut;
        }
        (inbox.busy, inbox.backlog_bytes) = (true, files.backlog.len());
        let (mut next_ticket, was_failed) = (inbox.next_ticket, inbox.failed);
        drop(inbox);

        self.size.fetch_add(files.write_backlog(), SeqCst);
        if let (FsyncPolicy::Always, Some(current), None) = (policy, &files.current, files.error()) {
            files.sync_error = current.file.sync().err();
            files.written().into_iter().for_each(|offset| self.note_synced(offset));
        }
        if policy == FsyncPolicy::EverySecond {
            self.sync_soon();
        }
        let failed = files.error().is_some();
        self.needs_rewrite.store(files.sync_error.is_some(), SeqCst);
        if failed != was_failed {
            // No write may be let in while `commit` still takes the log for failed and holds nothing back.
            self.inbox.lock().failed = false;
            self.announce(files.error());
        }

        let mut inbox = self.inbox.lock();
        (inbox.busy, inbox.failed, inbox.backlog_bytes) = (false, failed, files.backlog.len());
        if inbox.bytes.is_empty() || failed {
            next_ticket = inbox.next_ticket;
        }
        drop(inbox);
        self.shared.journal.released.pass(next_ticket);
    }

    fn announce(&self, error: Option<&io::Error>) {
        let Some(error) = error else {
            log::warn!("The append-only log works again; writes are accepted");
            self.shared.journal.set_write_error(None);
            return self.shared.gates.set(Gates::LOG_FAILED, false);
        };
        log::warn!("Cannot write the append-only log: {error}. Writes are refused until it works again");
        if self.shared.config().appendfsync == FsyncPolicy::Always {
            let text =
                format!("MISCONF Errors writing to the AOF file: {error}. The write took effect but is not on disk");
            self.shared.journal.set_write_error(Some(Error::new(text)));
        }
        let refusal = Error::new(format!("MISCONF Errors writing to the AOF file: {error}"));
        self.shared.gates.refuse_with(Gates::LOG_FAILED, refusal);
        self.arrived.notify_one();
    }

    fn keep_syncing(&self, requests: &Receiver<()>) {
        while requests.recv().is_ok() {
            let due = Instant::now() + Duration::from_secs(1);
            let files = self.files.lock();
            let (file, written) = (files.current.as_ref().map(|current| current.file.clone()), files.written());
            drop(files);
            if file.is_some_and(|file| file.sync().is_err()) {
                // The file remembers, so this finds the failure again unless a rewrite has replaced the file.
                let _ = self.sync();
            } else if let Some(offset) = written {
                self.note_synced(offset);
            }
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
        }
    }
}

impl Files {
    fn error(&self) -> Option<&io::Error> {
        self.write_error.as_ref().or(self.sync_error.as_ref())
    }

    /// The stream offset that syncing `current` would make safe.
    pub(super) fn written(&self) -> Option<u64> {
        (self.current.is_some() && self.sync_error.is_none()).then_some(self.backlog_start)
    }

    /// Returns by how much `current` grew.
    fn write_backlog(&mut self) -> u64 {
        if let Some(Ok(next)) = &mut self.next
            && let Err(error) = next.catch_up(self.backlog_start, &self.backlog)
        {
            self.next = Some(Err(error));
        }
        let written = self.current.as_mut().map_or(Ok(0), |current| {
            let before = current.size;
            current.catch_up(self.backlog_start, &self.backlog).map(|()| current.size - before)
        });
        if written.is_ok() {
            self.backlog_start += self.backlog.len() as u64;
            self.backlog.clear(KEPT_BUFFER_BYTES);
        }
        self.write_error = None;
        written.unwrap_or_else(|error| {
            self.write_error = Some(error);
            0
        })
    }
}
