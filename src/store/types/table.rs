//! The hash table of large hashes, sets and sorted sets: extendible hashing over [`Node`]s.
//!
//! The top 32 bits of a name's hash are its *position*. A node holds all positions that start with some bits, and a
//! directory leads from a position's first bits to its node. A full node splits in two and sparse siblings join, so no
//! step rehashes more than one node, and a position is a scan cursor that survives any resizing.
//!
//! A node's label is its bits behind a leading one.

use super::node::{MAX_ENTRIES, Node};
use super::nodes::Nodes;
use crate::memory::{Array, Mover};
use std::marker::PhantomData;
use std::ops::Range;
use std::sync::LazyLock;
use xxhash_rust::xxh3::xxh3_64_with_seed;

const POSITIONS: u64 = 1 << 32;
const ROOT_LABEL: u32 = 1;
/// About the cache lines of a node of short entries. Fetching all at once spares the entry a miss after the tags'.
pub const NODE_LINES: usize = 14;

static SEED: LazyLock<u64> = LazyLock::new(|| getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)));

#[derive(Clone, Copy)]
pub struct NameHash {
    pub position: u32,
    pub tag: u8,
}

impl NameHash {
    #[inline]
    pub fn of(name: &[u8]) -> Self {
        let hash = xxh3_64_with_seed(name, *SEED);
        Self { position: (hash >> 32) as u32, tag: hash as u8 }
    }
}

/// What a table's entries are.
pub trait Layout: Clone {
    fn position(entry: &[u8]) -> u32;
}

/// Where an entry is, until the table next changes.
#[derive(Clone, Copy)]
pub struct Place {
    node: usize,
    at: usize,
}

#[derive(Clone)]
pub struct Table<L> {
    pub(super) nodes: Nodes,
    /// Node numbers. Its length is a power of two.
    directory: Array<u32>,
    len: usize,
    /// How many nodes have a single place in the directory. Without any it is halved.
    deepest: usize,
    layout: PhantomData<L>,
}

fn positions_of(label: u32) -> Range<u64> {
    let width = POSITIONS >> label.ilog2();
    let start = u64::from(label ^ 1 << label.ilog2()) * width;
    start..start + width
}

impl<L> Default for Table<L> {
    fn default() -> Self {
        let mut nodes = Nodes::default();
        nodes.push(Node::labelled(ROOT_LABEL));
        Self { nodes, directory: Array::from_slice(&[0]), len: 0, deepest: 1, layout: PhantomData }
    }
}

impl<L: Layout> Table<L> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn heap_bytes(&self) -> usize {
        self.directory.heap_bytes() + self.nodes.heap_bytes()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.nodes.iter().flat_map(Node::iter)
    }

    #[inline]
    fn cell_of(&self, position: u64) -> usize {
        ((position * self.directory.len() as u64) >> 32) as usize
    }

    #[inline]
    fn node_of(&self, position: u32) -> usize {
        self.directory[self.cell_of(position.into())] as usize
    }

    /// Starts loading what a search for `hash` reads first.
    #[inline]
    pub fn prefetch(&self, hash: NameHash, lines: usize) {
        self.nodes.get(self.node_of(hash.position)).prefetch(lines);
    }

    /// The first entry with this hash for which `test` gives something.
    #[inline]
    pub fn find<'a, R>(&'a self, hash: NameHash, mut test: impl FnMut(&'a [u8]) -> Option<R>) -> Option<(Place, R)> {
        let number = self.node_of(hash.position);
        let node = self.nodes.get(number);
        node.prefetch(NODE_LINES);
        node.candidates(hash.tag).find_map(|at| Some((Place { node: number, at }, test(node.get(at))?)))
    }

    pub fn long_entry(&self, place: Place) -> Option<&Array<u8>> {
        self.nodes.get(place.node).long_entry(place.at)
    }

    pub fn get_mut(&mut self, place: Place) -> &mut [u8] {
        self.nodes.get_mut(place.node).get_mut(place.at)
    }

    /// Adds an entry, the concatenation of `parts`, whose name is absent.
    #[inline]
    pub fn insert_new(&mut self, hash: NameHash, parts: &[&[u8]]) {
        while self.nodes.get(self.node_of(hash.position)).is_full() {
            self.split(self.node_of(hash.position));
        }
        let node = self.nodes.get_mut(self.node_of(hash.position));
        node.insert(node.len(), hash.tag, parts);
        self.len += 1;
    }

    /// Gives an entry other bytes with the same name.
    pub fn replace(&mut self, place: Place, hash: NameHash, parts: &[&[u8]]) {
        self.nodes.get_mut(place.node).remove(place.at..place.at + 1);
        self.len -= 1;
        self.insert_new(hash, parts);
    }

    pub fn remove(&mut self, Place { mut node, at }: Place) {
        self.nodes.get_mut(node).remove(at..at + 1);
        self.len -= 1;
        while self.nodes.get(node).is_sparse()
            && let Some(joined) = self.join_sibling(node)
        {
            node = joined;
        }
    }

    fn is_deepest(&self, label: u32) -> bool {
        1 << label.ilog2() == self.directory.len()
    }

    /// Makes the directory lead to a node.
    fn point_at(&mut self, number: usize) {
        let positions = positions_of(self.nodes.get(number).label);
        let cells = self.cell_of(positions.start)..self.cell_of(positions.end);
        self.directory.make_mut()[cells].fill(number as u32);
    }

    #[cold]
    fn split(&mut self, number: usize) {
        let old = std::mem::take(self.nodes.get_mut(number));
        assert!(old.label.ilog2() < 31, "the hash no longer spreads names");
        if self.is_deepest(old.label) {
            let doubled: Vec<[u32; 2]> = self.directory.iter().map(|&number| [number; 2]).collect();
            (self.directory, self.deepest) = (Array::from_slice(doubled.as_flattened()), 0);
        }
        let middle = positions_of(2 * old.label + 1).start;
        let upper =
            (0..old.len()).fold(0u64, |bits, at| bits | u64::from(u64::from(L::position(old.get(at))) >= middle) << at);
        let half = |side: u32| {
            old.select(2 * old.label + side, (0..old.len()).filter(move |at| (upper >> at) as u32 & 1 == side))
        };
        *self.nodes.get_mut(number) = half(0);
        let added = self.nodes.push(half(1));
        self.point_at(added);
        self.deepest += 2 * usize::from(self.is_deepest(2 * old.label));
    }

    /// Gives the number of the node that has the entries of both, if they have been joined.
    #[inline(never)]
    fn join_sibling(&mut self, number: usize) -> Option<usize> {
        let label = Some(self.nodes.get(number).label).filter(|&label| label != ROOT_LABEL)?;
        let other = self.node_of(positions_of(label ^ 1).start as u32);
        if self.nodes.get(other).label != label ^ 1 || !self.nodes.get(other).can_join(self.nodes.get(number)) {
            return None;
        }
        // The lower number stays, so that filling the other's place does not move it.
        let (kept, dropped) = (number.min(other), number.max(other));
        let emptied = std::mem::take(self.nodes.get_mut(dropped));
        let joined = self.nodes.get_mut(kept);
        (0..emptied.len()).for_each(|at| joined.insert_from(joined.len(), &emptied, at));
        joined.label = label / 2;
        self.point_at(kept);
        if let Some(last) = self.nodes.pop().filter(|_| dropped < self.nodes.len()) {
            *self.nodes.get_mut(dropped) = last;
            self.point_at(dropped);
        }
        self.deepest -= 2 * usize::from(self.is_deepest(label));
        if self.deepest == 0 {
            let halved: Vec<u32> = self.directory.iter().step_by(2).copied().collect();
            self.deepest = halved.chunks(2).filter(|pair| pair.get(1) != pair.first()).flatten().count();
            self.directory = Array::from_slice(&halved);
        }
        Some(kept)
    }

    /// Any entry, each as likely as the next, in constant expected time.
    pub fn random(&self) -> Option<&[u8]> {
        let (nodes, slots) = (self.nodes.len(), self.len.min(MAX_ENTRIES));
        // Drawing again where the slot is empty is what makes it fair.
        let draws = std::iter::repeat_with(|| (self.nodes.get(fastrand::usize(..nodes)), fastrand::usize(..slots)));
        draws
            .take(if slots == 0 { 0 } else { usize::MAX })
            .find(|(node, at)| *at < node.len())
            .map(|(node, at)| node.get(at))
    }

    /// Visits `count` entries from `cursor` on, each with its tag, and returns the next cursor, 0 at the end.
    /// An entry that is present throughout a scan is visited exactly once.
    pub fn scan<'a>(&'a self, mut cursor: u64, count: usize, mut visit: impl FnMut(u8, &'a [u8])) -> u64 {
        let mut left = count.max(1);
        while cursor < POSITIONS && left > 0 {
            let node = self.nodes.get(self.node_of(cursor as u32));
            let positions = positions_of(node.label);
            if cursor == positions.start && node.len() <= left {
                (0..node.len()).for_each(|at| visit(node.tag(at), node.get(at)));
                left -= node.len();
            } else {
                let entries = (0..node.len()).map(|at| (u64::from(L::position(node.get(at))), at));
                let mut ahead: Vec<_> = entries.filter(|&(position, _)| position >= cursor).collect();
                ahead.sort_unstable();
                // A cursor cannot point between entries of one position.
                for same in ahead.chunk_by(|a, b| a.0 == b.0) {
                    if left == 0 {
                        return same[0].0;
                    }
                    same.iter().for_each(|&(_, at)| visit(node.tag(at), node.get(at)));
                    left = left.saturating_sub(same.len());
                }
            }
            cursor = positions.end;
        }
        if cursor < POSITIONS { cursor } else { 0 }
    }

    pub fn relocate(&mut self, mover: &mut Mover, cursor: usize) -> Option<usize> {
        self.directory.relocate(mover);
        self.nodes.relocate(mover, cursor)
    }
}
