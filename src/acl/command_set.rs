//! The commands that a selector allows, and the rules that led to them.

use super::absent::is_absent;
use super::rules::{Reason, SYNTAX};
use super::{Categories, CheckedCommand, CommandName, CommandNames};
use crate::config::words::Word;
use crate::resp::Args;

pub const UNKNOWN: Reason = "Unknown command or category name in ACL";

/// The category of this name, in any letter case.
pub fn category(name: &[u8]) -> Option<Categories> {
    Categories::from_name(&str::from_utf8(name).ok()?.to_ascii_uppercase())
}

#[derive(Clone, PartialEq)]
pub struct CommandSet {
    /// Whether the rules start from `+@all` or `-@all`.
    from_all: bool,
    /// The rules since, with their signs, but for those that a later one has replaced.
    rules: Vec<Word>,
    /// By row id. Empty until there is a rule.
    allowed: Vec<bool>,
    /// Rows that are allowed only with a certain first argument.
    first_arguments: Vec<(usize, Word)>,
}

impl CommandSet {
    pub fn new(from_all: bool) -> Self {
        Self { from_all, rules: Vec::new(), allowed: Vec::new(), first_arguments: Vec::new() }
    }

    pub fn is_everything(&self) -> bool {
        self.from_all && !self.allowed.contains(&false)
    }

    #[inline]
    pub fn allows(&self, command: &impl CheckedCommand, args: Args<'_>) -> bool {
        let id = command.id();
        let is_first = |wanted: &Word| args.get(1).is_some_and(|word| word.eq_ignore_ascii_case(wanted));
        self.allowed.get(id).copied().unwrap_or(self.from_all)
            || self.first_arguments.iter().any(|(row, wanted)| *row == id && is_first(wanted))
    }

    /// `name` is in lower case: `@category`, `command`, `command|subcommand` or `command|first-argument`.
    pub fn apply(&mut self, names: &CommandNames, allow: bool, name: &[u8]) -> Result<(), Reason> {
        let is_within = |other: &[u8]| matches!(other.strip_prefix(name), Some([] | [b'|', ..]));
        if name == b"@all" {
            *self = Self::new(allow);
            return Ok(());
        }
        self.allowed.resize(names.0.len(), self.from_all);
        if let Some(category) = name.strip_prefix(b"@").and_then(category) {
            self.set(names, allow, |row| row.categories.contains(category));
        } else if names.find(name).is_some() {
            self.set(names, allow, |row| is_within(row.name.as_bytes()));
        } else if !is_absent(name) {
            self.allow_first_argument(
                names,
                name.split_at(memchr::memrchr(b'|', name).filter(|_| allow).ok_or(UNKNOWN)?),
            )?;
        }
        self.rules.retain(|rule| !is_within(&rule[1..]));
        self.rules.push([if allow { b"+" } else { b"-" }, name].concat());
        Ok(())
    }

    fn set(&mut self, names: &CommandNames, allow: bool, is_meant: impl Fn(&CommandName) -> bool) {
        for (id, _) in names.0.iter().enumerate().filter(|(_, row)| is_meant(row)) {
            self.allowed[id] = allow;
            self.first_arguments.retain(|(other, _)| *other != id);
        }
    }

    fn allow_first_argument(
        &mut self,
        names: &CommandNames,
        (name, bar_and_word): (&[u8], &[u8]),
    ) -> Result<(), Reason> {
        let ((id, row), word) = (names.find(name).ok_or(UNKNOWN)?, &bar_and_word[1..]);
        match row {
            _ if row.name.contains('|') => Err("Allowing first-arg of a subcommand is not supported"),
            _ if word.is_empty() => Err(SYNTAX),
            _ if row.has_subcommands => Err(UNKNOWN),
            _ => {
                let entry = (id, word.to_vec());
                self.first_arguments.retain(|other| *other != entry);
                self.first_arguments.push(entry);
                Ok(())
            }
        }
    }

    pub fn describe(&self) -> Vec<Word> {
        [if self.from_all { b"+@all" } else { b"-@all" }.to_vec()].into_iter().chain(self.rules.clone()).collect()
    }
}
