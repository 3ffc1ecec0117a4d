//! An open file of commands, and its place in the stream of effects.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::memory::Chain;
use crate::persist::files::about;

pub(super) struct OpenPart {
    pub(super) file: Arc<SyncedFile>,
    pub(super) size: u64,
    /// The stream offset of the next byte that belongs in the file; past any until its cut has been reached.
    pub(super) position: u64,
}

impl OpenPart {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        File::options().write(true).open(path).and_then(Self::new).map_err(about(path))
    }

    pub(super) fn create(path: &Path) -> io::Result<Self> {
        File::create(path).and_then(Self::new).map_err(about(path))
    }

    fn new(file: File) -> io::Result<Self> {
        let size = file.metadata()?.len();
        Ok(OpenPart { file: Arc::new(SyncedFile { file, failure: Mutex::new(None) }), size, position: u64::MAX })
    }

    /// Appends what it lacks of `bytes`, which begin at stream offset `start`: all of that, or nothing.
    pub(super) fn catch_up(&mut self, start: u64, bytes: &Chain) -> io::Result<()> {
        let (mut known, mut written) = ((self.position - start) as usize, 0);
        for (stretch, _) in bytes.stretches() {
            let lacking = stretch.get(known..).unwrap_or_default();
            if let Err(error) = self.file.file.write_all_at(lacking, self.size + written) {
                // If this fails too, the file has a torn tail until the next attempt writes the same bytes over it.
                let _ = self.file.file.set_len(self.size);
                return Err(error);
            }
            (known, written) = (known.saturating_sub(stretch.len()), written + lacking.len() as u64);
        }
        self.size += written;
        self.position += written;
        Ok(())
    }
}

/// A file that stays failed once a sync has failed.
///
/// The kernel reports a lost write once and then calls its pages clean, so a later sync that succeeds proves nothing.
pub(super) struct SyncedFile {
    file: File,
    /// The error number. The lock spans each sync, so that none overtakes the one that is told of the failure.
    failure: Mutex<Option<i32>>,
}

impl SyncedFile {
    pub(super) fn sync(&self) -> io::Result<()> {
        let mut failure = self.failure.lock();
        if failure.is_none() {
            *failure = self.file.sync_data().err().map(|error| error.raw_os_error().unwrap_or(libc::EIO));
        }
        failure.map_or(Ok(()), |number| Err(io::Error::from_raw_os_error(number)))
    }
}
