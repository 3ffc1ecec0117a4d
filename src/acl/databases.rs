//! The databases that a selector allows.

use super::denials::Denial;
use super::rules::{Reason, SYNTAX};
use super::{CheckedCommand, DatabaseUse};
use crate::config::words::Word;
use crate::resp::Args;
use std::collections::BTreeSet;
use std::num::IntErrorKind;

const OUT_OF_RANGE: Reason = "The provided database ID is out of range";

/// The databases as a request finds them.
#[derive(Clone, Copy)]
pub struct Databases {
    pub selected: usize,
    /// How many the server has.
    pub count: usize,
}

#[derive(Clone, PartialEq)]
pub enum DatabaseSet {
    All,
    /// It may have numbers that this server has no database for.
    Only(BTreeSet<usize>),
}

fn parse_number(text: &str) -> Result<usize, Reason> {
    let number = text.parse::<i32>().map_err(|error| match error.kind() {
        IntErrorKind::PosOverflow | IntErrorKind::NegOverflow => OUT_OF_RANGE,
        _ => SYNTAX,
    })?;
    usize::try_from(number).map_err(|_| OUT_OF_RANGE)
}

impl DatabaseSet {
    pub const NONE: Self = Self::Only(BTreeSet::new());

    /// Reads numbers that are separated by commas.
    pub fn parse(list: &[u8]) -> Result<Self, Reason> {
        let list = str::from_utf8(list).map_err(|_| SYNTAX)?;
        list.split(',').map(parse_number).collect::<Result<_, _>>().map(Self::Only)
    }

    #[inline]
    pub fn check(&self, command: &impl CheckedCommand, args: Args<'_>, databases: Databases) -> Result<(), Denial> {
        let Self::Only(allowed) = self else { return Ok(()) };
        let number = |word: usize| usize::try_from(args.int(word).ok()?).ok().filter(|&db| db < databases.count);
        // A request that names a database which does not exist fails anyway, and with a more helpful error.
        if command.database_words(args).all(|word| number(word).is_some()) {
            let is_denied = |&word: &usize| number(word).is_some_and(|db| !allowed.contains(&db));
            command.database_words(args).find(is_denied).map_or(Ok(()), |word| Err(Denial::Database(word)))?;
        }
        let is_allowed = match command.database_use() {
            DatabaseUse::None => true,
            DatabaseUse::Selected => allowed.contains(&databases.selected),
            DatabaseUse::All => allowed.range(..databases.count).count() == databases.count,
        };
        if is_allowed { Ok(()) } else { Err(Denial::Database(0)) }
    }

    /// The rule that allows these databases; there is none for the empty set.
    pub fn describe(&self) -> Option<Word> {
        match self {
            Self::All => Some(b"alldbs".to_vec()),
            Self::Only(allowed) if allowed.is_empty() => None,
            Self::Only(allowed) => {
                let numbers: Vec<_> = allowed.iter().map(usize::to_string).collect();
                Some(format!("db={}", numbers.join(",")).into())
            }
        }
    }
}
