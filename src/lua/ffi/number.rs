//! Lua numbers as C prints, reads and truncates them, which is what scripts written for Redis expect.

use std::ffi::{CStr, c_int};

/// The integer part, or `i64::MIN` where it does not fit, as x86-64 converts.
pub fn truncate(number: f64) -> i64 {
    if number < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}

/// The number as an integer, if it is exactly one.
pub fn exact(number: f64) -> Option<i64> {
    Some(truncate(number)).filter(|&integer| integer as f64 == number)
}

/// Appends the number as `%.{precision}g`.
pub fn write_general(out: &mut Vec<u8>, number: f64, precision: u8) {
    let limit = 10u64.saturating_pow(precision.into());
    if let Some(integer) = exact(number).filter(|&integer| integer != 0 && integer.unsigned_abs() < limit) {
        return out.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
    }
    let mut text = [0u8; 40];
    // SAFETY: the format takes an int and a double, and the output is cut to the buffer.
    unsafe { libc::snprintf(text.as_mut_ptr().cast(), text.len(), c"%.*g".as_ptr(), c_int::from(precision), number) };
    out.extend(text.iter().take_while(|&&byte| byte != 0));
}

/// Reads the longest number at the start of `text`, and gives its length, as `strtod` does.
pub fn read_prefix(text: &[u8]) -> Option<(f64, usize)> {
    let length = text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
    if let Some(number) = str::from_utf8(&text[..length]).ok().and_then(|plain| plain.parse().ok()) {
        return Some((number, length));
    }
    let terminated = [&text[..length], b"\0"].concat();
    let start = CStr::from_bytes_with_nul(&terminated).ok()?.as_ptr();
    let mut end = std::ptr::null_mut();
    // SAFETY: `start` is a C string.
    let number = unsafe { libc::strtod(start, &mut end) };
    Some((number, end.addr() - start.addr())).filter(|&(_, length)| length > 0)
}
