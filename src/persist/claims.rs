//! Keeps two servers off the same files. A claim is taken when the settings call for the file or it is first
//! written, and then kept, so a server that only reads a directory does not keep another out of it.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::aof::Directory;
use super::files::{self, Replacement, about, directory_of};
use crate::config::Config;

#[derive(Default)]
pub(super) struct Claims(Mutex<Vec<Arc<NameLock>>>);

pub(super) fn snapshot_path(config: &Config) -> PathBuf {
    config.dir.join(&config.dbfilename)
}

impl Claims {
    /// Claims the files that `config` has the server write by itself.
    pub(super) fn take_for(&self, config: &Config) -> io::Result<()> {
        if !config.save.is_empty() {
            self.snapshot(config)?;
        }
        if config.appendonly {
            self.log(config)?;
        }
        Ok(())
    }

    /// Gives up the claims on files that `config` no longer names, unless a job is still writing them.
    pub(super) fn release_beyond(&self, config: &Config) {
        let named = [snapshot_path(config), Directory::new(config).manifest_path()];
        self.0.lock().retain(|claim| Arc::strong_count(claim) > 1 || named.iter().any(|path| path == claim.path()));
    }

    pub(super) fn snapshot(&self, config: &Config) -> io::Result<Arc<NameLock>> {
        let path = snapshot_path(config);
        self.take(path.clone(), || files::discard(&Replacement::temporary_path(&path)))
    }

    pub(super) fn log(&self, config: &Config) -> io::Result<Arc<NameLock>> {
        let directory = Directory::new(config);
        directory.create()?;
        self.take(directory.manifest_path(), || ())
    }

    /// `when_new` runs if the claim was not held yet.
    fn take(&self, path: PathBuf, when_new: impl FnOnce()) -> io::Result<Arc<NameLock>> {
        let mut claims = self.0.lock();
        if let Some(held) = claims.iter().find(|claim| claim.path() == path) {
            return Ok(held.clone());
        }
        let claim = Arc::new(NameLock::take(&path)?);
        when_new();
        claims.push(claim.clone());
        Ok(claim)
    }
}

/// The sole right to write under one name in a directory, until dropped or the process ends.
///
/// It is a lock on one byte of the directory itself, chosen by the name. That leaves no lock file behind, survives
/// the renames that replace the file, and lets servers with different file names share a directory.
pub(super) struct NameLock {
    path: PathBuf,
    _directory: File,
}

impl NameLock {
    pub(super) fn take(path: &Path) -> io::Result<NameLock> {
        let directory = File::open(directory_of(path)).map_err(about(directory_of(path)))?;
        let name = path.file_name().unwrap_or_default().as_bytes();
        let byte = (xxhash_rust::xxh3::xxh3_64(name) >> 2) as libc::off_t;
        // A directory takes only shared locks, so take one and then ask whether anyone else has it too.
        lock(&directory, libc::F_OFD_SETLK, libc::F_RDLCK, byte).map_err(about(path))?;
        if lock(&directory, libc::F_OFD_GETLK, libc::F_WRLCK, byte).map_err(about(path))? != libc::F_UNLCK {
            let advice = "in use by another server; give each its own dir or file names";
            return Err(about(path)(io::Error::new(io::ErrorKind::ResourceBusy, advice)));
        }
        Ok(NameLock { path: path.into(), _directory: directory })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }
}

/// Runs one `fcntl` lock command on one byte, and returns the kind of lock in the kernel's answer.
fn lock(file: &File, command: libc::c_int, kind: libc::c_int, byte: libc::off_t) -> io::Result<libc::c_int> {
    let mut range = libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: byte, l_len: 1, l_pid: 0 };
    // SAFETY: the descriptor is open, and the lock commands read and write nothing but `range`.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut range) } {
        0 => Ok(range.l_type.into()),
        _ => Err(io::Error::last_os_error()),
    }
}
