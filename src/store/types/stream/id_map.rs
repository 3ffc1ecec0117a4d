//! A map in the order of stream ids: sorted leaves under one sorted list. The first change to a clone copies that list
//! and one leaf. No leaf is empty.

use super::Id;
use crate::memory::{Array, Mover};
use crate::store::types::extrapolate;

const LEAF_ITEMS: usize = 96;

pub type Leaf<V> = Array<(Id, V)>;

#[derive(Clone)]
pub struct IdMap<V> {
    pub(in crate::store::types) leaves: Array<Leaf<V>>,
    len: usize,
}

impl<V> Default for IdMap<V> {
    fn default() -> Self {
        Self { leaves: Array::default(), len: 0 }
    }
}

/// How far a walk over the leaves of several maps has come.
pub struct Walk {
    /// So many were done in earlier slices.
    pub done: usize,
    pub seen: usize,
}

impl<V: Clone> IdMap<V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The leaf in which `id` belongs, and the place there of the first item that is not below it.
    #[inline]
    fn locate(&self, id: Id) -> (usize, usize) {
        let leaf = match &self.leaves[..] {
            [] => return (0, 0),
            [.., last] if last[0].0 <= id => self.leaves.len() - 1,
            leaves => leaves.partition_point(|leaf| leaf[0].0 <= id).saturating_sub(1),
        };
        (leaf, self.leaves[leaf].partition_point(|(other, _)| *other < id))
    }

    #[inline]
    fn find(&self, id: Id) -> Option<(usize, usize)> {
        let (leaf, at) = self.locate(id);
        (self.leaves.get(leaf)?.get(at)?.0 == id).then_some((leaf, at))
    }

    pub fn get(&self, id: Id) -> Option<&V> {
        self.find(id).map(|(leaf, at)| &self.leaves[leaf][at].1)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut V> {
        self.find(id).map(|(leaf, at)| &mut self.leaves.make_mut()[leaf].make_mut()[at].1)
    }

    #[inline]
    pub fn first(&self) -> Option<&(Id, V)> {
        self.leaves.first()?.first()
    }

    #[inline]
    pub fn last(&self) -> Option<&(Id, V)> {
        self.leaves.last()?.last()
    }

    #[inline]
    pub fn last_mut(&mut self) -> Option<(Id, &mut V)> {
        self.leaves.make_mut().last_mut()?.make_mut().last_mut().map(|(id, value)| (*id, value))
    }

    /// The items from `id` on.
    #[inline]
    pub fn from(&self, id: Id) -> impl Iterator<Item = &(Id, V)> + Clone {
        let (leaf, at) = self.locate(id);
        let (first, rest) = self.leaves[leaf..].split_first().map_or((&[][..], &[][..]), |(a, b)| (&a[at..], b));
        first.iter().chain(rest.iter().flat_map(|leaf| leaf.iter()))
    }

    /// The items from `id` down.
    #[inline]
    pub fn down_from(&self, id: Id) -> impl Iterator<Item = &(Id, V)> {
        let (leaf, at) = self.locate(id);
        let items = self.leaves.get(leaf).map_or(&[][..], |items| &items[..]);
        let first = &items[..at + usize::from(items.get(at).is_some_and(|(other, _)| *other == id))];
        first.iter().rev().chain(self.leaves[..leaf].iter().rev().flat_map(|leaf| leaf.iter().rev()))
    }

    /// Gives the value that it replaces.
    pub fn insert(&mut self, id: Id, value: V) -> Option<V> {
        let appends = self.last().is_none_or(|(last, _)| *last < id);
        if appends {
            match self.leaves.make_mut().last_mut().filter(|leaf| leaf.len() < LEAF_ITEMS) {
                Some(leaf) => {
                    if leaf.len() == leaf.capacity() {
                        leaf.reserve_total((2 * leaf.len()).min(LEAF_ITEMS));
                    }
                    leaf.push((id, value));
                }
                None => self.leaves.push(Array::from_iter([(id, value)])),
            }
        } else {
            let (number, at) = self.locate(id);
            let leaf = &mut self.leaves.make_mut()[number];
            if leaf.get(at).is_some_and(|(other, _)| *other == id) {
                return Some(std::mem::replace(&mut leaf.make_mut()[at].1, value));
            }
            leaf.insert(at, (id, value));
            if leaf.len() > LEAF_ITEMS {
                let upper = leaf.split_off(LEAF_ITEMS / 2);
                self.leaves.insert(number + 1, upper);
            }
        }
        self.len += 1;
        None
    }

    pub fn remove(&mut self, id: Id) -> Option<V> {
        let (number, at) = self.find(id)?;
        let leaf = &mut self.leaves.make_mut()[number];
        let (_, value) = leaf.remove(at);
        if leaf.is_empty() {
            self.leaves.remove(number);
        }
        self.len -= 1;
        Some(value)
    }

    /// Takes off the first leaves, for as long as `goes` says so.
    pub fn split_off_leaves(&mut self, goes: impl FnMut(&&Leaf<V>) -> bool) -> Self {
        let count = self.leaves.iter().take_while(goes).count();
        if count == 0 {
            return Self::default();
        }
        let rest = self.leaves.split_off(count);
        let leaves = std::mem::replace(&mut self.leaves, rest);
        let len = leaves.iter().map(|leaf| leaf.len()).sum();
        self.len -= len;
        Self { leaves, len }
    }

    /// An estimate, where `held` gives what one value holds.
    pub fn heap_bytes(&self, held: impl Fn(&V) -> usize) -> usize {
        let leaf_bytes = |leaf: &Leaf<V>| leaf.heap_bytes() + extrapolate(leaf.len(), |at| held(&leaf[at].1));
        self.leaves.heap_bytes() + extrapolate(self.leaves.len(), |at| leaf_bytes(&self.leaves[at]))
    }

    /// `None` where `mover` is spent before the end.
    pub fn relocate(&mut self, mover: &mut Mover, walk: &mut Walk, held: impl Fn(&mut V, &mut Mover)) -> Option<()> {
        for leaf in self.leaves.relocate(mover).into_iter().flatten() {
            walk.seen += 1;
            if walk.seen > walk.done {
                leaf.relocate(mover).into_iter().flatten().for_each(|(_, value)| held(value, mover));
                (!mover.is_spent()).then_some(())?;
            }
        }
        Some(())
    }
}
