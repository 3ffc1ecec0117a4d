//! The files that this server has claimed. A claim is taken when the settings call for the file or it is first
//! written, and then kept, so a server that only reads a directory does not keep another out of it.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::aof::Directory;
use super::files::{self, Claim, Replacement};
use crate::config::Config;

#[derive(Default)]
pub(super) struct Claims(Mutex<Vec<Arc<Claim>>>);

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

    pub(super) fn snapshot(&self, config: &Config) -> io::Result<Arc<Claim>> {
        let path = snapshot_path(config);
        self.take(path.clone(), || files::discard(&Replacement::temporary_path(&path)))
    }

    pub(super) fn log(&self, config: &Config) -> io::Result<Arc<Claim>> {
        let directory = Directory::new(config);
        directory.create()?;
        self.take(directory.manifest_path(), || ())
    }

    /// `when_new` runs if the claim was not held yet.
    fn take(&self, path: PathBuf, when_new: impl FnOnce()) -> io::Result<Arc<Claim>> {
        let mut claims = self.0.lock();
        if let Some(held) = claims.iter().find(|claim| claim.path() == path) {
            return Ok(held.clone());
        }
        let claim = Arc::new(Claim::take(&path)?);
        when_new();
        claims.push(claim.clone());
        Ok(claim)
    }
}
