//! The order of a sorted set's leaves: a B+ tree whose branches count the members below them, so that ranks take
//! logarithmic time.
//!
//! The tree holds no member. It knows each leaf by its number, its length and its first score. All leaves are equally
//! deep, and no branch is empty.

use crate::memory::{Array, Mover};

/// The most children of a branch.
const WIDTH: usize = 48;
/// A narrower branch is joined to a neighbour.
const MIN_WIDTH: usize = WIDTH / 4;
const MAX_HEIGHT: usize = 11;

#[derive(Clone, Copy)]
pub struct Leaf {
    pub number: usize,
    pub len: usize,
    pub first_score: f64,
}

#[derive(Clone)]
struct Child {
    first_score: f64,
    first_leaf: u32,
    len: usize,
    /// Empty for a leaf.
    below: Array<Child>,
}

/// The way from the root to a leaf. It holds until a leaf is added or removed.
#[derive(Clone, Copy, Default)]
pub struct Path {
    steps: [u8; MAX_HEIGHT],
    height: u8,
    pub leaf: usize,
}

#[derive(Clone, Default)]
pub struct RankTree(Array<Child>);

impl From<Leaf> for Child {
    fn from(Leaf { number, len, first_score }: Leaf) -> Self {
        Self { first_score, first_leaf: number as u32, len, below: Array::default() }
    }
}

impl Child {
    fn over(below: Array<Child>) -> Self {
        let len = below.iter().map(|child| child.len).sum();
        Self { first_score: below[0].first_score, first_leaf: below[0].first_leaf, len, below }
    }
}

impl Path {
    fn steps(&self) -> &[u8] {
        &self.steps[..self.height.into()]
    }
}

impl RankTree {
    pub fn of(leaf: Leaf) -> Self {
        Self(Array::from_iter([leaf.into()]))
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.0.iter().map(|child| child.len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// About what `leaves` leaves cost it.
    pub fn heap_bytes(leaves: usize) -> usize {
        leaves * size_of::<Child>() * 9 / 8
    }

    #[inline]
    fn descend(&self, mut choose: impl FnMut(&[Child]) -> usize) -> Path {
        let (mut children, mut path) = (&*self.0, Path::default());
        while !children.is_empty() {
            let at = choose(children);
            path.steps[usize::from(path.height)] = at as u8;
            (path.height, path.leaf, children) =
                (path.height + 1, children[at].first_leaf as usize, &children[at].below);
        }
        path
    }

    /// The last leaf that `starts_before` holds for, or else the first. That gets a leaf's first score and its number.
    #[inline]
    pub fn find(&self, starts_before: impl Fn(f64, usize) -> bool) -> Path {
        let is_before = |child: &Child| starts_before(child.first_score, child.first_leaf as usize);
        self.descend(|children| children[1..].partition_point(is_before))
    }

    /// The leaf that holds `rank`, which exists, and the index in it.
    #[inline]
    pub fn leaf_at(&self, mut rank: usize) -> (Path, usize) {
        let path = self.descend(|children| {
            let mut at = 0;
            while rank >= children[at].len {
                rank -= children[at].len;
                at += 1;
            }
            at
        });
        (path, rank)
    }

    /// The rank of the leaf's first member.
    #[inline]
    pub fn rank_of(&self, path: &Path) -> usize {
        let (mut children, mut rank) = (&*self.0, 0);
        for &at in path.steps() {
            let (before, rest) = children.split_at(at.into());
            rank += before.iter().map(|child| child.len).sum::<usize>();
            children = &rest[0].below;
        }
        rank
    }

    /// The leaves before and after this one, as far as they have the same parent.
    pub fn siblings(&self, path: &Path) -> [Option<Path>; 2] {
        let last = usize::from(path.height) - 1;
        let parent = path.steps[..last].iter().fold(&*self.0, |children, &at| &children[usize::from(at)].below);
        [path.steps[last].wrapping_sub(1), path.steps[last] + 1].map(|at| {
            let mut sibling = Path { leaf: parent.get(usize::from(at))?.first_leaf as usize, ..*path };
            sibling.steps[last] = at;
            Some(sibling)
        })
    }

    /// Records what a leaf has become.
    #[inline]
    pub fn update(&mut self, path: &Path, leaf: Leaf) {
        self.edit(path, |leaves, at| {
            let old = std::mem::replace(&mut leaves.make_mut()[at], leaf.into());
            leaf.len.wrapping_sub(old.len)
        });
    }

    /// Adds a leaf just before or after another.
    pub fn insert(&mut self, path: &Path, is_after: bool, leaf: Leaf) {
        self.edit(path, |leaves, at| {
            leaves.insert(at + usize::from(is_after), leaf.into());
            leaf.len
        });
    }

    pub fn remove(&mut self, path: &Path) {
        self.edit(path, |leaves, at| leaves.remove(at).len.wrapping_neg());
    }

    /// `change` gives the number of members that it has added, modulo the word size.
    #[inline]
    fn edit(&mut self, path: &Path, change: impl FnOnce(&mut Array<Child>, usize) -> usize) {
        edit(&mut self.0, path.steps(), change);
        if self.0.len() > WIDTH {
            self.0 = Array::from_iter([Child::over(std::mem::take(&mut self.0))]);
            split(&mut self.0, 0);
        }
        while let [only] = &*self.0
            && !only.below.is_empty()
        {
            self.0 = self.0.remove(0).below;
        }
    }

    /// Moves the branches over the members from `rank` on, and gives where to go on if `mover` is spent first.
    pub fn relocate(&mut self, mover: &mut Mover, rank: usize) -> Option<usize> {
        relocate(&mut self.0, mover, 0, rank)
    }
}

fn edit(children: &mut Array<Child>, steps: &[u8], change: impl FnOnce(&mut Array<Child>, usize) -> usize) -> usize {
    let at = usize::from(steps[0]);
    if steps.len() == 1 {
        return change(children, at);
    }
    let child = &mut children.make_mut()[at];
    let added = edit(&mut child.below, &steps[1..], change);
    child.len = child.len.wrapping_add(added);
    let Some(first) = child.below.first() else {
        children.remove(at);
        return added;
    };
    (child.first_score, child.first_leaf) = (first.first_score, first.first_leaf);
    if child.below.len() > WIDTH {
        split(children, at);
    } else if child.below.len() < MIN_WIDTH && children.len() > 1 {
        join(children, at.saturating_sub(1));
    }
    added
}

/// Splits the child `at` in half.
#[cold]
fn split(children: &mut Array<Child>, at: usize) {
    let lower = &mut children.make_mut()[at];
    let upper = Child::over(lower.below.split_off(lower.below.len() / 2));
    lower.len -= upper.len;
    children.insert(at + 1, upper);
}

/// Joins the children `left` and `left + 1`, and splits them evenly if that is too many.
#[cold]
fn join(children: &mut Array<Child>, left: usize) {
    let right = children.remove(left + 1);
    let joined = &mut children.make_mut()[left];
    joined.len += right.len;
    joined.below.extend_from_slice(&right.below);
    if joined.below.len() > WIDTH {
        split(children, left);
    }
}

/// `start` is the rank of the first member below `children`.
fn relocate(children: &mut Array<Child>, mover: &mut Mover, mut start: usize, from_rank: usize) -> Option<usize> {
    for child in children.relocate(mover)?.iter_mut().take_while(|child| !child.below.is_empty()) {
        if start > from_rank && mover.is_spent() {
            return Some(start);
        }
        if start + child.len > from_rank
            && let Some(rank) = relocate(&mut child.below, mover, start, from_rank)
        {
            return Some(rank);
        }
        start += child.len;
    }
    None
}
