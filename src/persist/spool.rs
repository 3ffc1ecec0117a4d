//! Nameless files, where some of a snapshot waits on its way to the disk, or to or from another server.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;

use crate::config::Config;

/// A file in `dir` that vanishes when it is closed, however the process ends.
pub fn create(config: &Config) -> io::Result<File> {
    let path = config.dir.join(format!("temp-sync-{:016x}.rdb", fastrand::u64(..)));
    let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path);
    file.and_then(|file| fs::remove_file(&path).map(|()| file))
        .map_err(|error| io::Error::new(error.kind(), format!("cannot create {}: {error}", path.display())))
}
