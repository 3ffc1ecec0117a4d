//! The rows as ACL rules see them.

use super::{Command, Flags, KeyFlags};
use crate::acl::{ChannelUse, CheckedCommand, Uses};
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
}
