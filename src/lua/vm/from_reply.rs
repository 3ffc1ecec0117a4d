//! A command's reply, as a Lua value. The bytes come from this server's own writer, so they are well formed.

use super::api::push_wrapped;
use crate::lua::ffi::{Lua, number};
use crate::text::parse_int;

/// Stops early at the memory limit, so the caller checks that limit before it uses the value.
pub fn push(lua: &mut Lua, mut reply: &[u8]) {
    push_next(lua, &mut reply);
}

fn push_next(lua: &mut Lua, rest: &mut &[u8]) {
    let line = take(rest, rest.iter().position(|&byte| byte == b'\r').unwrap_or(0));
    let Some((&kind, line)) = line.split_first() else { return lua.push_nil() };
    let length = || parse_int(line).and_then(|length| usize::try_from(length).ok());
    match kind {
        b':' => lua.push_number(parse_int(line).unwrap_or(0) as f64),
        b'+' => push_wrapped(lua, "ok", |lua| lua.push_string(line)),
        b'-' => push_wrapped(lua, "err", |lua| lua.push_string(line)),
        b'(' => push_wrapped(lua, "big_number", |lua| lua.push_string(line)),
        b',' => push_wrapped(lua, "double", |lua| lua.push_number(number::read_prefix(line).unwrap_or_default().0)),
        b'#' => lua.push_boolean(line == b"t"),
        b'_' => lua.push_nil(),
        _ => match length() {
            Some(length) => push_sized(lua, kind, length, rest),
            // RESP2's nulls become false, since nil would end a Lua array.
            None => lua.push_boolean(false),
        },
    }
}

fn push_sized(lua: &mut Lua, kind: u8, length: usize, rest: &mut &[u8]) {
    match kind {
        b'$' => lua.push_string(take(rest, length)),
        b'=' => push_wrapped(lua, "verbatim_string", |lua| {
            let (format, text) = take(rest, length).split_at_checked("txt:".len()).unwrap_or((b"txt:", b""));
            push_wrapped(lua, "string", |lua| lua.push_string(text));
            lua.push_string(&format[..3]);
            lua.set_field(-2, "format");
        }),
        b'%' | b'~' => push_wrapped(lua, if kind == b'%' { "map" } else { "set" }, |lua| {
            lua.push_table(0, 0);
            for _ in 0..length {
                if lua.check_memory(0).is_err() {
                    break;
                }
                push_next(lua, rest);
                if kind == b'%' {
                    push_next(lua, rest)
                } else {
                    lua.push_boolean(true)
                }
                if lua.set(-3).is_err() {
                    lua.pop(2);
                }
            }
        }),
        _ => {
            lua.push_table(length, 0);
            for position in (1..).take(length) {
                if lua.check_memory(0).is_err() {
                    break;
                }
                push_next(lua, rest);
                lua.set_element(-2, position);
            }
        }
    }
}

/// Consumes `length` bytes and the line end after them.
fn take<'a>(rest: &mut &'a [u8], length: usize) -> &'a [u8] {
    let (taken, after) = rest.split_at(length.min(rest.len()));
    *rest = after.get(2..).unwrap_or_default();
    taken
}
