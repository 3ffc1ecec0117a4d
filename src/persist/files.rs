//! Replacing a file so that a crash leaves the old or the new one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::block_io::BlockWriter;
use crate::config::Config;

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
/// [`NameLock`](super::claims::NameLock).
pub(super) struct Replacement {
    file: BlockWriter,
    temporary: PathBuf,
    target: PathBuf,
    written: u64,
    renamed: bool,
}

impl Replacement {
    pub(super) fn create(target: &Path, config: &Config) -> io::Result<Self> {
        let temporary = Self::temporary_path(target);
        let file = BlockWriter::new(File::create(&temporary).map_err(about(&temporary))?, &temporary, config);
        Ok(Replacement { file, temporary, target: target.into(), written: 0, renamed: false })
    }

    pub(super) fn temporary_path(target: &Path) -> PathBuf {
        let mut name = std::ffi::OsString::from("temp-");
        name.push(target.file_name().unwrap_or_default());
        target.with_file_name(name)
    }

    pub(super) fn size(&self) -> u64 {
        self.written
    }

    /// Nothing may be written afterwards.
    pub(super) fn sync(&mut self) -> io::Result<()> {
        self.file.finish().map_err(about(&self.temporary))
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
}

impl Write for Replacement {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.file.write(bytes).map_err(about(&self.temporary))?;
        self.written += count as u64;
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
