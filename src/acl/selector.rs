//! A set of commands with the keys, channels and databases that they may use.

use super::command_set::CommandSet;
use super::databases::{DatabaseSet, Databases};
use super::denials::Denial;
use super::rules::{Reason, SYNTAX, is_one_word};
use super::{ChannelUse, CheckedCommand, CommandNames, Uses};
use crate::config::words::Word;
use crate::resp::Args;
use crate::text::glob;

const AFTER_ALL_KEYS: Reason = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
    have any effect. Try 'resetkeys' to start with an empty list of patterns";
const AFTER_ALL_CHANNELS: Reason = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and \
    does not have any effect. Try 'resetchannels' to start with an empty list of channels";

/// A list that allows everything holds only `*`.
#[derive(Clone, PartialEq)]
pub struct Selector {
    pub commands: CommandSet,
    keys: Vec<(Word, Uses)>,
    channels: Vec<Word>,
    pub databases: DatabaseSet,
}

fn matches(pattern: &[u8], name: &[u8]) -> bool {
    pattern == b"*" || glob::matches(pattern, name, false)
}

impl Selector {
    pub fn new(all_channels: bool) -> Self {
        let channels = all_channels.then(|| b"*".to_vec()).into_iter().collect();
        Self { commands: CommandSet::new(false), keys: Vec::new(), channels, databases: DatabaseSet::All }
    }

    pub fn everything() -> Self {
        Self { commands: CommandSet::new(true), keys: vec![(b"*".to_vec(), Uses::all())], ..Self::new(true) }
    }

    pub fn apply(&mut self, names: &CommandNames, rule: &[u8]) -> Result<(), Reason> {
        match (rule, &rule.to_ascii_lowercase()[..]) {
            _ if !is_one_word(rule) => return Err(SYNTAX),
            (_, b"allkeys") => self.add_keys(b"*", Uses::all())?,
            (_, b"resetkeys") => self.keys.clear(),
            (_, b"allchannels") => self.add_channels(b"*")?,
            (_, b"resetchannels") => self.channels.clear(),
            (_, b"allcommands") => self.commands = CommandSet::new(true),
            (_, b"nocommands") => self.commands = CommandSet::new(false),
            (_, b"alldbs") => self.databases = DatabaseSet::All,
            (_, b"resetdbs") => self.databases = DatabaseSet::NONE,
            (_, [b'd', b'b', b'=', list @ ..]) => self.databases = DatabaseSet::parse(list)?,
            (_, [sign @ (b'+' | b'-'), name @ ..]) => self.commands.apply(names, *sign == b'+', name)?,
            ([b'~', pattern @ ..], _) => self.add_keys(pattern, Uses::all())?,
            (_, [b'%', b'r', b'~', ..]) => self.add_keys(&rule[3..], Uses::READ)?,
            (_, [b'%', b'w', b'~', ..]) => self.add_keys(&rule[3..], Uses::WRITE)?,
            (_, [b'%', b'r', b'w', b'~', ..] | [b'%', b'w', b'r', b'~', ..]) => {
                self.add_keys(&rule[4..], Uses::all())?
            }
            ([b'&', pattern @ ..], _) => self.add_channels(pattern)?,
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn add_keys(&mut self, pattern: &[u8], uses: Uses) -> Result<(), Reason> {
        if self.has_all_keys(Uses::all()) && pattern != b"*" {
            return Err(AFTER_ALL_KEYS);
        }
        match self.keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, known)) => *known |= uses,
            None => self.keys.push((pattern.to_vec(), uses)),
        }
        if self.has_all_keys(Uses::all()) {
            self.keys.retain(|(pattern, _)| pattern == b"*");
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), Reason> {
        if pattern == b"*" {
            self.channels.clear();
        } else if self.has_all_channels() {
            return Err(AFTER_ALL_CHANNELS);
        }
        if !self.channels.iter().any(|known| known == pattern) {
            self.channels.push(pattern.to_vec());
        }
        Ok(())
    }

    pub fn has_all_keys(&self, uses: Uses) -> bool {
        self.keys.iter().any(|(pattern, allowed)| pattern == b"*" && allowed.contains(uses))
    }

    fn has_all_channels(&self) -> bool {
        self.channels == [b"*"]
    }

    pub fn allows_everything(&self) -> bool {
        self.commands.is_everything()
            && self.has_all_keys(Uses::all())
            && self.has_all_channels()
            && self.databases == DatabaseSet::All
    }

    /// A pattern subscription has to be one of the allowed patterns, letter for letter.
    pub fn allows_channel(&self, usage: ChannelUse, name: &[u8]) -> bool {
        let allows =
            |pattern: &Word| if usage == ChannelUse::Pattern { pattern == name } else { matches(pattern, name) };
        self.has_all_channels() || self.channels.iter().any(allows)
    }

    pub fn check(&self, command: &impl CheckedCommand, args: Args<'_>, databases: Databases) -> Result<(), Denial> {
        self.databases.check(command, args, databases)?;
        if !self.commands.allows(command, args) && !command.is_always_allowed() {
            return Err(Denial::Command);
        }
        if !self.has_all_keys(Uses::all()) {
            for (word, uses) in command.key_uses(args) {
                if !self.keys.iter().any(|(pattern, allowed)| allowed.contains(uses) && matches(pattern, &args[word])) {
                    return Err(Denial::Key(word));
                }
            }
        }
        let denied = command.channel_uses(args).find(|&(word, usage)| !self.allows_channel(usage, &args[word]));
        denied.map_or(Ok(()), |(word, _)| Err(Denial::Channel(word)))
    }

    pub fn describe_keys(&self) -> Vec<Word> {
        let prefix = |uses: Uses| match uses {
            Uses::READ => "%R~",
            Uses::WRITE => "%W~",
            _ => "~",
        };
        self.keys.iter().map(|(pattern, uses)| [prefix(*uses).as_bytes(), pattern].concat()).collect()
    }

    pub fn describe_channels(&self) -> Vec<Word> {
        self.channels.iter().map(|pattern| [b"&", &pattern[..]].concat()).collect()
    }

    /// The words mean the same under either `acl-pubsub-default`.
    pub fn describe(&self) -> Vec<Word> {
        let reset = if self.has_all_channels() { Vec::new() } else { vec![b"resetchannels".to_vec()] };
        let databases = match self.databases {
            DatabaseSet::All => Vec::new(),
            DatabaseSet::Only(_) => vec![self.databases.describe().unwrap_or(b"resetdbs".to_vec())],
        };
        [self.describe_keys(), reset, self.describe_channels(), databases, self.commands.describe()].concat()
    }
}
