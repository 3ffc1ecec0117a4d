//! Lengths stored seven bits to a byte, lowest first; a set top bit means that more follow.

/// Bytes that `value` takes.
#[inline]
pub fn width(value: usize) -> usize {
    if value < 0x80 { 1 } else { value.ilog2() as usize / 7 + 1 }
}

/// Writes `value` to the first [`width`] bytes of `out`, which may run in either direction.
#[inline]
pub fn write<'a>(mut value: usize, out: impl Iterator<Item = &'a mut u8>) {
    for byte in out {
        if value < 0x80 {
            *byte = value as u8;
            return;
        }
        *byte = value as u8 | 0x80;
        value >>= 7;
    }
}

/// The value that `bytes` starts with and its width, or `None` at the end of the input.
#[inline]
pub fn read<'a>(mut bytes: impl Iterator<Item = &'a u8>) -> Option<(usize, usize)> {
    let mut byte = *bytes.next()?;
    let (mut value, mut width) = (usize::from(byte & 0x7f), 1);
    while byte >= 0x80 {
        byte = *bytes.next()?;
        value |= usize::from(byte & 0x7f) << (7 * width);
        width += 1;
    }
    Some((value, width))
}

/// Bytes that `string` takes behind its length.
#[inline]
pub fn prefixed_len(string: &[u8]) -> usize {
    width(string.len()) + string.len()
}

/// Writes `string` behind its length and returns the rest of `out`.
#[inline]
pub fn write_prefixed<'a>(string: &[u8], out: &'a mut [u8]) -> &'a mut [u8] {
    write(string.len(), out.iter_mut());
    let (target, rest) = out[width(string.len())..].split_at_mut(string.len());
    target.copy_from_slice(string);
    rest
}

/// Splits `bytes` into the length-prefixed string that it starts with and the rest.
#[inline]
pub fn split_prefixed(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, width) = read(bytes.iter())?;
    bytes[width..].split_at_checked(len)
}
