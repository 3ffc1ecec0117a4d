//! Moves a group along its stream, and says how far behind it is.
//!
//! A group counts the entries that were added up to its last id. Entries that are deleted ahead of it make that count
//! unknown, until it reaches a place whose count is known again: the first entry or the last.

use super::{Entry, Group, History, Id, Pending, Stream};
use crate::store::Collection;

/// What is needed of a stream to count its entries.
#[derive(Clone, Copy)]
struct Extent {
    len: u64,
    first_id: Id,
    history: History,
}

impl Extent {
    #[inline]
    fn of(stream: &Stream) -> Self {
        Self { len: stream.len() as u64, first_id: stream.first_id(), history: stream.history() }
    }

    #[inline]
    fn has_gaps_from(self, id: Id) -> bool {
        self.len > 0 && self.history.max_deleted_id != Id::MIN && self.history.max_deleted_id >= id
    }

    /// How many entries had been added up to `id`, where that can be told from the ends.
    fn added_up_to(self, id: Id) -> Option<u64> {
        let History { last_id, max_deleted_id, entries_added } = self.history;
        if entries_added == 0 || self.len == 0 && id <= last_id {
            Some(entries_added)
        } else if id != Id::MIN && id < max_deleted_id || id > last_id {
            None
        } else if id == last_id {
            Some(entries_added)
        } else {
            let is_whole = max_deleted_id == Id::MIN || max_deleted_id < self.first_id;
            let before_first = entries_added.saturating_sub(self.len);
            (is_whole && id <= self.first_id).then_some(before_first + u64::from(id == self.first_id))
        }
    }
}

impl Stream {
    /// How many entries had been added up to `id`, where that can be told.
    pub fn added_up_to(&self, id: Id) -> Option<u64> {
        Extent::of(self).added_up_to(id)
    }

    /// How many entries the group has not been given yet, where that is known.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let extent = Extent::of(self);
        let counted = group.entries_read.filter(|_| !extent.has_gaps_from(group.last_id));
        if extent.history.entries_added == 0 {
            Some(0)
        } else {
            counted
                .or_else(|| extent.added_up_to(group.last_id))
                .map(|read| extent.history.entries_added.wrapping_sub(read) as i64)
        }
    }

    /// Shows `visit` up to `count` entries that are new to the group, makes them `pending`, and gives how many.
    #[inline]
    pub fn deliver(
        &mut self,
        group: usize,
        count: usize,
        pending: Option<Pending>,
        mut visit: impl FnMut(Entry<'_>),
    ) -> usize {
        let (extent, body) = (Extent::of(self), self.0.make_mut());
        let mut groups = std::mem::take(&mut body.groups);
        let (group, mut delivered) = (&mut groups.make_mut()[group], 0);
        for entry in group.last_id.next().into_iter().flat_map(|start| body.from(start)).take(count) {
            let is_counted = group.last_id >= extent.first_id && !extent.has_gaps_from(group.last_id);
            let counted = group.entries_read.filter(|_| is_counted).map(|read| read.wrapping_add(1));
            (group.last_id, group.entries_read) = (entry.id, counted.or_else(|| extent.added_up_to(entry.id)));
            if let Some(pending) = pending {
                group.assign(entry.id, pending);
            }
            visit(entry);
            delivered += 1;
        }
        body.groups = groups;
        delivered
    }
}
