//! `cmsgpack`: MessagePack, without the binary and extension types, as in Redis.

use crate::lua::ffi::{Kind, Lua, Outcome, Raise, number};

/// Tables nested deeper than this are packed as nil, which also ends cycles.
const MAX_NESTING: u32 = 16;

pub fn open(lua: &mut Lua) {
    lua.push_table(0, 6);
    lua.set_natives(&[
        ("pack", pack),
        ("unpack", |lua| unpack(lua, 0, 0)),
        ("unpack_one", |lua| unpack(lua, 1, lua.optional_integer(2, 0)? as i32)),
        ("unpack_limit", |lua| unpack(lua, lua.check_integer(2)? as i32, lua.optional_integer(3, 0)? as i32)),
    ]);
    for (name, value) in [("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")] {
        lua.push_string(value);
        lua.set_field(-2, name);
    }
}

fn pack(lua: &mut Lua) -> Outcome {
    if lua.top() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    if !lua.reserve(3 * MAX_NESTING as i32) {
        return Err(Raise::argument(0, "Too many arguments for MessagePack pack."));
    }
    let mut out = Vec::new();
    for argument in 1..=lua.top() {
        write_value(lua, argument, 0, &mut out)?;
    }
    lua.push_string(out);
    Ok(1)
}

fn write_value(lua: &mut Lua, index: i32, depth: u32, out: &mut Vec<u8>) -> Result<(), Raise> {
    match lua.kind(index) {
        Kind::Boolean => out.push(0xc2 + u8::from(lua.truthy(index))),
        Kind::Number => write_number(lua.check_number(index)?, out),
        Kind::String => {
            let text = lua.check_text(index)?;
            match text.len() as u64 {
                length @ ..32 => out.push(0xa0 + length as u8),
                length => write_unsigned(0xd9, length, out),
            }
            out.extend_from_slice(text);
        }
        Kind::Table if depth < MAX_NESTING => write_table(lua, index, depth + 1, out)?,
        _ => out.push(0xc0),
    }
    lua.check_memory(out.len())
}

/// Writes `bits` in `2^scale` bytes, after the tag of that width in the family that starts at `first_tag`.
fn write_scaled(first_tag: u8, scale: u8, bits: u64, out: &mut Vec<u8>) {
    out.push(first_tag + scale);
    out.extend_from_slice(&bits.to_be_bytes()[8 - (1 << scale)..]);
}

/// The narrowest scale that holds `magnitude`.
fn scale_of(magnitude: u64) -> u8 {
    (0..3).find(|scale| magnitude >> (8 << scale) == 0).unwrap_or(3)
}

fn write_unsigned(first_tag: u8, value: u64, out: &mut Vec<u8>) {
    write_scaled(first_tag, scale_of(value), value, out);
}

fn write_number(value: f64, out: &mut Vec<u8>) {
    match number::exact(value) {
        Some(small @ -32..128) => out.push(small as u8),
        Some(positive @ 0..) => write_unsigned(0xcc, positive as u64, out),
        Some(negative) => write_scaled(0xd0, scale_of((!negative as u64) << 1), negative as u64, out),
        None if f64::from(value as f32) == value => write_scaled(0xc8, 2, (value as f32).to_bits().into(), out),
        None => write_scaled(0xc8, 3, value.to_bits(), out),
    }
}

/// A table is an array when its keys are exactly 1 to n.
fn write_table(lua: &mut Lua, table: i32, depth: u32, out: &mut Vec<u8>) -> Result<(), Raise> {
    let (mut count, mut highest) = (0, Some(0));
    lua.push_nil();
    while lua.next(table) {
        lua.pop(1);
        let position = lua.number(-1).filter(|_| lua.kind(-1) == Kind::Number).and_then(number::exact);
        highest = highest.zip(position.filter(|&position| position > 0)).map(|(a, b)| a.max(b));
        count += 1;
    }
    let is_array = highest == Some(count);
    let (short_tag, first_tag) = if is_array { (0x90, 0xdb) } else { (0x80, 0xdd) };
    match count as u64 {
        count @ ..16 => out.push(short_tag + count as u8),
        count => write_scaled(first_tag, scale_of(count).max(1), count, out),
    }
    if is_array {
        for position in 1..=count {
            lua.get_element(table, position as i32);
            write_value(lua, lua.top(), depth, out)?;
            lua.pop(1);
        }
        return Ok(());
    }
    lua.push_nil();
    while lua.next(table) {
        write_value(lua, lua.top() - 1, depth, out)?;
        write_value(lua, lua.top(), depth, out)?;
        lua.pop(1);
    }
    Ok(())
}

/// Unpacks up to `limit` values from `offset` on, after the offset of the rest. With both zero: every value.
fn unpack(lua: &mut Lua, limit: i32, offset: i32) -> Outcome {
    let input = lua.check_text(1)?;
    let length = input.len();
    if offset < 0 || limit < 0 {
        return Err(Raise::located(format!(
            "Invalid request to unpack with offset of {offset} and limit of {length}."
        )));
    }
    let beyond = || Raise::located(format!("Start offset {offset} greater than input length {length}."));
    let everything = limit == 0 && offset == 0;
    let mut reader = Reader { offset: offset as usize };
    if reader.offset > length {
        return Err(beyond());
    }
    lua.truncate(1);
    while reader.offset < length && (everything || lua.top() <= limit) {
        reader.push_value(lua)?;
    }
    if !everything {
        lua.push_number(if reader.offset == length { -1.0 } else { reader.offset as f64 });
        lua.insert(2);
    }
    Ok(lua.top() - 1)
}

/// A position in the string at the bottom of the stack.
struct Reader {
    offset: usize,
}

impl Reader {
    fn take<'a>(&mut self, lua: &'a Lua, length: u64) -> Result<&'a [u8], Raise> {
        let bytes = lua.check_text(1)?[self.offset..].get(..length as usize);
        let bytes = bytes.ok_or_else(|| Raise::located("Missing bytes in input."))?;
        self.offset += bytes.len();
        Ok(bytes)
    }

    fn unsigned(&mut self, lua: &Lua, scale: u8) -> Result<u64, Raise> {
        Ok(self.take(lua, 1 << scale)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    fn push_value(&mut self, lua: &mut Lua) -> Result<(), Raise> {
        if !lua.reserve(3) {
            return Err(Raise::located("stack overflow (in function mp_decode_to_lua_array)"));
        }
        let tag = self.unsigned(lua, 0)? as u8;
        let length = match tag {
            0x80..=0x9f => u64::from(tag & 0x0f),
            0xa0..=0xbf => u64::from(tag & 0x1f),
            0xd9..=0xdb => self.unsigned(lua, tag - 0xd9)?,
            0xdc..=0xdf => self.unsigned(lua, 1 + tag % 2)?,
            _ => 0,
        };
        match tag {
            ..0x80 | 0xe0.. => lua.push_number((tag as i8).into()),
            0xc0 => lua.push_nil(),
            0xc2 | 0xc3 => lua.push_boolean(tag == 0xc3),
            0xca => lua.push_number(f32::from_bits(self.unsigned(lua, 2)? as u32).into()),
            0xcb => lua.push_number(f64::from_bits(self.unsigned(lua, 3)?)),
            0xcc..=0xcf => lua.push_number(self.unsigned(lua, tag - 0xcc)? as i64 as f64),
            0xd0..=0xd3 => {
                let unused = 64 - (8 << (tag - 0xd0));
                lua.push_number(((self.unsigned(lua, tag - 0xd0)? << unused) as i64 >> unused) as f64);
            }
            0xa0..=0xbf | 0xd9..=0xdb => lua.push_string(self.take(lua, length)?),
            0x90..=0x9f | 0xdc | 0xdd => {
                lua.push_table(length.min(64) as usize, 0);
                for position in 1..=length {
                    self.push_value(lua)?;
                    lua.set_element(-2, position as i32);
                }
            }
            0x80..=0x8f | 0xde | 0xdf => {
                lua.push_table(0, 0);
                for _ in 0..length {
                    self.push_value(lua)?;
                    self.push_value(lua)?;
                    lua.set(-3)?;
                }
            }
            _ => return Err(Raise::located("Bad data format in input.")),
        }
        lua.check_memory(0)
    }
}
