//! A script's result, as a reply. Tables are read raw, so no Lua code runs here.

use super::Failure;
use crate::lua::ffi::{Kind, Lua, number};
use crate::resp::{Error, Protocol, Reply};

/// Writes the value on top, for a script that has chosen `protocol`. A lone error is returned instead.
pub fn write(lua: &mut Lua, protocol: Protocol, reply: &mut Reply) -> Result<(), Failure> {
    if lua.kind(-1) == Kind::Table
        && let Some(error) = error_in(lua)
    {
        return Err(Failure::from_table(lua, error));
    }
    let mut writer = Writer { start: reply.mark(), reply, protocol };
    writer.value(lua).ok_or_else(|| {
        writer.reply.bytes.truncate(writer.start);
        writer.reply.bytes.shrink_to_fit();
        Error::fixed("ERR the script's reply is larger than lua-memory-limit").into()
    })
}

/// The error that the table on top stands for.
fn error_in(lua: &mut Lua) -> Option<Error> {
    lua.get_field(-1, "err");
    let error = lua.string(-1).map(|text| Error::quoting("", text, ""));
    lua.pop(1);
    error
}

struct Writer<'a> {
    reply: &'a mut Reply,
    start: usize,
    protocol: Protocol,
}

/// The fields by which a table stands for something other than an array, in order of precedence.
const SPECIAL_FIELDS: [(&str, Kind); 7] = [
    ("err", Kind::String),
    ("ok", Kind::String),
    ("double", Kind::Number),
    ("big_number", Kind::String),
    ("verbatim_string", Kind::Table),
    ("map", Kind::Table),
    ("set", Kind::Table),
];

impl Writer<'_> {
    /// Writes and pops the value on top. Fails when the reply is too large, as a few tables that share their
    /// children can make it.
    fn value(&mut self, lua: &mut Lua) -> Option<()> {
        match lua.kind(-1) {
            Kind::String => self.reply.bulk(lua.text(-1)?),
            Kind::Number => self.reply.int(number::truncate(lua.number(-1)?)),
            Kind::Boolean => self.boolean(lua.truthy(-1)),
            Kind::Table if lua.reserve(5) => self.table(lua)?,
            Kind::Table => self.reply.error(&Error::fixed("ERR reached lua stack limit")),
            _ => self.reply.null(),
        }
        lua.pop(1);
        lua.fits_limit(self.reply.mark() - self.start).then_some(())
    }

    fn boolean(&mut self, value: bool) {
        match (self.protocol, self.reply.protocol) {
            (Protocol::Resp2, _) if !value => self.reply.null(),
            (Protocol::Resp3, Protocol::Resp3) => self.reply.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
            _ => self.reply.flag(value),
        }
    }

    fn table(&mut self, lua: &mut Lua) -> Option<()> {
        for (field, kind) in SPECIAL_FIELDS {
            let written = lua.get_field(-1, field) == kind && self.special(lua, field)?;
            lua.pop(1);
            if written {
                return Some(());
            }
        }
        let mut length = 0;
        while lua.get_element(-1, length + 1) != Kind::Nil {
            lua.pop(1);
            length += 1;
        }
        lua.pop(1);
        self.reply.array(length as usize);
        (1..=length).try_for_each(|position| {
            lua.get_element(-1, position);
            self.value(lua)
        })
    }

    /// Writes what `field`, whose value is on top, stands for, if that value is well formed.
    fn special(&mut self, lua: &mut Lua, field: &str) -> Option<bool> {
        match field {
            "err" => self.reply.error(&Error::quoting("", lua.text(-1)?, "")),
            "ok" => self.reply.status(lua.text(-1)?.split(|&byte| byte == 0).next()?),
            "double" => self.reply.double(lua.number(-1)?),
            "big_number" => self.big_number(lua.text(-1)?),
            "verbatim_string" => return Some(self.verbatim(lua)),
            _ => self.entries(lua, field == "map")?,
        }
        Some(true)
    }

    fn big_number(&mut self, digits: &[u8]) {
        let digits: Vec<u8> = digits.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte }).collect();
        if self.reply.is_resp3() {
            self.reply.raw(&[b"(", &digits[..], b"\r\n"].concat())
        } else {
            self.reply.bulk(digits)
        }
    }

    fn verbatim(&mut self, lua: &mut Lua) -> bool {
        lua.get_field(-1, "format");
        lua.get_field(-2, "string");
        let written = lua.string(-2).zip(lua.string(-1)).map(|(format, text)| {
            self.reply.verbatim(text);
            if self.reply.is_resp3() {
                let label = self.reply.mark() - "txt:\r\n".len() - text.len();
                let padded = format.iter().take_while(|&&byte| byte != 0).chain(b"   ");
                self.reply.bytes[label..label + 3].iter_mut().zip(padded).for_each(|(to, from)| *to = *from);
            }
        });
        lua.pop(2);
        written.is_some()
    }

    /// The table on top as a map, or its keys as a set.
    fn entries(&mut self, lua: &mut Lua, with_values: bool) -> Option<()> {
        let mut count = 0;
        lua.push_nil();
        while lua.next(-2) {
            lua.pop(1);
            count += 1;
        }
        if with_values {
            self.reply.map(count)
        } else {
            self.reply.set(count)
        }
        lua.push_nil();
        while lua.next(-2) {
            lua.push_copy(-2);
            self.value(lua)?;
            if with_values { self.value(lua)? } else { lua.pop(1) }
        }
        Some(())
    }
}
