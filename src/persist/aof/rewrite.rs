//! Starts a fresh log: a snapshot as its base, and one file for the commands after the snapshot's cut.
//!
//! Until the new manifest is renamed into place, the old log is whole and goes on receiving every command, so a
//! rewrite that fails or is killed at any point loses nothing.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::manifest::Manifest;
use super::part::OpenPart;
use super::{Appender, Directory};
use crate::persist::files::{self, Replacement};
use crate::persist::job::Job;
use crate::persist::snapshot::cancelled;

impl Appender {
    /// With `appendonly no` this writes a base alone, as Redis does. Not for cores.
    pub fn rewrite(self: &Arc<Self>, job: &Job) -> io::Result<()> {
        let config = self.shared.config();
        let directory = Directory::new(&config);
        let old = directory.read_manifest()?.unwrap_or_default();
        let new = Manifest {
            base: Some(old.next_base(&directory.stem)),
            increments: config.appendonly.then(|| old.next_increment(&directory.stem)).into_iter().collect(),
            history: Vec::new(),
        };
        let mut draft = Replacement::create(&directory.manifest_path(), &config)?;
        if let Err(error) =
            self.prepare(job, &directory, &new, &mut draft).and_then(|size| self.switch(&mut draft, size))
        {
            self.change_files(|files| files.next = None);
            new.parts().for_each(|part| files::discard(&directory.path_of(part)));
            return Err(error);
        }
        // Should the rename not last, the old files are needed again.
        draft.sync_name()?;
        directory.sweep(&old, &new);
        Ok(())
    }

    /// Does all that can be done while replies flow, and returns the size of the base.
    fn prepare(
        self: &Arc<Self>,
        job: &Job,
        directory: &Directory,
        new: &Manifest,
        draft: &mut Replacement,
    ) -> io::Result<u64> {
        draft.write_all(new.to_string().as_bytes())?;
        draft.sync()?;
        directory.sync()?;
        let continues = self.is_live();
        if !continues {
            self.close();
        }
        let increment = new.increments.first().map(|part| OpenPart::create(&directory.path_of(part))).transpose()?;
        let increment_file = increment.as_ref().map(|part| part.file.clone());
        let (this, appends) = (self.clone(), increment.is_some());
        self.change_files(|files| files.next = increment.map(Ok));

        let (mut cut, begun) = job.cut(move |ctx| appends.then(|| this.begin_next(ctx, continues)))?;
        begun.map_or(Ok(()), |begun| begun.recv().map_err(|_| cancelled()))?;
        cut.head.aux.push(("aof-base", "1".into()));
        let base = directory.path_of(new.base.as_ref().expect("a rewrite has a base"));
        let size = job.write_file(cut, &base)?;
        increment_file.map_or(Ok(()), |file| file.sync())?;
        Ok(size)
    }

    /// Makes the new files the log. Replies wait meanwhile, so the new log lacks nothing that was acknowledged.
    fn switch(&self, draft: &mut Replacement, base_size: u64) -> io::Result<()> {
        let synced = self.change_files(|files| -> io::Result<_> {
            let next = files.next.take().transpose()?;
            next.as_ref().map_or(Ok(()), |next| next.file.sync())?;
            draft.rename()?;
            let size = base_size + next.as_ref().map_or(0, |next| next.size);
            self.size.store(size, SeqCst);
            self.base_size.store(size, SeqCst);
            files.sync_error = draft.sync_name().err().filter(|_| next.is_some());
            files.current = next;
            Ok(files.written())
        })?;
        synced.into_iter().for_each(|offset| self.note_synced(offset));
        Ok(())
    }
}
