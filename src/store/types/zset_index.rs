//! The large form of a sorted set. Each member is stored once, with its score, in a leaf.
//!
//! ```text
//! by rank or score:  order (RankTree) --.
//!                                        >-- leaf number --> leaves (Nodes, each sorted)
//! by member:         index (Table) -----'
//! ```
//!
//! An entry of the index is a member's position and the number of its leaf, so members that change leaves are
//! pointed to anew. Leaves that hold nothing are in no order, and their numbers are used again.

use super::node::Node;
use super::nodes::Nodes;
use super::rank_tree::{Leaf, Path, RankTree};
use super::table::{Layout, NODE_LINES, NameHash, Place, Table};
use super::zset::{precedes, unpack};
use crate::memory::{Array, Mover, lazy_free};
use crate::store::value::FREE_ON_CORE_EFFORT;
use std::ops::Range;

/// About the cache lines of a leaf of short members.
const LEAF_LINES: usize = 20;
/// A cursor of `relocate` has the part that it is in above this bit.
const PART_SHIFT: u32 = 48;

#[derive(Clone)]
struct LeafNumbers;

impl Layout for LeafNumbers {
    fn position(entry: &[u8]) -> u32 {
        read_pointer(entry).0
    }
}

/// A member's position and leaf.
#[inline]
fn read_pointer(entry: &[u8]) -> (u32, usize) {
    let word = u64::from_le_bytes(entry.try_into().expect("an entry of the index has eight bytes"));
    (word as u32, (word >> 32) as usize)
}

fn pointer(hash: NameHash, leaf: usize) -> [u8; 8] {
    (u64::from(hash.position) | (leaf as u64) << 32).to_le_bytes()
}

#[derive(Clone, Default)]
pub struct Indexed {
    pub(super) leaves: Nodes,
    order: RankTree,
    index: Table<LeafNumbers>,
    /// The numbers of the empty leaves. Each of those has its place here as its label.
    vacant: Array<u32>,
}

/// A member that has been found.
struct Found {
    place: Place,
    leaf: usize,
    at: usize,
    score: f64,
}

impl Indexed {
    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.leaves.heap_bytes() + self.index.heap_bytes() + RankTree::heap_bytes(self.leaves.len())
    }

    pub fn free_effort(&self) -> usize {
        self.leaves.free_effort() + self.index.nodes.len()
    }

    #[inline]
    fn find(&self, hash: NameHash, member: &[u8]) -> Option<Found> {
        let (place, (leaf, at, score)) = self.index.find(hash, |entry| {
            let (_, number) = Some(read_pointer(entry)).filter(|&(position, _)| position == hash.position)?;
            let leaf = self.leaves.get(number);
            leaf.prefetch(LEAF_LINES);
            leaf.candidates(hash.tag).find_map(|at| {
                let (other, score) = unpack(leaf.get(at));
                (other == member).then_some((number, at, score))
            })
        })?;
        Some(Found { place, leaf, at, score })
    }

    /// The leaf where this member with this score is, or belongs.
    #[inline]
    fn path_to(&self, member: &[u8], score: f64) -> Path {
        self.order.find(|first_score, leaf| {
            first_score < score || first_score == score && unpack(self.leaves.get(leaf).get(0)).0 <= member
        })
    }

    pub fn prefetch(&self, member: &[u8]) {
        self.index.prefetch(NameHash::of(member), NODE_LINES);
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.find(NameHash::of(member), member).map(|found| found.score)
    }

    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let Found { at, score, .. } = self.find(NameHash::of(member), member)?;
        Some((self.order.rank_of(&self.path_to(member, score)) + at, score))
    }

    /// `is_before` is asked with an empty member where `needs_member` is false, which saves reading leaves.
    pub fn partition_point(&self, needs_member: bool, is_before: impl Fn(&[u8], f64) -> bool) -> usize {
        if self.order.is_empty() {
            return 0;
        }
        let first_member = |leaf| if needs_member { unpack(self.leaves.get(leaf).get(0)).0 } else { &[] };
        let path = self.order.find(|score, leaf| is_before(first_member(leaf), score));
        let at = partition_point(self.leaves.get(path.leaf), |(member, score)| is_before(member, score));
        self.order.rank_of(&path) + at
    }

    pub fn range(&self, ranks: Range<usize>) -> Items<'_> {
        debug_assert!(ranks.end <= self.len());
        Items { set: self, ranks, front: None, back: None }
    }

    fn describe(&self, number: usize) -> Leaf {
        let leaf = self.leaves.get(number);
        Leaf { number, len: leaf.len(), first_score: unpack(leaf.get(0)).1 }
    }

    /// Gives the score that the member had.
    pub fn insert(&mut self, member: &[u8], score: f64) -> Option<f64> {
        let hash = NameHash::of(member);
        let found = self.find(hash, member);
        match &found {
            Some(old) if old.score == score => {}
            Some(old) => {
                self.remove_from_leaf(&self.path_to(member, old.score), old.at..old.at + 1);
                let leaf = self.add_to_leaf(hash, member, score);
                self.repoint(hash, old.leaf, leaf);
            }
            None => {
                let leaf = self.add_to_leaf(hash, member, score);
                self.index.insert_new(hash, &[&pointer(hash, leaf)]);
            }
        }
        found.map(|old| old.score)
    }

    /// Gives the number of the leaf.
    fn add_to_leaf(&mut self, hash: NameHash, member: &[u8], score: f64) -> usize {
        let parts = [&score.to_le_bytes()[..], member];
        let alone = || {
            let mut leaf = Node::default();
            leaf.insert(0, hash.tag, &parts);
            leaf
        };
        if self.order.is_empty() {
            let number = self.number_for(alone());
            self.order = RankTree::of(self.describe(number));
            return number;
        }
        let path = self.path_to(member, score);
        let leaf = self.leaves.get(path.leaf);
        let at = partition_point(leaf, |other| precedes(other, (member, score)));
        if !leaf.is_full() {
            self.leaves.get_mut(path.leaf).insert(at, hash.tag, &parts);
            self.order.update(&path, self.describe(path.leaf));
            return path.leaf;
        }
        // Scores are often times, which arrive in order. A new leaf at either end leaves the old one full.
        if at == 0 || at == leaf.len() && self.is_last(&path) {
            let number = self.number_for(alone());
            self.order.insert(&path, at > 0, self.describe(number));
            return number;
        }
        self.split(&path);
        self.add_to_leaf(hash, member, score)
    }

    fn is_last(&self, path: &Path) -> bool {
        self.order.rank_of(path) + self.leaves.get(path.leaf).len() == self.order.len()
    }

    #[cold]
    fn split(&mut self, path: &Path) {
        let old = std::mem::take(self.leaves.get_mut(path.leaf));
        *self.leaves.get_mut(path.leaf) = old.select(0, 0..old.len() / 2);
        let upper = old.select(0, old.len() / 2..old.len());
        let number = self.number_for(upper);
        self.repoint_all(self.hashes(number, 0..old.len().div_ceil(2)), path.leaf, number);
        self.order.update(path, self.describe(path.leaf));
        self.order.insert(path, true, self.describe(number));
    }

    /// The hashes of some members of a leaf. Their part of the index starts loading.
    fn hashes(&self, leaf: usize, members: Range<usize>) -> Vec<NameHash> {
        let leaf = self.leaves.get(leaf);
        let hashes: Vec<_> = members.map(|at| NameHash::of(unpack(leaf.get(at)).0)).collect();
        hashes.iter().for_each(|&hash| self.index.prefetch(hash, 3));
        hashes
    }

    fn place_of(&self, hash: NameHash, leaf: usize) -> Place {
        let found = self.index.find(hash, |entry| (entry == pointer(hash, leaf)).then_some(()));
        found.expect("every member is in the index").0
    }

    fn repoint(&mut self, hash: NameHash, from: usize, to: usize) {
        if from != to {
            self.index.get_mut(self.place_of(hash, from)).copy_from_slice(&pointer(hash, to));
        }
    }

    fn repoint_all(&mut self, hashes: Vec<NameHash>, from: usize, to: usize) {
        hashes.into_iter().for_each(|hash| self.repoint(hash, from, to));
    }

    fn number_for(&mut self, leaf: Node) -> usize {
        let Some(number) = self.vacant.pop() else { return self.leaves.push(leaf) };
        *self.leaves.get_mut(number as usize) = leaf;
        number as usize
    }

    /// Takes a leaf out of the order.
    fn detach(&mut self, path: &Path) -> Node {
        self.order.remove(path);
        self.vacant.push(path.leaf as u32);
        std::mem::replace(self.leaves.get_mut(path.leaf), Node::labelled(self.vacant.len() as u32 - 1))
    }

    /// Leaves the index entries of these members as they are.
    fn remove_from_leaf(&mut self, path: &Path, members: Range<usize>) {
        if members.len() == self.leaves.get(path.leaf).len() {
            return drop(self.detach(path));
        }
        let leaf = self.leaves.get_mut(path.leaf);
        leaf.remove(members);
        if !leaf.is_sparse() || !self.join_sibling(path) {
            self.order.update(path, self.describe(path.leaf));
        }
    }

    /// Moves a leaf's members to a neighbour, if one has room.
    #[inline(never)]
    fn join_sibling(&mut self, path: &Path) -> bool {
        let leaf = self.leaves.get(path.leaf);
        let [before, after] =
            self.order.siblings(path).map(|path| path.filter(|path| self.leaves.get(path.leaf).can_join(leaf)));
        let Some(sibling) = before.or(after) else { return false };
        self.repoint_all(self.hashes(path.leaf, 0..leaf.len()), path.leaf, sibling.leaf);
        let (emptied, joined) = (std::mem::take(self.leaves.get_mut(path.leaf)), self.leaves.get_mut(sibling.leaf));
        let first = if before.is_some() { joined.len() } else { 0 };
        (0..emptied.len()).for_each(|at| joined.insert_from(first + at, &emptied, at));
        self.order.update(&sibling, self.describe(sibling.leaf));
        self.detach(path);
        true
    }

    /// Gives up the highest numbers while most are vacant, which takes moving their leaves to lower ones.
    fn shrink(&mut self) {
        while self.vacant.len() > self.leaves.len() / 2 + 2 {
            let (number, last) = (self.leaves.len() - 1, self.leaves.get(self.leaves.len() - 1));
            if last.len() == 0 {
                let place = last.label as usize;
                if let Some(moved) = self.vacant.pop().filter(|_| place < self.vacant.len()) {
                    self.vacant.make_mut()[place] = moved;
                    self.leaves.get_mut(moved as usize).label = place as u32;
                }
                self.leaves.pop();
            } else {
                let (member, score) = unpack(last.get(0));
                let (path, hashes) = (self.path_to(member, score), self.hashes(number, 0..last.len()));
                let leaf = self.leaves.pop().unwrap_or_default();
                let lower = self.number_for(leaf);
                self.repoint_all(hashes, number, lower);
                self.order.update(&path, self.describe(lower));
            }
        }
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Some(Found { place, at, score, .. }) = self.find(NameHash::of(member), member) else { return false };
        self.index.remove(place);
        self.remove_from_leaf(&self.path_to(member, score), at..at + 1);
        self.shrink();
        true
    }

    /// It takes time for the members removed or for those kept, whichever are fewer. Many are freed off the core.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if ranks.len() > self.len() / 2 && self.free_effort() > FREE_ON_CORE_EFFORT {
            let old = std::mem::take(self);
            let kept = old.range(0..ranks.start).chain(old.range(ranks.end..old.len()));
            kept.for_each(|(member, score)| _ = self.insert(member, score));
            return lazy_free::dispose(old);
        }
        let (mut left, mut detached) = (ranks.len(), Vec::new());
        while left > 0 {
            let (path, at) = self.order.leaf_at(ranks.start);
            let leaf_len = self.leaves.get(path.leaf).len();
            let members = at..leaf_len.min(at + left);
            left -= members.len();
            for hash in self.hashes(path.leaf, members.clone()) {
                self.index.remove(self.place_of(hash, path.leaf));
            }
            if members.len() == leaf_len {
                detached.push(self.detach(&path));
            } else {
                self.remove_from_leaf(&path, members);
            }
        }
        self.shrink();
        if detached.iter().map(Node::free_effort).sum::<usize>() > FREE_ON_CORE_EFFORT {
            lazy_free::dispose(detached);
        }
    }

    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut((&'a [u8], f64))) -> u64 {
        let mut seen: Vec<(u8, &[u8])> = Vec::new();
        self.index.scan(cursor, count, |tag, entry| {
            let (position, number) = read_pointer(entry);
            let leaf = self.leaves.get(number);
            let members = leaf.candidates(tag).map(|at| unpack(leaf.get(at)));
            let alike: Vec<_> = members.filter(|(member, _)| NameHash::of(member).position == position).collect();
            // Members of one leaf with the very same hash have equal entries, the first of which stands for all.
            if alike.len() == 1 || !seen.contains(&(tag, entry)) {
                seen.extend((alike.len() > 1).then_some((tag, entry)));
                alike.into_iter().for_each(&mut visit);
            }
        })
    }

    pub fn relocate(&mut self, mover: &mut Mover, cursor: usize) -> Option<usize> {
        self.vacant.relocate(mover);
        let mut within = cursor & ((1 << PART_SHIFT) - 1);
        (cursor >> PART_SHIFT..3).find_map(|part| {
            let next = match (part, std::mem::take(&mut within)) {
                (0, within) => self.leaves.relocate(mover, within),
                (1, within) => self.index.relocate(mover, within),
                (_, within) => self.order.relocate(mover, within),
            };
            Some(part << PART_SHIFT | next?)
        })
    }
}

/// How many of a leaf's members `is_before` holds for.
#[inline]
fn partition_point<'a>(leaf: &'a Node, is_before: impl Fn((&'a [u8], f64)) -> bool) -> usize {
    leaf.prefetch(LEAF_LINES);
    let (mut low, mut high) = (0, leaf.len());
    while low < high {
        let middle = low.midpoint(high);
        if is_before(unpack(leaf.get(middle))) { low = middle + 1 } else { high = middle }
    }
    low
}

/// Descends from the root once for each leaf, which is cheap enough to need no stack of parents.
#[derive(Clone)]
pub struct Items<'a> {
    set: &'a Indexed,
    ranks: Range<usize>,
    /// The leaf that each end is in, with the rank of its first member.
    front: Option<(&'a Node, usize)>,
    back: Option<(&'a Node, usize)>,
}

impl Indexed {
    #[inline]
    fn member_at<'a>(&'a self, rank: usize, current: &mut Option<(&'a Node, usize)>) -> (&'a [u8], f64) {
        let (leaf, first) =
            current.filter(|(leaf, first)| rank.wrapping_sub(*first) < leaf.len()).unwrap_or_else(|| {
                let (path, at) = self.order.leaf_at(rank);
                self.leaves.get(path.leaf).prefetch(LEAF_LINES);
                *current.insert((self.leaves.get(path.leaf), rank - at))
            });
        unpack(leaf.get(rank - first))
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = (&'a [u8], f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some(self.set.member_at(self.ranks.next()?, &mut self.front))
    }
}

impl DoubleEndedIterator for Items<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        Some(self.set.member_at(self.ranks.next_back()?, &mut self.back))
    }
}
