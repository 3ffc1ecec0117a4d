//! `bit`: operations on 32-bit integers, with the interface of LuaBitOp.

use crate::lua::ffi::{Lua, Outcome, Raise};

pub fn open(lua: &mut Lua) {
    lua.push_table(0, 12);
    lua.set_natives(&[
        ("tobit", |lua| give(lua, bits(lua, 1)?)),
        ("bnot", |lua| give(lua, !bits(lua, 1)?)),
        ("bswap", |lua| give(lua, bits(lua, 1)?.swap_bytes())),
        ("band", |lua| fold(lua, |a, b| a & b)),
        ("bor", |lua| fold(lua, |a, b| a | b)),
        ("bxor", |lua| fold(lua, |a, b| a ^ b)),
        ("lshift", |lua| shift(lua, u32::wrapping_shl)),
        ("rshift", |lua| shift(lua, u32::wrapping_shr)),
        ("arshift", |lua| shift(lua, |value, by| (value as i32).wrapping_shr(by) as u32)),
        ("rol", |lua| shift(lua, u32::rotate_left)),
        ("ror", |lua| shift(lua, u32::rotate_right)),
        ("tohex", to_hex),
    ]);
}

/// An argument rounded to an integer, modulo 2^32. The sum leaves that integer in the low bits of the mantissa.
fn bits(lua: &Lua, argument: i32) -> Result<u32, Raise> {
    Ok((lua.check_number(argument)? + (3u64 << 51) as f64).to_bits() as u32)
}

fn give(lua: &Lua, value: u32) -> Outcome {
    lua.push_number((value as i32).into());
    Ok(1)
}

fn fold(lua: &Lua, operation: fn(u32, u32) -> u32) -> Outcome {
    let mut value = bits(lua, 1)?;
    for argument in (2..=lua.top()).rev() {
        value = operation(value, bits(lua, argument)?);
    }
    give(lua, value)
}

fn shift(lua: &Lua, operation: fn(u32, u32) -> u32) -> Outcome {
    give(lua, operation(bits(lua, 1)?, bits(lua, 2)?))
}

/// A negative digit count asks for upper case.
fn to_hex(lua: &mut Lua) -> Outcome {
    let value = bits(lua, 1)?;
    let digits = if lua.top() < 2 { 8 } else { bits(lua, 2)? as i32 };
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.push_string(&text[8 - digits.unsigned_abs().min(8) as usize..]);
    Ok(1)
}
