//! The dense encoding: six bits a register, so that each three bytes are a little-endian group of four.
//!
//! Every `body` here is [`BYTES`] long.

use super::{Observation, REGISTERS};

pub const RANK_BITS: usize = 6;
pub const GROUP_REGISTERS: usize = 4;
const GROUP_BYTES: usize = 3;
pub const BYTES: usize = REGISTERS / GROUP_REGISTERS * GROUP_BYTES;

fn unpack(&[low, middle, high]: &[u8; GROUP_BYTES]) -> [u8; GROUP_REGISTERS] {
    let bits = u32::from_le_bytes([low, middle, high, 0]);
    std::array::from_fn(|place| (bits >> (place * RANK_BITS)) as u8 % (1 << RANK_BITS))
}

fn pack(ranks: [u8; GROUP_REGISTERS]) -> [u8; GROUP_BYTES] {
    let [low, middle, high, _] = ranks.iter().rfold(0, |bits, &rank| bits << RANK_BITS | u32::from(rank)).to_le_bytes();
    [low, middle, high]
}

/// The ranks of all registers, in order.
pub fn groups(body: &[u8]) -> impl Iterator<Item = [u8; GROUP_REGISTERS]> {
    body.as_chunks().0.iter().map(unpack)
}

pub fn get(body: &[u8], register: usize) -> u8 {
    unpack(&body.as_chunks().0[register / GROUP_REGISTERS])[register % GROUP_REGISTERS]
}

/// Gives whether the register was lower.
pub fn raise(body: &mut [u8], Observation { register, rank }: Observation) -> bool {
    let group = &mut body.as_chunks_mut().0[register / GROUP_REGISTERS];
    let mut ranks = unpack(group);
    let was_lower = std::mem::replace(&mut ranks[register % GROUP_REGISTERS], rank) < rank;
    if was_lower {
        *group = pack(ranks);
    }
    was_lower
}
