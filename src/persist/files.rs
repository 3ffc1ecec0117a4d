//! Replacing a file so that a crash leaves the old or the new one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

/// How much may pile up in the page cache before the disk is told to start.
const WRITEBACK_BYTES: u64 = 4 << 20;

/// Adds the path to an error's message.
pub(super) fn about(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes the creation or renaming of `path` durable.
pub(super) fn sync_name(path: &Path) -> io::Result<()> {
    let directory = directory_of(path);
    File::open(directory).and_then(|directory| directory.sync_all()).map_err(about(directory))
}

/// Removes a file that nothing refers to any more; failing to only wastes space.
pub(super) fn discard(path: &Path) {
    if let Err(error) = fs::remove_file(path)
        && error.kind() != io::ErrorKind::NotFound
    {
        log::warn!("Cannot remove {}: {error}", path.display());
    }
}

/// A file that takes the place of its target on [`Self::rename`], and vanishes if dropped before.
///
/// Its temporary name is fixed, so crashes leave one stray file at most. The writer must hold a
/// [`Claim`](super::claims::Claim).
pub(super) struct Replacement {
    file: File,
    temporary: PathBuf,
    target: PathBuf,
    written: u64,
    handed_to_disk: u64,
    renamed: bool,
}

impl Replacement {
    pub(super) fn create(target: &Path) -> io::Result<Self> {
        let temporary = Self::temporary_path(target);
        let file = File::create(&temporary).map_err(about(&temporary))?;
        Ok(Replacement { file, temporary, target: target.into(), written: 0, handed_to_disk: 0, renamed: false })
    }

    pub(super) fn temporary_path(target: &Path) -> PathBuf {
        let mut name = std::ffi::OsString::from("temp-");
        name.push(target.file_name().unwrap_or_default());
        target.with_file_name(name)
    }

    pub(super) fn size(&self) -> u64 {
        self.written
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.file.sync_all().map_err(about(&self.temporary))
    }

    /// Call `sync` before and `sync_name` after.
    pub(super) fn rename(&mut self) -> io::Result<()> {
        fs::rename(&self.temporary, &self.target).map_err(about(&self.target))?;
        self.renamed = true;
        Ok(())
    }

    pub(super) fn sync_name(&self) -> io::Result<()> {
        sync_name(&self.target)
    }

    /// Sets the disk to work while we encode, so that dirty pages stay few and the final sync is short. That sync
    /// also reports whatever goes wrong here.
    fn write_back(&mut self) {
        self.handed_to_disk = self.written;
        // SAFETY: the call takes no pointer, and the descriptor is open for as long as `self.file` lives.
        unsafe { libc::sync_file_range(self.file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
    }
}

impl Write for Replacement {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.file.write(bytes).map_err(about(&self.temporary))?;
        self.written += count as u64;
        if self.written - self.handed_to_disk >= WRITEBACK_BYTES {
            self.write_back();
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        if !self.renamed {
            discard(&self.temporary);
        }
    }
}
