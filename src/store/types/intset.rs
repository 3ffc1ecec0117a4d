//! Sorted integers in a [`Packed`] whose tag is their width: 2, 4 or 8 bytes, as the widest needs.

use super::packed::Packed;

/// Whether `set` holds integers. An empty one can.
pub fn is_intset(set: &Packed) -> bool {
    set.tag() != 0 || set.count() == 0
}

pub fn get(set: &Packed, index: usize) -> i64 {
    let width = usize::from(set.tag());
    match set.body()[index * width..][..width] {
        [a, b] => i16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
        ref wide => i64::from_le_bytes(wide.try_into().expect("a width of 2, 4 or 8")),
    }
}

/// The index of `value`, or else the index at which it belongs.
pub fn search(set: &Packed, value: i64) -> Result<usize, usize> {
    let (mut low, mut high) = (0, set.count());
    while low < high {
        let middle = low.midpoint(high);
        match get(set, middle).cmp(&value) {
            std::cmp::Ordering::Less => low = middle + 1,
            std::cmp::Ordering::Equal => return Ok(middle),
            std::cmp::Ordering::Greater => high = middle,
        }
    }
    Err(low)
}

/// Inserts `value` at the index that [`search`] gave.
pub fn insert(set: &mut Packed, index: usize, value: i64) {
    let needed = match value {
        -0x8000..=0x7fff => 2,
        -0x8000_0000..=0x7fff_ffff => 4,
        _ => 8,
    };
    if needed > set.tag() && set.count() > 0 {
        widen(set, needed);
    }
    let tag = needed.max(set.tag());
    let width = usize::from(tag);
    set.splice(index * width..index * width, width, set.count() + 1, tag)
        .copy_from_slice(&value.to_le_bytes()[..width]);
}

pub fn remove(set: &mut Packed, index: usize) {
    let width = usize::from(set.tag());
    set.splice(index * width..(index + 1) * width, 0, set.count() - 1, set.tag());
}

fn widen(set: &mut Packed, tag: u8) {
    let narrow = std::mem::take(set);
    let width = usize::from(tag);
    let body = set.splice(0..0, narrow.count() * width, narrow.count(), tag);
    for (index, slot) in body.chunks_exact_mut(width).enumerate() {
        slot.copy_from_slice(&get(&narrow, index).to_le_bytes()[..width]);
    }
}
