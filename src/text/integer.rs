//! Integers as the protocol spells them.

/// Accepts only the canonical spelling: no plus sign, spaces, leading zeros or `-0`.
#[inline(always)]
pub fn parse_int(text: &[u8]) -> Option<i64> {
    match text {
        [first @ b'1'..=b'9', rest @ ..] if rest.len() < 18 => accumulate(first - b'0', rest).map(|value| value as i64),
        _ => parse_any_int(text),
    }
}

/// Nineteen digits cannot overflow.
#[inline(always)]
fn accumulate(first: u8, rest: &[u8]) -> Option<u64> {
    rest.iter().try_fold(u64::from(first), |value, &byte| {
        let digit = u64::from(byte).wrapping_sub(b'0'.into());
        (digit <= 9).then(|| value * 10 + digit)
    })
}

#[inline(never)]
fn parse_any_int(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', rest @ ..] => (true, rest),
        _ => (false, text),
    };
    let magnitude = match digits {
        [first @ b'1'..=b'9', rest @ ..] if rest.len() < 19 => accumulate(first - b'0', rest)?,
        _ => return None,
    };
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

#[cfg(test)]
mod tests {
    use super::parse_int;

    #[test]
    fn only_canonical_integers_parse() {
        for value in [0, 1, -1, 3600, i64::MAX, i64::MIN] {
            assert_eq!(parse_int(value.to_string().as_bytes()), Some(value));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"] {
            assert_eq!(parse_int(text.as_bytes()), None, "{text:?}");
        }
    }
}
