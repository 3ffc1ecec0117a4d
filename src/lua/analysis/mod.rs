//! Proves that a script can reach only the keys it declared, so that it need hold only their shards.
//!
//! A pass over the source gives each expression an abstract value, and gathers in [`Facts`] all that each variable,
//! parameter, result and table field is ever given. Passes repeat until one learns nothing new. The proof stands if
//!
//! - `redis` and `redis.call` never get to code that is not followed;
//! - `_G` and the functions that compile code are never mentioned;
//! - every call names its command with a known text and has a declared key wherever the command takes a key.
//!
//! The sandbox keeps globals and libraries from changing, so a free name means what it always means. Failing to find
//! a proof is always safe: the script then holds every shard.

mod calls;
mod facts;
mod lexer;
mod parser;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

use facts::Facts;
use lexer::Token;
use parser::Parser;

/// Longer sources are not examined, which bounds the time that routing takes.
const MAX_SOURCE_BYTES: usize = 32 * 1024;
/// A key gets through about one helper function with each pass.
const MAX_PASSES: usize = 12;

/// Every `step`th argument from `first` to `last`, which counts from the end if negative. The command's name is
/// argument zero.
pub struct KeyRange {
    pub first: usize,
    pub last: isize,
    pub step: usize,
}

pub struct CommandKeys {
    pub ranges: Vec<KeyRange>,
    /// It can fill a key that a blocked client waits on.
    pub may_push: bool,
}

/// Finds a command's keys, given its name and, for the sake of subcommands, its first argument if that is literal.
/// `None` is for a command that can reach more than positions tell.
pub type KeyRanges<'a> = &'a dyn Fn(&[u8], Option<&[u8]>) -> Option<CommandKeys>;

/// What has been proven of a script, from the most to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Proof {
    KeepsToKeysAndNeverPushes,
    KeepsToKeys,
    Nothing,
}

/// What can be proven of a script for EVAL.
pub fn examine_script(source: &[u8], commands: KeyRanges) -> Proof {
    bounded_tokens(source)
        .map_or(Proof::Nothing, |tokens| prove(|facts| Parser::new(&tokens, commands, facts).script()))
}

fn prove<'a>(pass: impl Fn(&mut Facts<'a>) -> Option<()>) -> Proof {
    let mut facts = Facts::default();
    for _ in 0..MAX_PASSES {
        match pass(&mut facts) {
            None => break,
            Some(()) if std::mem::take(&mut facts.have_grown) => {}
            Some(()) if facts.may_push => return Proof::KeepsToKeys,
            Some(()) => return Proof::KeepsToKeysAndNeverPushes,
        }
    }
    Proof::Nothing
}

/// The verdicts on the functions of a library, each taken to get the declared keys as its first parameter.
pub struct Library {
    /// The lines from a function's keyword to its opening parenthesis, one of which Lua records for it.
    functions: Vec<(RangeInclusive<u32>, Proof)>,
}

impl Library {
    pub fn new(source: &[u8], commands: KeyRanges) -> Library {
        let tokens = bounded_tokens(source).unwrap_or_default();
        let starts = (0..tokens.len()).filter(|&start| tokens[start].0 == Token::Symbol("function"));
        let functions = starts.map(|start| {
            let opening = tokens[start..].iter().find(|(token, _)| *token == Token::Symbol("("));
            let lines = tokens[start].1..=opening.map_or(u32::MAX, |&(_, line)| line);
            (lines, prove(|facts| Parser::new(&tokens[start + 1..], commands, facts).callback()))
        });
        Library { functions: functions.collect() }
    }

    /// What holds for every function that may be the one defined on `line`.
    ///
    /// That function must have no upvalues: then nothing else in the library runs with it, and nothing is left over
    /// from an earlier call.
    pub fn proof_for(&self, line: u32) -> Proof {
        let candidates = self.functions.iter().filter(|(lines, _)| lines.contains(&line));
        candidates.map(|&(_, proof)| proof).max().unwrap_or(Proof::Nothing)
    }
}

fn bounded_tokens(source: &[u8]) -> Option<Vec<(Token<'_>, u32)>> {
    if source.len() <= MAX_SOURCE_BYTES { lexer::tokens(source) } else { None }
}
