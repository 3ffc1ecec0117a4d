//! The rows as ACL rules see them.

use super::{Command, Flags, KeyFlags};
use crate::acl::{Categories, ChannelUse, CheckedCommand, DatabaseUse, Uses};
use crate::resp::Args;

impl From<KeyFlags> for Uses {
    fn from(flags: KeyFlags) -> Self {
        let mut uses = Self::empty();
        uses.set(Self::READ, flags.contains(KeyFlags::ACCESS));
        uses.set(Self::WRITE, flags.intersects(KeyFlags::UPDATE | KeyFlags::INSERT | KeyFlags::DELETE));
        uses
    }
}

impl CheckedCommand for Command {
    #[inline]
    fn id(&self) -> usize {
        self.derived.id
    }

    fn name(&self) -> &'static str {
        self.name
    }

    fn is_always_allowed(&self) -> bool {
        self.flags.contains(Flags::NO_AUTH)
    }

    fn key_uses(&self, args: Args<'_>) -> impl Iterator<Item = (usize, Uses)> {
        let keys = self.key_words(args).filter(|(_, spec)| !spec.flags.contains(KeyFlags::NOT_KEY));
        keys.map(move |(word, spec)| (word, self.key_flags(spec, args).into()))
    }

    fn channel_uses(&self, args: Args<'_>) -> impl Iterator<Item = (usize, ChannelUse)> {
        self.channels.into_iter().flat_map(move |(topic, find)| find.words(args).map(move |word| (word, topic.into())))
    }

    fn database_words(&self, args: Args<'_>) -> impl Iterator<Item = usize> {
        let words = move |is_database: fn(Args<'_>, usize) -> bool| {
            (1..args.len()).filter(move |&word| is_database(args, word))
        };
        self.is_database.into_iter().flat_map(words)
    }

    fn database_use(&self) -> DatabaseUse {
        let has_keys = self.keys.iter().any(|spec| !spec.flags.contains(KeyFlags::NOT_KEY));
        let about_data = Categories::KEYSPACE | Categories::READ | Categories::WRITE;
        if self.flags.contains(Flags::ALL_DATABASES) {
            DatabaseUse::All
        } else if has_keys || self.is_database.is_none() && self.all_categories().intersects(about_data) {
            DatabaseUse::Selected
        } else {
            DatabaseUse::None
        }
    }
}
