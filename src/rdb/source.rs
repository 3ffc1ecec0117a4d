//! A read buffer that keeps the record being parsed in one piece and knows its offset in the stream.
//!
//! The buffer grows only as bytes arrive, and a read is made only for bytes that were asked for, so a source can
//! sit on a socket. What follows an RDB stream (the commands of a log, or of a primary) is read from the same source.

use std::io::{self, Read};

use super::Fault;
use super::format::{CRC, Checksum};
use super::input::Input;

const BUFFER_BYTES: usize = 256 * 1024;
const MAX_KEPT_BYTES: usize = 16 * BUFFER_BYTES;

pub(crate) struct Source<R> {
    stream: R,
    buffer: Vec<u8>,
    /// `record <= position <= filled`: where the current record starts, how far it is parsed, what has been read.
    record: usize,
    position: usize,
    filled: usize,
    /// Stream offset of `buffer[0]`.
    base: u64,
    /// The running checksum, and the buffer index up to which it is current.
    checksum: Option<(Checksum, usize)>,
}

impl<R: Read> Source<R> {
    pub(crate) fn new(stream: R) -> Self {
        Source { stream, buffer: vec![0; BUFFER_BYTES], record: 0, position: 0, filled: 0, base: 0, checksum: None }
    }

    /// Stream offset of the next byte.
    pub(crate) fn offset(&self) -> u64 {
        self.base + self.position as u64
    }

    /// Starts a record here, which lets go of the previous one, and returns its offset.
    pub(crate) fn begin_record(&mut self) -> u64 {
        self.record = self.position;
        if self.buffer.len() > MAX_KEPT_BYTES && self.filled - self.position < BUFFER_BYTES {
            self.drop_finished_records();
        }
        self.offset()
    }

    /// Everything consumed since [`Self::begin_record`].
    pub(crate) fn record(&self) -> &[u8] {
        &self.buffer[self.record..self.position]
    }

    /// What has arrived and is not yet consumed.
    pub(crate) fn buffered(&self) -> &[u8] {
        &self.buffer[self.position..self.filled]
    }

    /// The next `count` bytes, without consuming them.
    #[inline]
    pub(crate) fn peek(&mut self, count: usize) -> Result<&[u8], Fault> {
        if self.filled - self.position < count {
            self.fill(count)?;
        }
        Ok(&self.buffer[self.position..self.position + count])
    }

    /// Consumes the next `count` bytes.
    #[inline]
    pub(crate) fn take(&mut self, count: usize) -> Result<&[u8], Fault> {
        self.peek(count)?;
        self.position += count;
        Ok(&self.buffer[self.position - count..self.position])
    }

    pub(super) fn begin_checksum(&mut self) {
        self.checksum = Some((CRC.digest(), self.position));
    }

    /// The checksum of everything consumed since [`Self::begin_checksum`].
    pub(super) fn end_checksum(&mut self) -> u64 {
        self.sum_up_to(self.position);
        self.checksum.take().map_or(0, |(checksum, _)| checksum.finalize())
    }

    fn sum_up_to(&mut self, end: usize) {
        if let Some((checksum, summed)) = &mut self.checksum
            && *summed < end
        {
            checksum.update(&self.buffer[*summed..end]);
            *summed = end;
        }
    }

    #[cold]
    fn fill(&mut self, count: usize) -> Result<(), Fault> {
        self.drop_finished_records();
        while self.filled - self.position < count {
            if self.filled == self.buffer.len() {
                // One long element gets a close fit. A record of many short ones grows in few steps.
                let lacking = count - (self.filled - self.position) + BUFFER_BYTES / 2;
                let more = if count > self.filled / 2 { lacking.min(self.filled / 2) } else { self.filled / 2 }
                    .max(BUFFER_BYTES);
                self.buffer.try_reserve_exact(more).map_err(|_| Fault::Io(io::ErrorKind::OutOfMemory.into()))?;
                self.buffer.resize(self.filled + more, 0);
            }
            match self.stream.read(&mut self.buffer[self.filled..]) {
                Ok(0) => return Err(Fault::Truncated),
                Ok(read) => self.filled += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Fault::Io(error)),
            }
        }
        Ok(())
    }

    fn drop_finished_records(&mut self) {
        let finished = self.record;
        if finished == 0 {
            return;
        }
        self.sum_up_to(finished);
        if let Some((_, summed)) = &mut self.checksum {
            *summed -= finished;
        }
        self.buffer.copy_within(finished..self.filled, 0);
        self.base += finished as u64;
        self.record = 0;
        self.position -= finished;
        self.filled -= finished;
        if self.filled < BUFFER_BYTES && self.buffer.len() > MAX_KEPT_BYTES {
            self.buffer.truncate(BUFFER_BYTES);
            self.buffer.shrink_to_fit();
        }
    }
}

impl<R: Read> Input for Source<R> {
    #[inline]
    fn bytes(&mut self, count: usize) -> Result<&[u8], Fault> {
        self.take(count)
    }
}
