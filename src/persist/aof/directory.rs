//! Where the log's files are, and which of them count.

use std::fs;
use std::io;
use std::path::PathBuf;

use super::manifest::{LogFile, Manifest};
use crate::config::Config;
use crate::persist::files::{self, Replacement, about};

pub struct Directory {
    path: PathBuf,
    /// What every file's name starts with.
    pub(super) stem: String,
}

impl Directory {
    pub fn new(config: &Config) -> Self {
        Directory { path: config.dir.join(&config.appenddirname), stem: config.appendfilename.clone() }
    }

    pub fn create(&self) -> io::Result<()> {
        match fs::create_dir(&self.path) {
            Ok(()) => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            Err(error) => Err(about(&self.path)(error)),
        }
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.stem))
    }

    pub(super) fn path_of(&self, part: &LogFile) -> PathBuf {
        self.path.join(&part.name)
    }

    /// Makes the directory's own name durable.
    pub(super) fn sync(&self) -> io::Result<()> {
        files::sync_name(&self.path)
    }

    /// `None` where there is no log yet.
    pub(super) fn read_manifest(&self) -> io::Result<Option<Manifest>> {
        let path = self.manifest_path();
        let damaged = |problem: String| about(&path)(io::Error::new(io::ErrorKind::InvalidData, problem));
        match crate::config::words::read_file(&path) {
            Ok(text) => Manifest::parse(&text).map(Some).map_err(damaged),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(about(&path)(error)),
            // A rewrite drafts its manifest first, so files beside a draft are what a crash left of the first one.
            Err(_) if Replacement::temporary_path(&path).exists() => Ok(None),
            Err(_) => match self.numbered_files().next() {
                Some(name) => {
                    Err(damaged(format!("it is missing, but {name} is there; restore it, or move that away")))
                }
                None => Ok(None),
            },
        }
    }

    /// Removes the files of `old`, and any that a crash left behind, now that `new` has taken its place.
    pub(super) fn sweep(&self, old: &Manifest, new: &Manifest) {
        let listed = old.parts().chain(&old.history).map(|part| part.name.clone());
        for name in listed.chain(self.numbered_files()).filter(|name| new.parts().all(|part| part.name != *name)) {
            files::discard(&self.path.join(name));
        }
    }

    fn numbered_files(&self) -> impl Iterator<Item = String> {
        let names = fs::read_dir(&self.path)
            .into_iter()
            .flatten()
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        names.filter(|name| {
            let rest = name.strip_prefix(&self.stem).and_then(|rest| rest.strip_prefix('.')?.split_once('.'));
            matches!(rest, Some((number, "base.rdb" | "base.aof" | "incr.aof")) if number.parse::<u64>().is_ok())
        })
    }
}
