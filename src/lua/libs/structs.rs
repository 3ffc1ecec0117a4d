//! `struct`: packing values into binary records and back, as a format string describes them.

use crate::lua::ffi::{Lua, Outcome, Raise, number};

const MAX_INTEGER_SIZE: usize = 32;

pub fn open(lua: &mut Lua) {
    lua.push_table(0, 3);
    lua.set_natives(&[("pack", pack), ("unpack", unpack), ("size", size)]);
}

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A fixed number of bytes, or with size zero as many as there are.
    Chars,
    /// Bytes up to a NUL.
    Terminated,
}

/// A cursor over a format, with the byte order and alignment that it has set so far.
struct Format<'a> {
    rest: &'a [u8],
    big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(text: &'a [u8]) -> Self {
        let rest = &text[..memchr::memchr(0, text).unwrap_or(text.len())];
        Format { rest, big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    /// The next field and its size.
    fn next(&mut self) -> Result<Option<(Field, usize)>, Raise> {
        while let Some(&option) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Field::Signed } else { Field::Unsigned };
            match option {
                b'b' | b'B' => return Ok(Some((integer, 1))),
                b'h' | b'H' => return Ok(Some((integer, 2))),
                b'l' | b'L' | b'T' => return Ok(Some((integer, 8))),
                b'i' | b'I' => {
                    let size = self.count(4)?;
                    if size > MAX_INTEGER_SIZE {
                        return Err(Raise::located(format!(
                            "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
                        )));
                    }
                    return Ok(Some((integer, size)));
                }
                b'f' => return Ok(Some((Field::Float, 4))),
                b'd' => return Ok(Some((Field::Float, 8))),
                b'x' => return Ok(Some((Field::Padding, 1))),
                b'c' => return Ok(Some((Field::Chars, self.count(1)?))),
                b's' => return Ok(Some((Field::Terminated, 0))),
                b' ' => {}
                b'>' | b'<' => self.big_endian = option == b'>',
                b'!' => {
                    self.alignment = self.count(8)?;
                    if !self.alignment.is_power_of_two() {
                        return Err(Raise::located(format!("alignment {} is not a power of 2", self.alignment)));
                    }
                }
                _ => return Err(Raise::argument(1, format!("invalid format option '{}'", char::from(option)))),
            }
        }
        Ok(None)
    }

    fn count(&mut self, default: usize) -> Result<usize, Raise> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let count =
            digits.iter().try_fold(0i32, |count, digit| count.checked_mul(10)?.checked_add((digit - b'0').into()));
        count.map(|count| count as usize).ok_or_else(|| Raise::located("integral size overflow"))
    }

    /// Where a field starts if the one before it ends at `offset`.
    fn align(&self, offset: usize, field: Field, size: usize) -> usize {
        if size == 0 || field == Field::Chars {
            return offset;
        }
        let unit = size.min(self.alignment);
        offset + ((unit - (offset & (unit - 1))) & (unit - 1))
    }

    /// Converts between little-endian and the format's byte order.
    fn reorder(&self, bytes: &mut [u8]) {
        if self.big_endian {
            bytes.reverse();
        }
    }
}

fn pack(lua: &mut Lua) -> Outcome {
    let mut format = Format::new(lua.check_text(1)?);
    // A missing value is reported as nil.
    lua.push_nil();
    let (mut out, mut argument) = (Vec::new(), 1);
    while let Some((field, size)) = format.next()? {
        let start = format.align(out.len(), field, size);
        out.resize(start, 0);
        argument += i32::from(field != Field::Padding);
        match field {
            Field::Padding => out.push(0),
            Field::Signed | Field::Unsigned | Field::Float => {
                let value = lua.check_number(argument)?;
                let bits = match (field, size) {
                    (Field::Float, 4) => (value as f32).to_bits().into(),
                    (Field::Float, _) => value.to_bits(),
                    _ if value < 0.0 => number::truncate(value) as u64,
                    _ => value as u64,
                };
                out.extend_from_slice(&bits.to_le_bytes());
                out.resize(start + size, 0);
                format.reorder(&mut out[start..]);
            }
            Field::Chars | Field::Terminated => {
                let text = lua.check_text(argument)?;
                let text = if size == 0 { Some(text) } else { text.get(..size) };
                out.extend_from_slice(text.ok_or_else(|| Raise::argument(argument + 1, "string too short"))?);
                out.extend((field == Field::Terminated).then_some(0));
            }
        }
        lua.check_memory(out.len())?;
    }
    lua.push_string(out);
    Ok(1)
}

fn unpack(lua: &mut Lua) -> Outcome {
    let format = lua.check_text(1)?.to_vec();
    let mut format = Format::new(&format);
    lua.check_text(2)?;
    let start = lua.optional_integer(3, 1)?;
    if start < 1 {
        return Err(Raise::argument(3, "offset must be 1 or greater"));
    }
    let (mut offset, arguments) = (start as usize - 1, lua.top());
    while let Some((field, mut size)) = format.next()? {
        offset = format.align(offset, field, size);
        if field == Field::Chars && size == 0 {
            let previous = lua.number(-1).filter(|_| lua.top() > arguments);
            size =
                number::truncate(previous.ok_or_else(|| Raise::located("format 'c0' needs a previous size"))?) as usize;
            lua.pop(1);
        }
        let rest = lua.check_text(2)?.get(offset..).filter(|rest| rest.len() >= size);
        let rest = rest.ok_or_else(|| Raise::argument(2, "data string too short"))?;
        if !lua.reserve(2) {
            return Err(Raise::located("stack overflow (too many results)"));
        }
        match field {
            Field::Padding => {}
            Field::Chars => lua.push_string(&rest[..size]),
            Field::Terminated => {
                let end = memchr::memchr(0, rest).ok_or_else(|| Raise::located("unfinished string in data"))?;
                lua.push_string(&rest[..end]);
                size = end + 1;
            }
            _ => lua.push_number(read_number(&format, field, &rest[..size])),
        }
        offset += size;
    }
    lua.push_number(offset as f64 + 1.0);
    Ok(lua.top() - arguments)
}

fn read_number(format: &Format, field: Field, bytes: &[u8]) -> f64 {
    let mut ordered = [0; MAX_INTEGER_SIZE];
    ordered[..bytes.len()].copy_from_slice(bytes);
    format.reorder(&mut ordered[..bytes.len()]);
    let bits = u64::from_le_bytes(std::array::from_fn(|index| ordered[index]));
    let unused = 64 - 8 * bytes.len().clamp(1, 8);
    match (field, bytes.len()) {
        (Field::Float, 4) => f32::from_bits(bits as u32).into(),
        (Field::Float, _) => f64::from_bits(bits),
        (Field::Signed, _) => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}

fn size(lua: &mut Lua) -> Outcome {
    let mut format = Format::new(lua.check_text(1)?);
    let mut total = 0;
    while let Some((field, size)) = format.next()? {
        match (field, size) {
            (Field::Terminated, _) => return Err(Raise::argument(1, "option 's' has no fixed size")),
            (Field::Chars, 0) => return Err(Raise::argument(1, "option 'c0' has no fixed size")),
            _ => total = format.align(total, field, size) + size,
        }
    }
    lua.push_number(total as f64);
    Ok(1)
}
