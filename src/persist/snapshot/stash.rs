//! Encoded bytes that cannot be written yet, because a key's record must be in one piece and another is half written.
//! A little stays in memory, and the rest goes to a nameless file.

use crate::config::Config;
use crate::persist::spool;
use crate::rdb::Output;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

const MAX_BUFFER_BYTES: usize = 64 * 1024;
const COPY_BYTES: u64 = 64 * 1024;

pub struct Stash {
    config: Arc<Config>,
    file: Option<File>,
    /// What comes after the file's `file_bytes`.
    buffer: Vec<u8>,
    file_bytes: u64,
    /// The file could not be written, so all stays in memory.
    is_without_file: bool,
}

impl Stash {
    pub fn new(config: Arc<Config>) -> Self {
        Self { config, file: None, buffer: Vec::new(), file_bytes: 0, is_without_file: false }
    }

    fn len(&self) -> u64 {
        self.file_bytes + self.buffer.len() as u64
    }

    /// Gives where the bytes are that `write` writes.
    pub fn put(&mut self, write: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<Range<u64>> {
        let start = self.len();
        write(self).map(|()| start..self.len())
    }

    pub fn copy_to(&self, range: Range<u64>, out: &mut impl Output) -> io::Result<()> {
        let in_file = range.start..range.end.min(self.file_bytes);
        for (start, file) in in_file.clone().step_by(COPY_BYTES as usize).zip(self.file.iter().cycle()) {
            let buffer = out.buffer()?;
            let len = buffer.len();
            buffer.resize(len + COPY_BYTES.min(in_file.end - start) as usize, 0);
            file.read_exact_at(&mut buffer[len..], start)?;
        }
        let [start, end] = [range.start, range.end].map(|at| at.saturating_sub(self.file_bytes) as usize);
        out.write(&self.buffer[start..end])
    }

    /// Forgets all that it holds.
    pub fn clear(&mut self) {
        self.buffer.clear();
        (self.file, self.file_bytes) = (None, 0);
    }

    fn write_out(&mut self) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(spool::create(&self.config)?),
        };
        file.write_all_at(&self.buffer, self.file_bytes)?;
        self.file_bytes += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }
}

impl Output for Stash {
    #[inline]
    fn buffer(&mut self) -> io::Result<&mut Vec<u8>> {
        // A replica can be sent its snapshot by a server that has no disk to write to.
        if self.buffer.len() > MAX_BUFFER_BYTES
            && !self.is_without_file
            && let Err(error) = self.write_out()
        {
            log::warn!("Part of the snapshot waits in memory, since it cannot wait in a file: {error}");
            self.is_without_file = true;
        }
        Ok(&mut self.buffer)
    }
}
