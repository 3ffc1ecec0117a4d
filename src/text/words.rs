//! The quoting of inline requests, which configuration files share.

pub type Word = Vec<u8>;

const UNBALANCED: &str = "unbalanced quotes";

/// Splits a line at white space. Double quotes allow escapes such as `\n` and `\xff`, single quotes only `\'`.
///
/// As in Valkey, a form feed or vertical tab is skipped before a word, but does not end one.
pub fn split(line: &[u8]) -> Result<Vec<Word>, String> {
    let mut words = Vec::new();
    let mut rest = skip_space(line);
    while !rest.is_empty() {
        let mut word = Word::new();
        while let Some(&byte) = rest.split_off_first().filter(|byte| !ends_word(byte)) {
            match byte {
                b'"' | b'\'' => take_quoted(&mut rest, byte, &mut word)?,
                _ => word.push(byte),
            }
        }
        words.push(word);
        rest = skip_space(rest);
    }
    Ok(words)
}

fn ends_word(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}

fn is_space(byte: &u8) -> bool {
    ends_word(byte) || matches!(byte, b'\x0b' | b'\x0c')
}

fn skip_space(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|byte| is_space(byte)).count()..]
}

/// Moves the text up to the closing `quote` from `rest` to `word`.
fn take_quoted(rest: &mut &[u8], quote: u8, word: &mut Word) -> Result<(), String> {
    loop {
        let (byte, length) = match (quote, *rest) {
            (_, []) => return Err(UNBALANCED.into()),
            (_, [first, after @ ..]) if *first == quote => {
                *rest = after;
                return if after.first().is_none_or(is_space) { Ok(()) } else { Err(UNBALANCED.into()) };
            }
            (b'"', [b'\\', escape @ ..]) if !escape.is_empty() => unescape(escape),
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [first, ..]) => (*first, 1),
        };
        word.push(byte);
        *rest = &rest[length..];
    }
}

/// The byte that the text after a backslash stands for, and the length of the escape with its backslash.
fn unescape(escape: &[u8]) -> (u8, usize) {
    let hex = |index: usize| char::from(*escape.get(index)?).to_digit(16);
    match (escape[0], hex(1), hex(2)) {
        (b'x', Some(high), Some(low)) => ((high * 16 + low) as u8, 4),
        (b'n', ..) => (b'\n', 2),
        (b'r', ..) => (b'\r', 2),
        (b't', ..) => (b'\t', 2),
        (b'b', ..) => (0x08, 2),
        (b'a', ..) => (0x07, 2),
        (other, ..) => (other, 2),
    }
}
