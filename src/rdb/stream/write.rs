//! Encodes a stream's blocks and its summary.

use super::SHARES_NAMES;
use crate::rdb::encode::{length, plain_string};
use crate::rdb::{Encoder, Output};
use crate::store::types::stream::{Block, Group, Id, Summary};
use std::io;

/// Writes a listpack's elements after its header.
struct Listpack {
    bytes: Vec<u8>,
    count: usize,
}

impl Listpack {
    const HEADER_BYTES: usize = 6;

    /// An element is followed by its size, for walking backwards. Servers disagree on the width of a size that is one
    /// short of 2^14, 2^21 or 2^28, and no form suits all; this is that of Redis 7.0, whose version the file bears.
    #[inline]
    fn element(&mut self, head: &[u8], body: &[u8]) {
        self.bytes.extend(head);
        self.bytes.extend_from_slice(body);
        let size = head.len() + body.len();
        let width = [128, 16_383, 2_097_151, 268_435_455].iter().filter(|&&least| size >= least).count();
        self.bytes.push((size >> (7 * width)) as u8);
        self.bytes.extend((0..width).rev().map(|place| (size >> (7 * place)) as u8 | 0x80));
        self.count += 1;
    }

    #[inline]
    fn integer(&mut self, value: i64) {
        let (mark, width) = match value {
            0..128 => return self.element(&[value as u8], &[]),
            -4096..4096 => return self.element(&[0xc0 | (value >> 8) as u8 & 0x1f, value as u8], &[]),
            -32_768..32_768 => (0xf1, 2),
            -8_388_608..8_388_608 => (0xf2, 3),
            -2_147_483_648..2_147_483_648 => (0xf3, 4),
            _ => (0xf4, 8),
        };
        self.element(&[mark], &value.to_le_bytes()[..width]);
    }

    #[inline]
    fn string(&mut self, bytes: &[u8]) {
        let [low, high, third, top] = (bytes.len() as u32).to_le_bytes();
        match bytes.len() {
            ..64 => self.element(&[0x80 | low], bytes),
            64..4096 => self.element(&[0xe0 | high, low], bytes),
            _ => self.element(&[0xf0, low, high, third, top], bytes),
        }
    }

    fn of_block(base: Id, block: &Block) -> Vec<u8> {
        let mut pack = Self { bytes: Vec::with_capacity(2 * block.heap_bytes().min(8192)), count: 0 };
        pack.bytes.resize(Self::HEADER_BYTES, 0);
        [block.len(), 0, block.names().len()].into_iter().for_each(|count| pack.integer(count as i64));
        block.names().for_each(|name| pack.string(&name));
        pack.integer(0);
        for entry in block.entries(base) {
            let (before, fields) = (pack.count, entry.fields());
            pack.integer(if entry.has_own_names() { 0 } else { SHARES_NAMES });
            pack.integer(entry.id.ms.wrapping_sub(base.ms) as i64);
            pack.integer(entry.id.sequence.wrapping_sub(base.sequence) as i64);
            if entry.has_own_names() {
                pack.integer(fields.len() as i64);
            }
            fields.for_each(|field| {
                field[usize::from(!entry.has_own_names())..].iter().for_each(|text| pack.string(text))
            });
            pack.integer((pack.count - before) as i64);
        }
        let Self { mut bytes, count } = pack;
        bytes.push(0xff);
        let size = bytes.len() as u32;
        bytes[..4].copy_from_slice(&size.to_le_bytes());
        bytes[4..6].copy_from_slice(&u16::try_from(count).unwrap_or(u16::MAX).to_le_bytes());
        bytes
    }
}

fn numbers(out: &mut Vec<u8>, numbers: &[u64]) {
    numbers.iter().for_each(|&number| length(out, number as usize));
}

impl Encoder {
    /// A block without entries is one that has been written earlier.
    pub(in crate::rdb) fn stream_node(&mut self, out: &mut impl Output, base: Id, block: &Block) -> io::Result<()> {
        if block.len() == 0 {
            return Ok(());
        }
        plain_string(out.buffer()?, &base.number().to_be_bytes());
        self.element(out, &Listpack::of_block(base, block))
    }

    pub(in crate::rdb) fn stream_summary(out: &mut impl Output, summary: &Summary) -> io::Result<()> {
        let (buffer, history) = (out.buffer()?, summary.history);
        length(buffer, summary.len);
        [history.last_id, summary.first_id, history.max_deleted_id]
            .iter()
            .for_each(|id| numbers(buffer, &[id.ms, id.sequence]));
        numbers(buffer, &[history.entries_added, summary.groups.len() as u64]);
        summary.groups.iter().try_for_each(|group| write_group(out, group))
    }
}

fn write_group(out: &mut impl Output, group: &Group) -> io::Result<()> {
    let (buffer, Id { ms, sequence }) = (out.buffer()?, group.last_id);
    plain_string(buffer, group.name());
    numbers(buffer, &[ms, sequence, group.entries_read.unwrap_or(u64::MAX), group.pending().len() as u64]);
    for (id, pending) in group.pending().from(Id::MIN) {
        let buffer = out.buffer()?;
        buffer.extend(id.number().to_be_bytes());
        buffer.extend(pending.delivered_ms.to_le_bytes());
        length(buffer, pending.deliveries as usize);
    }
    length(out.buffer()?, group.consumers().len());
    for consumer in group.consumers() {
        let buffer = out.buffer()?;
        plain_string(buffer, consumer.name());
        buffer.extend(consumer.seen_ms.to_le_bytes());
        length(buffer, consumer.pending_count());
        consumer.pending_from(Id::MIN).try_for_each(|id| out.write(&id.number().to_be_bytes()))?;
    }
    Ok(())
}
