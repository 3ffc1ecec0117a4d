//! Counting and finding bits in a range.

use std::ops::Range;

/// The bytes that a non-empty range of bits touches. The two ends are XORed with `flip`, and then lose their bits
/// outside the range; the middle is as stored.
struct Window<'a> {
    first: u8,
    middle: &'a [u8],
    last: u8,
}

impl<'a> Window<'a> {
    fn new(bytes: &'a [u8], bits: &Range<usize>, flip: u8) -> Self {
        let (head_mask, tail_mask) = (0xff >> (bits.start % 8), 0xff << (7 - (bits.end - 1) % 8));
        match &bytes[bits.start / 8..bits.end.div_ceil(8)] {
            [first, middle @ .., last] => {
                Self { first: (first ^ flip) & head_mask, middle, last: (last ^ flip) & tail_mask }
            }
            one => Self { first: (one[0] ^ flip) & head_mask & tail_mask, middle: &[], last: 0 },
        }
    }
}

pub fn count_ones(bytes: &[u8], bits: Range<usize>) -> usize {
    if bits.is_empty() {
        return 0;
    }
    let Window { first, middle, last } = Window::new(bytes, &bits, 0);
    let (words, rest) = middle.as_chunks();
    let in_words: usize = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones() as usize).sum();
    in_words + [first, last].iter().chain(rest).map(|byte| byte.count_ones() as usize).sum::<usize>()
}

/// The position of the first bit in `bits` that equals `wanted`.
pub fn find(bytes: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    if bits.is_empty() {
        return None;
    }
    let flip = if wanted { 0 } else { 0xff };
    let Window { first, middle, last } = Window::new(bytes, &bits, flip);
    let (index, byte) = if first != 0 {
        (0, first)
    } else {
        let skipped = 32 * middle.as_chunks().0.iter().take_while(|&&block| block == [flip; 32]).count();
        let rest = middle[skipped..].iter().map(|byte| byte ^ flip).chain([last]);
        (1 + skipped..).zip(rest).find(|&(_, byte)| byte != 0)?
    };
    Some((bits.start / 8 + index) * 8 + byte.leading_zeros() as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_reading_bit_by_bit() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let mut bytes = vec![if rng.bool() { 0xff } else { 0 }; rng.usize(1..150)];
            for _ in 0..rng.usize(..3) {
                let at = rng.usize(..bytes.len());
                bytes[at] = rng.u8(..);
            }
            let bits = rng.usize(..bytes.len() * 8)..rng.usize(..=bytes.len() * 8);
            let bit = |at: usize| bytes[at / 8] & 0x80 >> (at % 8) != 0;
            assert_eq!(count_ones(&bytes, bits.clone()), bits.clone().filter(|&at| bit(at)).count());
            for wanted in [false, true] {
                assert_eq!(find(&bytes, bits.clone(), wanted), bits.clone().find(|&at| bit(at) == wanted));
            }
        }
    }
}
