//! Changes to a sketch. One that keeps the length can be made in place, and any other is made to a copy.

use super::sparse::{self, Outcome, Place};
use super::{
    CACHED_COUNT, DENSE, DENSE_BYTES, ENCODING_AT, HEADER_BYTES, Invalid, MAGIC, Observation, REGISTERS, SPARSE,
    STALE_BIT, Sketch, Union, dense,
};

/// `sketch` has been opened as a [`Sketch`].
pub fn set_cached_count(sketch: &mut [u8], count: i64) {
    sketch[CACHED_COUNT].copy_from_slice(&count.to_le_bytes());
}

fn mark_count_stale(sketch: &mut [u8]) {
    sketch[CACHED_COUNT.end - 1] |= STALE_BIT;
}

/// `sketch` has been opened as a dense [`Sketch`].
pub fn add_to_dense(sketch: &mut [u8], observations: impl Iterator<Item = Observation>) {
    for seen in observations {
        if dense::raise(&mut sketch[HEADER_BYTES..], seen) {
            mark_count_stale(sketch);
        }
    }
}

/// A copy of a sketch, which turns dense when it has to.
pub struct Editor {
    bytes: Vec<u8>,
    max_sparse_bytes: usize,
    hint: Place,
}

impl Editor {
    /// Without a sketch it starts from an empty one, whose count is not cached yet.
    pub fn new(sketch: Option<Sketch>, max_sparse_bytes: usize) -> Self {
        let bytes = sketch.map_or_else(Self::empty, |sketch| sketch.0.to_vec());
        Self { bytes, max_sparse_bytes, hint: Place::START }
    }

    fn empty() -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.resize(HEADER_BYTES, 0);
        bytes[ENCODING_AT] = SPARSE;
        mark_count_stale(&mut bytes);
        sparse::write_run(&mut bytes, 0, REGISTERS);
        bytes
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn sketch(&self) -> Sketch<'_> {
        Sketch(&self.bytes)
    }

    /// Gives whether a register has changed.
    pub fn add(&mut self, seen: Observation) -> Result<bool, Invalid> {
        let has_changed = if self.sketch().is_dense() {
            dense::raise(&mut self.bytes[HEADER_BYTES..], seen)
        } else {
            match sparse::raise(&mut self.bytes, seen, &mut self.hint, self.max_sparse_bytes)? {
                Outcome::Unchanged => false,
                Outcome::Raised => true,
                Outcome::NeedsDense => return self.make_dense().and_then(|()| self.add(seen)),
            }
        };
        if has_changed {
            mark_count_stale(&mut self.bytes);
        }
        Ok(has_changed)
    }

    /// The cached count goes stale even if no register changes.
    pub fn merge(&mut self, union: &Union) -> Result<(), Invalid> {
        mark_count_stale(&mut self.bytes);
        union.observations().try_for_each(|seen| self.add(seen).map(drop))
    }

    pub fn make_dense(&mut self) -> Result<(), Invalid> {
        if self.sketch().is_dense() {
            return Ok(());
        }
        let mut bytes = self.bytes[..HEADER_BYTES].to_vec();
        bytes.resize(DENSE_BYTES, 0);
        bytes[ENCODING_AT] = DENSE;
        sparse::walk(self.sketch().body(), |registers, rank| {
            for register in registers.take_while(|_| rank > 0) {
                dense::raise(&mut bytes[HEADER_BYTES..], Observation { register, rank });
            }
        })?;
        self.bytes = bytes;
        Ok(())
    }
}
