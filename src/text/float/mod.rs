//! Floating-point numbers as text, digit for digit as Valkey reads and prints them.

mod grisu;
mod long_double;

use rustc_apfloat::Float;
use rustc_apfloat::ieee::Double;

pub use long_double::LongDouble;

/// Whole numbers up to this size print as integers.
const LARGEST_PLAIN_INTEGER: f64 = (1u64 << 62) as f64;

/// A decimal number or an infinity. NaN, white space, and numbers too large or small for a double are refused.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let value: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let out_of_range = || {
        let mut significand = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
        (value == 0.0 || value.is_infinite()) && significand.any(|byte| matches!(byte, b'1'..=b'9'))
    };
    (!value.is_nan() && !out_of_range()).then_some(value)
}

/// A number as Redis reads it, by C's rules: it may also be hexadecimal, follow white space, end at a zero byte, or be
/// empty. A decimal number that is out of range becomes zero or an infinity.
pub fn parse_c_double(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text.split(|&byte| byte == 0).next()?).ok()?;
    if text.is_empty() {
        return Some(0.0);
    }
    let text = text.trim_start_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']).to_ascii_lowercase();
    let (negative, unsigned) = long_double::split_sign(&text);
    if !unsigned.starts_with("0x") {
        return text.parse().ok().filter(|value: &f64| !value.is_nan());
    }
    let size = f64::from_bits(long_double::parse_finite::<Double>(unsigned)?.to_bits() as u64);
    Some(if negative { -size } else { size })
}

/// Appends text that reads back as exactly `value`.
pub fn write_double(out: &mut Vec<u8>, value: f64) {
    if value.is_nan() {
        return out.extend_from_slice(b"nan");
    }
    if value.is_sign_negative() {
        out.push(b'-');
    }
    let (size, mut buffer) = (value.abs(), itoa::Buffer::new());
    if size.is_infinite() {
        out.extend_from_slice(b"inf");
    } else if size <= LARGEST_PLAIN_INTEGER && size as u64 as f64 == size {
        out.extend_from_slice(buffer.format(size as u64).as_bytes());
    } else {
        let (digits, scale) = grisu::decimal(size);
        write_scaled(out, buffer.format(digits).as_bytes(), scale);
    }
}

/// Appends `digits` times ten to the `scale`, in plain or scientific notation.
fn write_scaled(out: &mut Vec<u8>, digits: &[u8], scale: i32) {
    let whole_digits = digits.len() as i32 + scale;
    let exponent = whole_digits - 1;
    if (0..=7).contains(&scale) {
        out.extend_from_slice(digits);
        out.resize(out.len() + scale as usize, b'0');
    } else if scale < 0 && (scale > -7 || exponent.abs() < 4) {
        let (whole, fraction) = digits.split_at(whole_digits.max(0) as usize);
        out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
        out.push(b'.');
        out.resize(out.len() + (-whole_digits).max(0) as usize, b'0');
        out.extend_from_slice(fraction);
    } else {
        out.push(digits[0]);
        if digits.len() > 1 {
            out.push(b'.');
            out.extend_from_slice(&digits[1..]);
        }
        out.extend_from_slice(if exponent < 0 { b"e" } else { b"e+" });
        out.extend_from_slice(itoa::Buffer::new().format(exponent).as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(value: f64) -> String {
        let mut out = Vec::new();
        write_double(&mut out, value);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn prints_what_valkey_prints() {
        for (given, shown) in [
            ("+1.", "1"),
            (".5", "0.5"),
            ("-0", "-0"),
            ("0e999999999999", "0"),
            ("-Infinity", "-inf"),
            ("1e18", "1000000000000000000"),
            ("5e18", "5e+18"),
            ("1e23", "99999999999999990000000"),
            ("0.00001", "0.00001"),
            ("1e-7", "1e-7"),
            ("4e-324", "5e-324"),
            ("1234.56789012345", "1234.56789012345"),
            ("12345.6789012345", "1.23456789012345e+4"),
            ("0.4149661109079332", "0.41496611090793323"),
            ("801670.90956", "8.016709095599999e+5"),
        ] {
            assert_eq!(printed(parse_double(given.as_bytes()).unwrap()), shown);
        }
    }

    #[test]
    fn refuses_what_valkey_refuses() {
        for text in ["", " 1", "1 ", ".", "1e", "+-1", "0x10", "nan", "1e400", "1e-400", "1\0"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn reads_what_c_reads() {
        for (text, value) in [("0x10", 16.0), ("-0X1.8p1", -3.0), (" \t1", 1.0), ("2\0x", 2.0), ("", 0.0)] {
            assert_eq!(parse_c_double(text.as_bytes()), Some(value), "{text:?}");
        }
        for text in [" ", "1 ", "0x", "0x1g", "--0x1", "nan"] {
            assert_eq!(parse_c_double(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn every_double_reads_back_exactly() {
        let mut rng = fastrand::Rng::with_seed(1);
        let powers_of_two = (1..2047).map(|exponent| exponent << 52).chain((0..52).map(|bit| 1 << bit));
        let bits = (0..100_000).map(|_| rng.u64(..)).chain(powers_of_two).chain([f64::MAX.to_bits()]);
        for value in bits.map(f64::from_bits).filter(|value| !value.is_nan()) {
            assert_eq!(parse_double(printed(value).as_bytes()), Some(value));
        }
    }
}
