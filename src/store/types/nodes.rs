//! A collection's nodes, by number. They are kept in groups, so that a clone costs one count, and the first change
//! to a clone copies a group and not the whole list.

use super::node::Node;
use crate::memory::{Array, Mover};

const GROUP_NODES: usize = 64;

#[derive(Clone, Default)]
pub struct Nodes(pub(super) Array<Array<Node>>);

impl Nodes {
    pub fn len(&self) -> usize {
        self.0.last().map_or(0, |last| (self.0.len() - 1) * GROUP_NODES + last.len())
    }

    #[inline]
    pub fn get(&self, number: usize) -> &Node {
        &self.0[number / GROUP_NODES][number % GROUP_NODES]
    }

    #[inline]
    pub fn get_mut(&mut self, number: usize) -> &mut Node {
        &mut self.0.make_mut()[number / GROUP_NODES].make_mut()[number % GROUP_NODES]
    }

    pub fn iter(&self) -> impl Iterator<Item = &Node> + Clone {
        self.0.iter().flat_map(|group| group.iter())
    }

    /// Gives the node's number.
    pub fn push(&mut self, node: Node) -> usize {
        let number = self.len();
        if number.is_multiple_of(GROUP_NODES) {
            self.0.push(Array::with_capacity(if number == 0 { 1 } else { GROUP_NODES }));
        }
        self.0.make_mut()[number / GROUP_NODES].push(node);
        number
    }

    pub fn pop(&mut self) -> Option<Node> {
        let group = self.0.make_mut().last_mut()?;
        let node = group.pop();
        if group.is_empty() {
            self.0.pop();
        }
        node
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes() + super::extrapolate(self.len(), |number| self.get(number).heap_bytes())
    }

    pub fn free_effort(&self) -> usize {
        self.iter().next().map_or(0, |first| first.free_effort() * self.len())
    }

    /// Moves the groups from number `cursor` on, and gives where to go on if `mover` is spent first.
    pub fn relocate(&mut self, mover: &mut Mover, cursor: usize) -> Option<usize> {
        super::relocate_each(self.0.relocate(mover)?, cursor, mover, |group, mover| {
            group.relocate(mover).into_iter().flatten().for_each(|node| node.relocate(mover));
        })
    }
}
