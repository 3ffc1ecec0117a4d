//! The sparse encoding: runs of registers that have the same rank. Lengths and ranks are stored less one.
//!
//! ```text
//! 00llllll            up to 64 registers of rank 0
//! 01llllll llllllll   up to 16,384 registers of rank 0
//! 1rrrrrll            up to 4 registers of a rank up to 32
//! ```
//!
//! The same registers can be cut into runs in many ways. Runs are split and joined at the moments at which Valkey does
//! it, so the same commands leave the same bytes, and a sketch turns dense at the same element.

use super::{HEADER_BYTES, Invalid, Observation, REGISTERS};
use std::ops::Range;

const MAX_RANK: u8 = 32;
const MAX_RANKED_LEN: usize = 4;
const MAX_SHORT_ZEROS_LEN: usize = 64;
/// After a change, so many runs are each joined with the next or passed over.
const JOINING_STEPS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub rank: u8,
    pub len: usize,
    /// The size of its encoding.
    pub bytes: usize,
}

impl Run {
    /// `None` at the end, or where half a run is left.
    #[inline]
    fn read(body: &[u8]) -> Option<Self> {
        let less_one = |bits: u8| usize::from(bits) + 1;
        match *body {
            [byte @ 0x80..=0xff, ..] => Some(Self { rank: (byte >> 2 & 0x1f) + 1, len: less_one(byte & 3), bytes: 1 }),
            [byte @ 0..0x40, ..] => Some(Self { rank: 0, len: less_one(byte), bytes: 1 }),
            [high, low, ..] => Some(Self { rank: 0, len: usize::from(high & 0x3f) * 256 + less_one(low), bytes: 2 }),
            _ => None,
        }
    }
}

fn ranked_run(rank: u8, len: usize) -> u8 {
    0x80 | (rank - 1) << 2 | (len - 1) as u8
}

/// Appends a run that fits the encoding, unless it is empty.
pub(super) fn write_run(out: &mut Vec<u8>, rank: u8, len: usize) {
    match (rank, len) {
        (_, 0) => {}
        (0, ..=MAX_SHORT_ZEROS_LEN) => out.push(len as u8 - 1),
        (0, _) => out.extend((0x4000 | (len as u16 - 1)).to_be_bytes()),
        _ => out.push(ranked_run(rank, len)),
    }
}

pub(super) fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || Run::read(body).inspect(|run| body = &body[run.bytes..]))
}

/// Visits the registers and rank of each run. It fails unless the runs are exactly the registers.
pub(super) fn walk(body: &[u8], mut visit: impl FnMut(Range<usize>, u8)) -> Result<(), Invalid> {
    let mut place = Place::START;
    for run in runs(body) {
        let next = place.after(run);
        if next.register > REGISTERS {
            return Err(Invalid::Damaged);
        }
        visit(place.register..next.register, run.rank);
        place = next;
    }
    if place.register == REGISTERS && place.offset == HEADER_BYTES + body.len() {
        Ok(())
    } else {
        Err(Invalid::Damaged)
    }
}

/// Where a run starts, in the whole string and among the registers.
#[derive(Clone, Copy)]
pub(super) struct Place {
    offset: usize,
    register: usize,
}

impl Place {
    pub const START: Self = Self { offset: HEADER_BYTES, register: 0 };

    fn after(self, run: Run) -> Self {
        Self { offset: self.offset + run.bytes, register: self.register + run.len }
    }
}

pub(super) enum Outcome {
    Unchanged,
    Raised,
    /// The rank is too high for this encoding, or the string would grow beyond its limit. Nothing has changed.
    NeedsDense,
}

/// The run that holds a register.
struct Found {
    run: Run,
    place: Place,
    /// That of the run before, if there is one.
    previous: Place,
}

fn find(sketch: &[u8], register: usize, hint: Place) -> Result<Found, Invalid> {
    let lies_after_hint = Run::read(&sketch[hint.offset..]).is_some_and(|run| hint.after(run).register <= register);
    let start = if lies_after_hint { hint } else { Place::START };
    let (mut previous, mut place) = (start, start);
    for run in runs(&sketch[start.offset..]) {
        if register < place.after(run).register {
            return Ok(Found { run, place, previous });
        }
        (previous, place) = (place, place.after(run));
    }
    Err(Invalid::Damaged)
}

/// Raises a register in a whole sparse string. `hint` is the place of any run, and is left near the register, so that
/// raising registers in order reads each run about once.
pub(super) fn raise(
    sketch: &mut Vec<u8>,
    Observation { register, rank }: Observation,
    hint: &mut Place,
    max_bytes: usize,
) -> Result<Outcome, Invalid> {
    if rank > MAX_RANK {
        return Ok(Outcome::NeedsDense);
    }
    let Found { run, place, previous } = find(sketch, register, *hint)?;
    *hint = previous;
    if run.rank >= rank {
        return Ok(Outcome::Unchanged);
    }
    let (end, mut pieces) = (place.after(run), Vec::new());
    write_run(&mut pieces, run.rank, register - place.register);
    write_run(&mut pieces, rank, 1);
    write_run(&mut pieces, run.rank, end.register - register - 1);
    if pieces.len() > run.bytes && sketch.len() - run.bytes + pieces.len() > max_bytes {
        return Ok(Outcome::NeedsDense);
    }
    sketch.splice(place.offset..end.offset, pieces);
    join_runs(sketch, previous.offset);
    Ok(Outcome::Raised)
}

fn join_runs(sketch: &mut Vec<u8>, mut offset: usize) {
    for _ in 0..JOINING_STEPS {
        let Some(run) = Run::read(&sketch[offset..]) else { return };
        match Run::read(&sketch[offset + run.bytes..]) {
            Some(next) if run.rank > 0 && next.rank == run.rank && run.len + next.len <= MAX_RANKED_LEN => {
                sketch.splice(offset..offset + 2, [ranked_run(run.rank, run.len + next.len)]);
            }
            _ => offset += run.bytes,
        }
    }
}
