//! Lua 5.1's tokens, in as much detail as the analysis needs. Invalid source gives `None` or harmless nonsense.

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Token<'a> {
    Name(&'a [u8]),
    /// A keyword, an operator or punctuation.
    Symbol(&'static str),
    /// A quoted string without escapes.
    Text(&'a [u8]),
    /// Any other string.
    OpaqueText,
    Number,
    End,
}

const KEYWORDS: [&str; 21] = [
    "and", "break", "do", "else", "elseif", "end", "false", "for", "function", "if", "in", "local", "nil", "not", "or",
    "repeat", "return", "then", "true", "until", "while",
];

/// Longer ones first.
const PUNCTUATION: [&str; 26] = [
    "...", "..", "==", "~=", "<=", ">=", "(", ")", ",", ".", "[", "]", "=", "{", "}", "+", "-", "*", "/", "%", "^",
    "#", "<", ">", ";", ":",
];

/// Every token of `source`, with the line on which it starts.
pub fn tokens(source: &[u8]) -> Option<Vec<(Token<'_>, u32)>> {
    let (mut tokens, mut rest, mut line) = (Vec::new(), source, 1);
    while !rest.is_empty() {
        let (token, length) = next(rest)?;
        tokens.extend(token.map(|token| (token, line)));
        line += line_breaks(&rest[..length]);
        rest = &rest[length..];
    }
    Some(tokens)
}

/// The token, or the blank or comment, at the start of `text`, and its length.
fn next(text: &[u8]) -> Option<(Option<Token<'_>>, usize)> {
    let run = |from: usize, accept: fn(&u8) -> bool| from + text[from..].iter().take_while(|byte| accept(byte)).count();
    let in_name = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let (token, length) = match text {
        [b' ' | b'\t'..=b'\r', ..] => return Some((None, run(0, |byte| matches!(byte, b' ' | b'\t'..=b'\r')))),
        [b'-', b'-', comment @ ..] => {
            let length = match long_bracket_level(comment) {
                Some(level) => 2 + long_bracket_length(comment, level)?,
                None => run(2, |byte| !b"\r\n".contains(byte)),
            };
            return Some((None, length));
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let mantissa = run(0, |byte| byte.is_ascii_digit() || *byte == b'.');
            let signed = matches!(text[mantissa..], [b'e' | b'E', b'+' | b'-', ..]);
            (Token::Number, run(mantissa + if signed { 2 } else { 0 }, in_name))
        }
        [first, ..] if in_name(first) => {
            let name = &text[..run(0, in_name)];
            let keyword = KEYWORDS.iter().find(|keyword| keyword.as_bytes() == name);
            (keyword.map_or(Token::Name(name), |keyword| Token::Symbol(keyword)), name.len())
        }
        &[quote @ (b'"' | b'\''), ..] => {
            let mut end = 1;
            while *text.get(end)? != quote {
                end += if text[end] == b'\\' { 2 } else { 1 };
            }
            let content = &text[1..end];
            (if content.contains(&b'\\') { Token::OpaqueText } else { Token::Text(content) }, end + 1)
        }
        _ => match long_bracket_level(text) {
            Some(level) => (Token::OpaqueText, long_bracket_length(text, level)?),
            None => {
                let symbol = PUNCTUATION.iter().find(|symbol| text.starts_with(symbol.as_bytes()))?;
                (Token::Symbol(symbol), symbol.len())
            }
        },
    };
    Some((Some(token), length))
}

/// The number of equals signs, if `text` starts with `[[`, `[=[` and so on.
fn long_bracket_level(text: &[u8]) -> Option<usize> {
    let level = text.strip_prefix(b"[")?.iter().take_while(|&&byte| byte == b'=').count();
    (text.get(level + 1) == Some(&b'[')).then_some(level)
}

fn long_bracket_length(text: &[u8], level: usize) -> Option<usize> {
    let closing = format!("]{}]", "=".repeat(level));
    Some(memchr::memmem::find(text, closing.as_bytes())? + closing.len())
}

/// Lua counts CR, LF, CRLF and LFCR as one line break each.
fn line_breaks(mut text: &[u8]) -> u32 {
    let mut count = 0;
    while let Some(at) = memchr::memchr2(b'\r', b'\n', text) {
        let paired = matches!(text[at..], [b'\r', b'\n', ..] | [b'\n', b'\r', ..]);
        text = &text[at + 1 + usize::from(paired)..];
        count += 1;
    }
    count
}
