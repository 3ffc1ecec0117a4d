//! Removes a stream's oldest entries.

use super::{Block, Id, Stream};
use crate::memory::lazy_free;
use crate::store::Collection;

#[derive(Clone, Copy)]
pub enum Threshold {
    MaxLen(usize),
    MinId(Id),
}

/// What removing an entry does about the groups that have it pending, or have not read it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum References {
    #[default]
    Keep,
    Delete,
    /// Such an entry stays.
    Respect,
}

#[derive(Clone, Copy)]
pub struct Trim {
    pub threshold: Threshold,
    /// Under `References::Keep`, only whole blocks go.
    pub is_approximate: bool,
    /// No block is begun that would take the number of removed entries beyond this.
    pub limit: usize,
    pub references: References,
}

#[derive(Default)]
pub struct Trimmed {
    /// How many entries have gone from the start.
    pub oldest: usize,
    /// Those that have gone from behind an entry that had to stay.
    pub others: Vec<Id>,
    /// The entries that groups, by their places, no longer have pending.
    pub acknowledged: Vec<(usize, Id)>,
}

impl Trimmed {
    pub fn count(&self) -> usize {
        self.oldest + self.others.len()
    }
}

impl Threshold {
    /// Whether `count` entries up to `last_id` are beyond it, in a stream of `len`.
    #[inline]
    fn lets_go(self, len: usize, count: usize, last_id: impl FnOnce() -> Id) -> bool {
        match self {
            Self::MaxLen(most) => len - count >= most,
            Self::MinId(least) => last_id() < least,
        }
    }
}

fn last_id_of((base, block): &(Id, Block)) -> Id {
    block.last_written_id(*base)
}

impl Stream {
    #[inline]
    pub fn trim(&mut self, trim: Trim) -> Trimmed {
        let mut trimmed = Trimmed::default();
        if self.len() == 0 || !trim.threshold.lets_go(self.len(), 1, || self.first_id()) {
            return trimmed;
        }
        if trim.references == References::Keep {
            trimmed.oldest = self.trim_blocks(trim);
        }
        if trim.references != References::Keep || !trim.is_approximate {
            self.trim_entries(trim, &mut trimmed);
        }
        trimmed
    }

    fn trim_blocks(&mut self, Trim { threshold, limit, .. }: Trim) -> usize {
        let (body, mut removed) = (self.0.make_mut(), 0);
        let len = body.len;
        let mut goes = |blocks: &[(Id, Block)]| {
            let count = removed + blocks.iter().map(|(_, block)| block.len()).sum::<usize>();
            let goes = count <= limit && threshold.lets_go(len, count, || blocks.last().map_or(Id::MAX, last_id_of));
            removed = if goes { count } else { removed };
            goes
        };
        // Most calls remove a block at most, and need not add a whole leaf up to find that out.
        let mut singly = 2;
        while let Some(first) = body.blocks.first().filter(|first| goes(std::slice::from_ref(first))) {
            body.blocks.remove(first.0);
            singly -= 1;
            if singly == 0
                && let leaves = body.blocks.split_off_leaves(|leaf| goes(leaf))
                && leaves.len() > 0
            {
                lazy_free::dispose(leaves);
            }
        }
        body.len -= removed;
        removed
    }

    fn trim_entries(&mut self, trim: Trim, trimmed: &mut Trimmed) {
        let (mut next, mut has_kept, mut counted_base) = (Some(Id::MIN), false, None);
        while let Some(id) = next.and_then(|next| Some(self.from(next).next()?.id))
            && trim.threshold.lets_go(self.len(), 1, || id)
        {
            if let Some((base, block)) = self.0.blocks.down_from(id).next()
                && counted_base.replace(*base) != Some(*base)
                && trimmed.count() + block.len() > trim.limit
            {
                return;
            }
            next = id.next();
            match trim.references {
                // Nothing after an entry that some group has not read can go either.
                References::Respect if self.groups().iter().any(|group| group.last_id < id) => return,
                References::Respect if self.is_referred_to(id) => {
                    has_kept = true;
                    continue;
                }
                References::Delete => self.forget_references(id, &mut trimmed.acknowledged),
                References::Keep | References::Respect => {}
            }
            if has_kept {
                self.delete(id);
                trimmed.others.push(id);
            } else {
                self.0.make_mut().delete(id);
                trimmed.oldest += 1;
            }
        }
    }

    /// Whether some group has the entry pending, or has not read it.
    pub fn is_referred_to(&self, id: Id) -> bool {
        self.groups().iter().any(|group| group.last_id < id || group.pending().get(id).is_some())
    }

    /// Has every group acknowledge the entry, and notes those that had it pending.
    pub fn forget_references(&mut self, id: Id, acknowledged: &mut Vec<(usize, Id)>) {
        let groups = self.groups_mut().iter_mut().enumerate();
        acknowledged.extend(groups.filter_map(|(place, group)| group.acknowledge(id).then_some((place, id))));
    }
}
