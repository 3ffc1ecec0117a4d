//! A B+ tree whose branches count the items below them, so that ranks take logarithmic time.
//!
//! The tree does not compare items: callers describe a place with a predicate that holds for every item before it.
//! All leaves are equally deep, no node but the root is empty, and a branch keeps a copy of each child's first item.

use std::ops::Range;

/// The most items in a leaf or children in a branch.
const WIDTH: usize = 64;
/// A narrower node is joined to a neighbour.
const MIN_WIDTH: usize = WIDTH / 4;

#[derive(Clone)]
pub struct RankTree<T> {
    root: Node<T>,
    len: usize,
}

#[derive(Clone)]
enum Node<T> {
    Leaf(Vec<T>),
    Branch(Vec<Child<T>>),
}

#[derive(Clone)]
struct Child<T> {
    first: T,
    len: usize,
    node: Node<T>,
}

impl<T> Default for RankTree<T> {
    fn default() -> Self {
        Self { root: Node::Leaf(Vec::new()), len: 0 }
    }
}

impl<T: Clone> RankTree<T> {
    /// How many items `is_before` holds for.
    pub fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return rank + items.partition_point(is_before),
                Node::Branch(children) => {
                    let at = child_for(children, &is_before);
                    rank += children[..at].iter().map(|child| child.len).sum::<usize>();
                    node = &children[at].node;
                }
            }
        }
    }

    /// Inserts `item` after the items that `is_before` holds for.
    pub fn insert(&mut self, item: T, is_before: impl Fn(&T) -> bool) {
        self.len += 1;
        self.root.insert(item, &is_before);
        if self.root.width() > WIDTH {
            let mut children = vec![Child::new(std::mem::replace(&mut self.root, Node::Leaf(Vec::new())))];
            split(&mut children, 0);
            self.root = Node::Branch(children);
        }
    }

    /// Removes the item of `rank`, which exists.
    pub fn remove(&mut self, rank: usize) -> T {
        self.len -= 1;
        let item = self.root.remove(rank);
        if let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.root = children.remove(0).node;
        }
        item
    }

    /// The items of `ranks`, which exist.
    pub fn range(&self, ranks: Range<usize>) -> Items<'_, T> {
        debug_assert!(ranks.end <= self.len);
        Items { tree: self, ranks, front: [].iter(), back: [].iter() }
    }

    /// The leaf that holds `rank`, and the index in it.
    fn leaf(&self, mut rank: usize) -> (&[T], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(items) => return (items, rank),
                Node::Branch(children) => node = &children[child_at(children, &mut rank)].node,
            }
        }
    }
}

/// The child in which `is_before` stops holding.
fn child_for<T>(children: &[Child<T>], is_before: &impl Fn(&T) -> bool) -> usize {
    children[1..].partition_point(|child| is_before(&child.first))
}

/// The child that holds `rank`, which becomes a rank within that child.
fn child_at<T>(children: &[Child<T>], rank: &mut usize) -> usize {
    let mut at = 0;
    while *rank >= children[at].len {
        *rank -= children[at].len;
        at += 1;
    }
    at
}

/// Splits the child `at` in half.
fn split<T: Clone>(children: &mut Vec<Child<T>>, at: usize) {
    let upper = Child::new(match &mut children[at].node {
        Node::Leaf(items) => Node::Leaf(upper_half(items)),
        Node::Branch(below) => Node::Branch(upper_half(below)),
    });
    children[at].len -= upper.len;
    insert_tightly(children, at + 1, upper);
}

fn upper_half<T>(items: &mut Vec<T>) -> Vec<T> {
    let upper = items.split_off(items.len() / 2);
    items.shrink_to_fit();
    upper
}

/// Doubling would leave nodes half empty on top of the room that splits leave.
fn insert_tightly<T>(items: &mut Vec<T>, at: usize, item: T) {
    if items.len() == items.capacity() {
        items.reserve_exact(WIDTH / 4);
    }
    items.insert(at, item);
}

/// Joins the children `left` and `left + 1`, and splits them evenly if that is too many.
fn join<T: Clone>(children: &mut Vec<Child<T>>, left: usize) {
    let right = children.remove(left + 1);
    children[left].len += right.len;
    match (&mut children[left].node, right.node) {
        (Node::Leaf(items), Node::Leaf(more)) => items.extend(more),
        (Node::Branch(below), Node::Branch(more)) => below.extend(more),
        _ => unreachable!("siblings are equally deep"),
    }
    if children[left].node.width() > WIDTH {
        split(children, left);
    }
}

impl<T: Clone> Child<T> {
    fn new(node: Node<T>) -> Self {
        let len = match &node {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.iter().map(|child| child.len).sum(),
        };
        Self { first: node.first().clone(), len, node }
    }
}

impl<T: Clone> Node<T> {
    fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn first(&self) -> &T {
        match self {
            Self::Leaf(items) => &items[0],
            Self::Branch(children) => &children[0].first,
        }
    }

    /// Says whether `item` became the first. The caller splits this node if it is now too wide.
    fn insert(&mut self, item: T, is_before: &impl Fn(&T) -> bool) -> bool {
        match self {
            Self::Leaf(items) => {
                let at = items.partition_point(is_before);
                insert_tightly(items, at, item);
                at == 0
            }
            Self::Branch(children) => {
                let at = child_for(children, is_before);
                let child = &mut children[at];
                child.len += 1;
                let is_first = child.node.insert(item, is_before);
                if is_first {
                    child.first = child.node.first().clone();
                }
                if child.node.width() > WIDTH {
                    split(children, at);
                }
                is_first && at == 0
            }
        }
    }

    fn remove(&mut self, mut rank: usize) -> T {
        match self {
            Self::Leaf(items) => items.remove(rank),
            Self::Branch(children) => {
                let at = child_at(children, &mut rank);
                let child = &mut children[at];
                child.len -= 1;
                let item = child.node.remove(rank);
                if rank == 0 {
                    child.first = child.node.first().clone();
                }
                if child.node.width() < MIN_WIDTH {
                    join(children, at.saturating_sub(1));
                }
                item
            }
        }
    }
}

/// Descends from the root once for each leaf, which is cheap enough to need no stack of parents.
#[derive(Clone)]
pub struct Items<'a, T> {
    tree: &'a RankTree<T>,
    ranks: Range<usize>,
    front: std::slice::Iter<'a, T>,
    back: std::slice::Iter<'a, T>,
}

impl<'a, T: Clone> Iterator for Items<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        let rank = self.ranks.next()?;
        if self.front.len() == 0 {
            let (items, at) = self.tree.leaf(rank);
            self.front = items[at..].iter();
        }
        self.front.next()
    }
}

impl<T: Clone> DoubleEndedIterator for Items<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.len() == 0 {
            let (items, at) = self.tree.leaf(rank);
            self.back = items[..=at].iter();
        }
        self.back.next_back()
    }
}
