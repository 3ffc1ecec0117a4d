//! Reads and writes large files in blocks, on a thread of their own, and keeps them out of the page cache: a container
//! counts that as its memory, and a snapshot is as large as the data.
//!
//! The blocks go through glommio's direct I/O. Where io_uring or `O_DIRECT` is unavailable, or a block fails, they go
//! through the page cache, which is told to drop them behind. An error is thus always that of an ordinary call.

use crate::config::{Config, IoMode};
use crate::cores::spawn_thread;
use crossbeam_channel::{Receiver, Sender, bounded};
use glommio::io::{DmaFile, OpenOptions};
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};
use rustix::fs::{Advice, fadvise};
use std::fs::File;
use std::io::{self, Cursor, Read, Write};
use std::num::NonZero;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

const BLOCK_BYTES: usize = 256 * 1024;
/// How much may pile up in the page cache before the disk is told to start.
const WRITEBACK_BYTES: u64 = 4 << 20;

/// A file as its thread sees it.
struct Blocks {
    file: File,
    /// The file comes first, so that it is closed while its executor exists.
    direct: Option<(DmaFile, LocalExecutor)>,
}

impl Blocks {
    /// `direct_path` is the file's path, unless direct I/O is not to be tried.
    fn open(file: File, direct_path: Option<PathBuf>, writes: bool) -> Self {
        let open = |path: &Path| -> io::Result<_> {
            let executor = LocalExecutorBuilder::new(Placement::Unbound).io_memory(0).ring_depth(8).make()?;
            let file = executor.run(OpenOptions::new().read(!writes).write(writes).dma_open(path))?;
            Ok((file, executor))
        };
        let direct = direct_path.ok_or(io::Error::other("io is epoll")).and_then(|path| open(&path));
        match &direct {
            Ok(_) => log::debug!("The file goes through direct I/O"),
            Err(error) => log::debug!("The file goes through the page cache: {error}"),
        }
        Self { file, direct: direct.ok() }
    }

    fn write(&mut self, block: &[u8], offset: u64) -> io::Result<()> {
        let direct = self.direct.as_ref().filter(|_| block.len() == BLOCK_BYTES).map(|(file, executor)| {
            executor.run(async {
                let mut buffer = file.alloc_dma_buffer(BLOCK_BYTES);
                buffer.as_bytes_mut().copy_from_slice(block);
                file.write_at(buffer, offset).await
            })
        });
        if !matches!(direct, Some(Ok(BLOCK_BYTES))) {
            self.close_direct();
            self.file.write_all_at(block, offset)?;
        }
        let end = offset + block.len() as u64;
        if end.is_multiple_of(WRITEBACK_BYTES) {
            // This keeps dirty pages few and the final sync short. That sync also reports whatever goes wrong here.
            // SAFETY: the call takes no pointer, and the descriptor is open for as long as `self.file` lives.
            unsafe { libc::sync_file_range(self.file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
            self.drop_cached(end);
        }
        Ok(())
    }

    /// A block that is not whole is the last.
    fn read(&mut self, offset: u64) -> io::Result<Vec<u8>> {
        let direct = self.direct.as_ref().and_then(|(file, executor)| {
            executor.run(async { file.read_at_aligned(offset, BLOCK_BYTES).await.ok().map(|block| block.to_vec()) })
        });
        if let Some(block) = direct.filter(|block| block.len() == BLOCK_BYTES) {
            return Ok(block);
        }
        self.close_direct();
        let (mut block, mut len) = (vec![0; BLOCK_BYTES], 0);
        while let count @ 1.. = self.file.read_at(&mut block[len..], offset + len as u64)? {
            len += count;
        }
        block.truncate(len);
        if offset.is_multiple_of(WRITEBACK_BYTES) {
            self.drop_cached(offset);
        }
        Ok(block)
    }

    /// Only clean pages are dropped, so this covers earlier ones again that may have been dirty last time.
    fn drop_cached(&self, end: u64) {
        let start = end.saturating_sub(16 * WRITEBACK_BYTES);
        if let Some(len) = NonZero::new(end - start).filter(|_| self.direct.is_none()) {
            let _ = fadvise(&self.file, start, Some(len), Advice::DontNeed);
        }
    }

    fn close_direct(&mut self) {
        if let Some((file, executor)) = self.direct.take() {
            let _ = executor.run(file.close());
        }
    }
}

impl Drop for Blocks {
    fn drop(&mut self) {
        self.close_direct();
    }
}

fn direct_path(path: &Path, config: &Config) -> Option<PathBuf> {
    (config.io != IoMode::Epoll).then(|| path.into())
}

type WritingThread = (Sender<Vec<u8>>, JoinHandle<io::Result<()>>);

/// Writes a file from its start. A file of less than a block needs no thread.
pub struct BlockWriter {
    file: File,
    direct_path: Option<PathBuf>,
    block: Vec<u8>,
    thread: Option<WritingThread>,
}

impl BlockWriter {
    pub fn new(file: File, path: &Path, config: &Config) -> Self {
        Self { file, direct_path: direct_path(path, config), block: Vec::new(), thread: None }
    }

    fn send_block(&mut self) -> io::Result<()> {
        let (sender, _) = match &mut self.thread {
            Some(thread) => thread,
            none => {
                let (file, path, (sender, receiver)) = (self.file.try_clone()?, self.direct_path.take(), bounded(0));
                let write_all = move || {
                    let mut blocks = Blocks::open(file, path, true);
                    let offsets = (0..).step_by(BLOCK_BYTES);
                    receiver
                        .iter()
                        .zip(offsets)
                        .try_for_each(|(block, offset): (Vec<u8>, _)| blocks.write(&block, offset))
                };
                none.insert((sender, spawn_thread("mayfly-write", write_all)))
            }
        };
        // The thread ends early only with an error.
        sender.send(std::mem::take(&mut self.block)).or_else(|_| self.join())
    }

    fn join(&mut self) -> io::Result<()> {
        let Some((sender, thread)) = self.thread.take() else { return Ok(()) };
        drop(sender);
        thread.join().unwrap_or_else(|_| Err(io::Error::other("the writing thread has failed")))
    }

    /// Writes what is left and puts all on disk. Nothing may be written afterwards.
    pub fn finish(&mut self) -> io::Result<()> {
        if self.thread.is_some() {
            self.send_block().and_then(|()| self.join())?;
        } else {
            self.file.write_all(&std::mem::take(&mut self.block))?;
        }
        self.file.sync_all()?;
        let _ = fadvise(&self.file, 0, None, Advice::DontNeed);
        Ok(())
    }
}

impl Write for BlockWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.block.len() == BLOCK_BYTES {
            self.send_block()?;
            self.block.reserve_exact(BLOCK_BYTES);
        }
        let count = bytes.len().min(BLOCK_BYTES - self.block.len());
        self.block.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    /// Only `finish` can write a block that is not whole.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for BlockWriter {
    /// The next save has the same name, so this one must be over.
    fn drop(&mut self) {
        let _ = self.join();
    }
}

/// Reads a file from its start, a few blocks ahead of its caller.
pub enum BlockReader {
    /// A small file, or something that has no length, such as a pipe.
    Plain(File),
    Ahead {
        block: Cursor<Vec<u8>>,
        next: Receiver<io::Result<Vec<u8>>>,
    },
}

impl BlockReader {
    pub fn new(file: File, path: &Path, config: &Config) -> Self {
        if !file.metadata().is_ok_and(|metadata| metadata.len() > WRITEBACK_BYTES) {
            return Self::Plain(file);
        }
        let (path, (sender, next)) = (direct_path(path, config), bounded(1));
        spawn_thread("mayfly-read", move || {
            let mut blocks = Blocks::open(file, path, false);
            for offset in (0..).step_by(BLOCK_BYTES) {
                let block = blocks.read(offset);
                let is_last = !block.as_ref().is_ok_and(|block| block.len() == BLOCK_BYTES);
                if sender.send(block).is_err() || is_last {
                    return;
                }
            }
        });
        Self::Ahead { block: Cursor::default(), next }
    }
}

impl Read for BlockReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(file) => file.read(out),
            Self::Ahead { block, next } => {
                if block.position() == block.get_ref().len() as u64 {
                    *block = Cursor::new(next.recv().unwrap_or(Ok(Vec::new()))?);
                }
                block.read(out)
            }
        }
    }
}
