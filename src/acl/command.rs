//! What rules need to know of commands. The command table supplies it.

use crate::resp::Args;
use bitflags::bitflags;

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Uses: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

/// How a request names a channel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChannelUse {
    Name,
    Pattern,
}

/// Which databases a command uses without naming them.
#[derive(Clone, Copy)]
pub enum DatabaseUse {
    None,
    Selected,
    All,
}

/// A command as a request for it is checked.
pub trait CheckedCommand {
    /// Its place in [`CommandNames`].
    fn id(&self) -> usize;
    fn name(&self) -> &'static str;
    /// Whether every user may run it, as they may AUTH.
    fn is_always_allowed(&self) -> bool;
    /// The words of `args` that are keys, each with what the request does to it.
    fn key_uses(&self, args: Args<'_>) -> impl Iterator<Item = (usize, Uses)>;
    /// The words of `args` that are channels.
    fn channel_uses(&self, args: Args<'_>) -> impl Iterator<Item = (usize, ChannelUse)>;
    /// The words of `args` that are numbers of databases.
    fn database_words(&self, args: Args<'_>) -> impl Iterator<Item = usize>;
    fn database_use(&self) -> DatabaseUse;
}

/// A command or subcommand as a rule can name it.
pub struct CommandName {
    pub name: &'static str,
    pub categories: Categories,
    pub has_subcommands: bool,
}

/// Every command and subcommand, by id.
pub struct CommandNames(pub Vec<CommandName>);

impl CommandNames {
    /// `name` is in lower case.
    pub(super) fn find(&self, name: &[u8]) -> Option<(usize, &CommandName)> {
        self.0.iter().enumerate().find(|(_, command)| command.name.as_bytes() == name)
    }
}
