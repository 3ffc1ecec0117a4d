//! One save or rewrite: its cut, its file, and its cancellation.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use super::files::Replacement;
use super::is_whole;
use super::snapshot::{Cut, Snapshots, cancelled};
use crate::runtime::Ctx;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Save,
    Rewrite,
    /// The rewrite that creates a log from the data just loaded, before any command is served.
    FirstRewrite,
}

pub struct Job {
    pub(super) kind: Kind,
    pub(super) started: Instant,
    snapshots: Arc<Snapshots>,
    cancelled: AtomicBool,
}

impl Job {
    pub(super) fn new(kind: Kind, snapshots: &Arc<Snapshots>) -> Arc<Job> {
        Arc::new(Job { kind, started: Instant::now(), snapshots: snapshots.clone(), cancelled: false.into() })
    }

    pub(super) fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }

    fn check(&self) -> io::Result<()> {
        if self.is_cancelled() { Err(cancelled()) } else { Ok(()) }
    }

    /// Waits for the snapshot under way and cuts a snapshot, with `at_cut` run at the same moment.
    pub(super) fn cut<R: Send + 'static>(
        &self,
        at_cut: impl FnOnce(&mut Ctx<'_>) -> R + Send + 'static,
    ) -> io::Result<(Cut, R)> {
        let (permit, shared, loaded) =
            (self.snapshots.permit(), &self.snapshots.shared, self.kind == Kind::FirstRewrite);
        self.check()?;
        shared.run(shared.placement.all(), move |ctx| {
            if !is_whole(ctx.shared) && !loaded {
                return Err(io::Error::other("the data is not whole"));
            }
            let result = at_cut(ctx);
            Ok((permit.cut(ctx), result))
        })
    }

    /// Replaces the file at `path` with the snapshot, and returns its size.
    pub(super) fn write_file(&self, cut: Cut, path: &Path) -> io::Result<u64> {
        let mut file = Replacement::create(path, &self.snapshots.shared.config())?;
        cut.write_to(Cancellable(self, &mut file))?;
        file.sync()?;
        self.check()?;
        file.rename()?;
        file.sync_name()?;
        Ok(file.size())
    }
}

struct Cancellable<'a>(&'a Job, &'a mut Replacement);

impl Write for Cancellable<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.check().and_then(|()| self.1.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.1.flush()
    }
}
