//! JSON text to Lua values.

use super::{Setting, Settings};
use crate::lua::ffi::{Lua, Outcome, Raise, number};

pub fn decode(lua: &mut Lua, settings: Settings) -> Outcome {
    let text = lua.check_text(1)?;
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err(Raise::located("JSON parser does not support UTF-16 or UTF-32"));
    }
    let text = text[..memchr::memchr(0, text).unwrap_or(text.len())].to_vec();
    let mut decoder = Decoder { settings, text: &text, offset: 0, token_start: 0, string: Vec::new() };
    let token = decoder.token();
    decoder.push_value(lua, token, 0)?;
    match decoder.token() {
        Token::End => Ok(1),
        token => Err(decoder.expected("the end", token)),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Punctuation(u8),
    /// Its bytes are in [`Decoder::string`].
    String,
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    settings: Settings,
    text: &'a [u8],
    offset: usize,
    /// Where the last token, or the fault in it, begins.
    token_start: usize,
    string: Vec<u8>,
}

impl Decoder<'_> {
    fn push_value(&mut self, lua: &mut Lua, token: Token, depth: i32) -> Result<(), Raise> {
        match token {
            Token::String => lua.push_string(&self.string),
            Token::Number(value) => lua.push_number(value),
            Token::Boolean(value) => lua.push_boolean(value),
            Token::Null => lua.push_null(),
            Token::Punctuation(opening @ (b'[' | b'{')) => self.push_table(lua, opening == b'[', depth + 1)?,
            _ => return Err(self.expected("value", token)),
        }
        lua.check_memory(0)
    }

    fn push_table(&mut self, lua: &mut Lua, is_array: bool, depth: i32) -> Result<(), Raise> {
        if depth > self.settings.get(Setting::DecodeMaxDepth) || !lua.reserve(3) {
            let offset = self.offset;
            return Err(Raise::located(format!(
                "Found too many nested data structures ({depth}) at character {offset}"
            )));
        }
        let (closing, separator) = if is_array { (b']', "comma or array end") } else { (b'}', "comma or object end") };
        lua.push_table(0, 0);
        let mut token = self.token();
        if token == Token::Punctuation(closing) {
            return Ok(());
        }
        for position in 1.. {
            if is_array {
                self.push_value(lua, token, depth)?;
                lua.set_element(-2, position);
            } else {
                self.set_member(lua, token, depth)?;
            }
            token = match self.token() {
                Token::Punctuation(b',') => self.token(),
                token if token == Token::Punctuation(closing) => break,
                token => return Err(self.expected(separator, token)),
            };
        }
        Ok(())
    }

    fn set_member(&mut self, lua: &mut Lua, key: Token, depth: i32) -> Result<(), Raise> {
        if key != Token::String {
            return Err(self.expected("object key string", key));
        }
        lua.push_string(&self.string);
        let value = match self.token() {
            Token::Punctuation(b':') => self.token(),
            token => return Err(self.expected("colon", token)),
        };
        self.push_value(lua, value, depth)?;
        lua.set(-3)
    }

    fn expected(&self, what: &str, found: Token) -> Raise {
        let found = match found {
            Token::Punctuation(b'{') => "T_OBJ_BEGIN",
            Token::Punctuation(b'}') => "T_OBJ_END",
            Token::Punctuation(b'[') => "T_ARR_BEGIN",
            Token::Punctuation(b']') => "T_ARR_END",
            Token::Punctuation(b':') => "T_COLON",
            Token::Punctuation(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(fault) => fault,
        };
        Raise::located(format!("Expected {what} but found {found} at character {}", self.token_start + 1))
    }

    fn token(&mut self) -> Token {
        self.offset += self.text[self.offset..].iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_start = self.offset;
        let rest = &self.text[self.offset..];
        let lenient = self.settings.get(Setting::DecodeInvalidNumbers) == 1;
        let (token, length) = match rest {
            [] => (Token::End, 0),
            &[byte @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Punctuation(byte), 1),
            [b'"', ..] => return self.read_string().map_or_else(Token::Invalid, |()| Token::String),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            [b'-' | b'0'..=b'9', ..] if !lenient && is_extended_number(rest) => (Token::Invalid("invalid number"), 0),
            [first, ..] if *first == b'-' || first.is_ascii_digit() || lenient && is_extended_number(rest) => {
                number::read_prefix(rest)
                    .map_or((Token::Invalid("invalid number"), 0), |(value, length)| (Token::Number(value), length))
            }
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.offset += length;
        token
    }

    fn read_string(&mut self) -> Result<(), &'static str> {
        self.string.clear();
        let mut at = self.offset + 1;
        loop {
            let plain = memchr::memchr2(b'"', b'\\', &self.text[at..]).unwrap_or(self.text.len() - at);
            self.string.extend_from_slice(&self.text[at..at + plain]);
            at += plain;
            let escape = match &self.text[at..] {
                [] => Err("unexpected end of string"),
                [b'"', ..] => break,
                escape => unescape(escape),
            };
            let (character, length) = escape.inspect_err(|_| self.token_start = at)?;
            self.string.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            at += length;
        }
        self.offset = at + 1;
        Ok(())
    }
}

/// The character that the escape at the start of `text` stands for, and the escape's length.
fn unescape(text: &[u8]) -> Result<(char, usize), &'static str> {
    let character = match text.get(1) {
        Some(&byte @ (b'"' | b'\\' | b'/')) => char::from(byte),
        Some(b'b') => '\x08',
        Some(b'f') => '\x0c',
        Some(b't') => '\t',
        Some(b'n') => '\n',
        Some(b'r') => '\r',
        Some(b'u') => {
            let unit = |at: usize| {
                let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
                digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
            };
            let character = char::decode_utf16([0, 6].into_iter().map_while(unit)).next().and_then(Result::ok);
            return character
                .map(|character| (character, 6 * character.len_utf16()))
                .ok_or("invalid unicode escape code");
        }
        _ => return Err("invalid escape code"),
    };
    Ok((character, 2))
}

/// Whether `text` starts like a number that C reads and JSON forbids: `+1`, `01`, `0x1`, infinity or NaN.
fn is_extended_number(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        [b'+', ..] | [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
        word => {
            word.get(..3).is_some_and(|word| word.eq_ignore_ascii_case(b"inf") || word.eq_ignore_ascii_case(b"nan"))
        }
    }
}
