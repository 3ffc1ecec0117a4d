//! What PFSELFTEST checks. It takes milliseconds, since it holds up a core meanwhile.

use super::{Editor, Observation, REGISTERS, Union};

const ELEMENTS: u64 = 100_000;
const MAX_SPARSE_BYTES: usize = 3000;
/// Six standard errors.
const TOLERANCE: f64 = 6.0 * 1.04 / REGISTERS.isqrt() as f64;

/// Adds the same elements to a sketch that starts sparse, a dense one and plain registers. At each power of ten they
/// must hold the same ranks and give the same count, which must be near the truth.
pub fn self_test() -> Result<(), String> {
    let damaged = |_| "a sketch is damaged".to_owned();
    let mut editors = [MAX_SPARSE_BYTES, 0].map(|max_bytes| Editor::new(None, max_bytes));
    let mut plain = Union::default();
    for added in 1..=ELEMENTS {
        let seen = Observation::of(&added.to_le_bytes());
        plain.0[seen.register] = plain.0[seen.register].max(seen.rank);
        editors.iter_mut().try_for_each(|editor| editor.add(seen).map(drop)).map_err(damaged)?;
        if added != 10u64.pow(added.ilog10()) {
            continue;
        }
        let count = plain.count();
        if (count as f64 / added as f64 - 1.0).abs() > TOLERANCE {
            return Err(format!("{added} elements are counted as {count}"));
        }
        for sketch in editors.iter().map(Editor::sketch) {
            let mut stored = Union::default();
            stored.add(sketch).map_err(damaged)?;
            if stored.0 != plain.0 || sketch.count() != Ok(count) {
                return Err(format!("the encodings disagree after {added} elements"));
            }
        }
    }
    Ok(())
}
