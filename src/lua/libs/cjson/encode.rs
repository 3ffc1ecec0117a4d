//! Lua values to JSON text.

use super::{Setting, Settings};
use crate::lua::ffi::{Kind, Lua, Outcome, Raise, number};

pub fn encode(lua: &mut Lua, settings: Settings) -> Outcome {
    let mut encoder = Encoder { settings, out: Vec::with_capacity(128) };
    encoder.value(lua, 0)?;
    lua.push_string(encoder.out);
    Ok(1)
}

struct Encoder {
    settings: Settings,
    out: Vec<u8>,
}

fn refuse(kind: Kind, reason: &str) -> Raise {
    Raise::located(format!("Cannot serialise {}: {reason}", kind.name()))
}

impl Encoder {
    /// Writes the value on top of the stack, and pops it.
    fn value(&mut self, lua: &mut Lua, depth: i32) -> Result<(), Raise> {
        match lua.kind(-1) {
            Kind::Nil | Kind::Null => self.out.extend_from_slice(b"null"),
            Kind::Boolean => self.out.extend_from_slice(if lua.truthy(-1) { b"true" } else { b"false" }),
            Kind::Number => self.number(lua.check_number(-1)?)?,
            Kind::String => self.string(lua, -1)?,
            Kind::Table => self.table(lua, depth + 1)?,
            kind => return Err(refuse(kind, "type not supported")),
        }
        lua.pop(1);
        lua.check_memory(self.out.len())
    }

    fn number(&mut self, value: f64) -> Result<(), Raise> {
        match self.settings.get(Setting::EncodeInvalidNumbers) {
            0 if !value.is_finite() => return Err(refuse(Kind::Number, "must not be NaN or Inf")),
            1 if value.is_nan() => self.out.extend_from_slice(b"nan"),
            2 if !value.is_finite() => self.out.extend_from_slice(b"null"),
            _ => number::write_general(&mut self.out, value, self.settings.get(Setting::NumberPrecision) as u8),
        }
        Ok(())
    }

    fn string(&mut self, lua: &Lua, index: i32) -> Result<(), Raise> {
        let mut rest = lua.check_text(index)?;
        self.out.push(b'"');
        while let Some(plain) = rest.iter().position(|byte| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7f)) {
            self.out.extend_from_slice(&rest[..plain]);
            self.out.push(b'\\');
            match rest[plain] {
                0x08 => self.out.push(b'b'),
                0x0c => self.out.push(b'f'),
                b'\t' => self.out.push(b't'),
                b'\n' => self.out.push(b'n'),
                b'\r' => self.out.push(b'r'),
                byte @ (b'"' | b'\\' | b'/') => self.out.push(byte),
                byte => {
                    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
                    self.out.extend_from_slice(&[b'u', b'0', b'0', digit(byte >> 4), digit(byte & 15)]);
                }
            }
            rest = &rest[plain + 1..];
            lua.check_memory(self.out.len())?;
        }
        self.out.extend_from_slice(rest);
        self.out.push(b'"');
        Ok(())
    }

    fn table(&mut self, lua: &mut Lua, depth: i32) -> Result<(), Raise> {
        if depth > self.settings.get(Setting::EncodeMaxDepth) || !lua.reserve(3) {
            return Err(Raise::located(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let Some(length) = self.array_length(lua)? else { return self.object(lua, depth) };
        for position in 1..=length {
            self.out.push(if position == 1 { b'[' } else { b',' });
            lua.get_element(-1, position);
            self.value(lua, depth)?;
        }
        self.out.push(b']');
        Ok(())
    }

    /// The highest key, if all keys are positive integers and there is at least one.
    fn array_length(&self, lua: &mut Lua) -> Result<Option<i32>, Raise> {
        let (mut count, mut highest) = (0i64, 0);
        lua.push_nil();
        while lua.next(-2) {
            lua.pop(1);
            let key = lua.number(-1).filter(|_| lua.kind(-1) == Kind::Number).and_then(number::exact);
            let Some(position @ 1..) = key else {
                lua.pop(1);
                return Ok(None);
            };
            highest = highest.max(position);
            count += 1;
        }
        let [ratio, safe] = [Setting::SparseRatio, Setting::SparseSafe].map(|setting| self.settings.get(setting));
        let sparse = ratio > 0 && highest > count * i64::from(ratio) && highest > safe.into();
        if sparse && self.settings.get(Setting::SparseConvert) == 0 {
            return Err(refuse(Kind::Table, "excessively sparse array"));
        }
        Ok(i32::try_from(highest).ok().filter(|&length| length > 0 && !sparse))
    }

    fn object(&mut self, lua: &mut Lua, depth: i32) -> Result<(), Raise> {
        self.out.push(b'{');
        let start = self.out.len();
        lua.push_nil();
        while lua.next(-2) {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match lua.kind(-2) {
                Kind::String => self.string(lua, -2)?,
                Kind::Number => {
                    self.out.push(b'"');
                    self.number(lua.check_number(-2)?)?;
                    self.out.push(b'"');
                }
                kind => return Err(refuse(kind, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(lua, depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }
}
