//! Proves that a script can reach only the keys it declared, so that it need hold only their shards.
//!
//! One pass over the source gives each expression an abstract [`Value`]. The proof stands if
//!
//! - `KEYS`, `redis` and `redis.call` are only indexed, called or given a local name, so no unseen code gets them;
//! - nothing assigns to `KEYS[...]`, or to a local that names one of those values or a declared key;
//! - `_G` and the functions that compile code are never mentioned;
//! - every call names its command literally and has a declared key wherever the command takes a key.
//!
//! The sandbox keeps globals and libraries from changing, so a free name means what it always means. Failing to find
//! a proof is always safe: the script then holds every shard.

mod lexer;
mod parser;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

use lexer::Token;
use parser::Parser;

/// Longer sources are not examined, which bounds the time that routing takes.
const MAX_SOURCE_BYTES: usize = 32 * 1024;

/// Every `step`th argument from `first` to `last`, which counts from the end if negative. The command's name is
/// argument zero.
pub struct KeyRange {
    pub first: usize,
    pub last: isize,
    pub step: usize,
}

/// Finds a command's keys, given its name and, for the sake of subcommands, its first argument if that is literal.
/// `None` is for a command that can reach more than positions tell.
pub type KeyRanges<'a> = &'a dyn Fn(&[u8], Option<&[u8]>) -> Option<Vec<KeyRange>>;

/// What is known about an expression.
#[derive(Clone, Copy, PartialEq, Debug)]
enum Value<'a> {
    Other,
    Text(&'a [u8]),
    /// An element of `KEYS`: a declared key, or nil.
    Key,
    /// `KEYS` itself.
    Keys,
    /// `redis` or `server`.
    Api,
    /// `redis.call` or `redis.pcall`.
    Call,
    /// `pairs` or `ipairs`.
    Iterate,
    Unpack,
    /// Any number of unknown values: a call's results, or `...`.
    Several,
    /// The results of `unpack(KEYS)`.
    SeveralKeys,
    /// The results of `ipairs(KEYS)`, the second of which is `KEYS`.
    KeyIterator,
}

/// Whether a script for EVAL keeps to its declared keys.
pub fn script_keeps_to_keys(source: &[u8], commands: KeyRanges) -> bool {
    let proof = || Parser::new(&bounded_tokens(source)?, commands).script();
    proof().is_some()
}

/// The verdicts on the functions of a library, each taken to get the declared keys as its first parameter.
pub struct Library {
    /// The lines from a function's keyword to its opening parenthesis, one of which Lua records for it.
    functions: Vec<(RangeInclusive<u32>, bool)>,
}

impl Library {
    pub fn new(source: &[u8], commands: KeyRanges) -> Library {
        let tokens = bounded_tokens(source).unwrap_or_default();
        let starts = (0..tokens.len()).filter(|&start| tokens[start].0 == Token::Symbol("function"));
        let functions = starts.map(|start| {
            let opening = tokens[start..].iter().find(|(token, _)| *token == Token::Symbol("("));
            let lines = tokens[start].1..=opening.map_or(u32::MAX, |&(_, line)| line);
            (lines, Parser::new(&tokens[start + 1..], commands).callback().is_some())
        });
        Library { functions: functions.collect() }
    }

    /// Whether every function that may be the one defined on `line` keeps to its declared keys.
    ///
    /// That function must have no upvalues: then nothing else in the library runs with it, and nothing is left over
    /// from an earlier call.
    pub fn function_keeps_to_keys(&self, line: u32) -> bool {
        let candidates = self.functions.iter().filter(|(lines, _)| lines.contains(&line));
        candidates.map(|&(_, keeps_to_keys)| keeps_to_keys).reduce(|a, b| a && b).unwrap_or(false)
    }
}

fn bounded_tokens(source: &[u8]) -> Option<Vec<(Token<'_>, u32)>> {
    if source.len() <= MAX_SOURCE_BYTES { lexer::tokens(source) } else { None }
}

/// Whether `redis.call` with these arguments reaches declared keys only. Only the last can stand for several.
fn call_keeps_to_keys(arguments: &[Value], commands: KeyRanges) -> bool {
    let text = |position| match arguments.get(position) {
        Some(&Value::Text(text)) => Some(text),
        _ => None,
    };
    let ranges = text(0).and_then(|name| commands(name, text(1)));
    ranges.is_some_and(|ranges| ranges.into_iter().all(|range| holds_declared_keys(arguments, range)))
}

fn holds_declared_keys(arguments: &[Value], KeyRange { first, last, step }: KeyRange) -> bool {
    let tail = arguments.len() - 1;
    let open_ended = matches!(arguments[tail], Value::Several | Value::SeveralKeys);
    let last = match usize::try_from(last) {
        Ok(last) => last,
        Err(_) if open_ended => usize::MAX,
        Err(_) => arguments.len().saturating_add_signed(last),
    };
    if arguments[tail] == Value::Several && last >= tail {
        return false;
    }
    (first..=last.min(tail))
        .step_by(step)
        .all(|position| matches!(arguments[position], Value::Key | Value::SeveralKeys))
}
