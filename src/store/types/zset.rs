//! Sorted sets: one [`Chunk`] of score-and-member entries, then a table by member beside a tree by rank.
//!
//! Members are ordered by score, then by bytes. No score is NaN. Every kind of range is first turned into ranks
//! with [`ZSet::partition_point`].

use std::ops::Range;
use std::sync::Arc;

use super::chunk::{Chunk, entry_bytes};
use super::limits::Limits;
use super::list::End;
use super::packed::{same, surely_distinct};
use super::rank_tree::RankTree;
use super::table::{Keyed, Table};
use crate::store::Collection;
use either::Either;

const SCORE_BYTES: usize = size_of::<f64>();
/// Leaves room for one more member of any size within a chunk's 32-bit offsets.
const MAX_SMALL_BYTES: usize = 1 << 30;

#[derive(Clone)]
pub struct ZSet(Form);

#[derive(Clone)]
enum Form {
    Small(Chunk),
    Large(Box<Indexed>),
}

/// Both hold every member, and share its bytes.
#[derive(Clone, Default)]
struct Indexed {
    by_member: Table<Scored>,
    by_rank: RankTree<Scored>,
}

#[derive(Clone)]
struct Scored {
    score: f64,
    member: Arc<[u8]>,
}

impl Scored {
    #[inline]
    fn parts(&self) -> (&[u8], f64) {
        (&self.member, self.score)
    }
}

impl Keyed for Scored {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.member
    }
}

#[inline]
fn unpack(entry: &[u8]) -> (&[u8], f64) {
    let (score, member) = entry.split_first_chunk().expect("an entry starts with its score");
    (member, f64::from_le_bytes(*score))
}

#[inline]
fn precedes((member, score): (&[u8], f64), (other, other_score): (&[u8], f64)) -> bool {
    score < other_score || (score == other_score && member < other)
}

/// The rank, span and score of `member` in the small form.
#[inline]
fn find_small(chunk: &Chunk, member: &[u8]) -> Option<(usize, Range<usize>, f64)> {
    let (rank, offset, entry) = chunk.find(|entry| same(&entry[SCORE_BYTES..], member))?;
    Some((rank, offset..offset + entry_bytes(entry.len()), unpack(entry).1))
}

impl Default for ZSet {
    fn default() -> Self {
        Self(Form::Small(Chunk::default()))
    }
}

impl Collection for ZSet {
    #[inline]
    fn len(&self) -> usize {
        match &self.0 {
            Form::Small(chunk) => chunk.count(),
            Form::Large(indexed) => indexed.by_member.len(),
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Small(_) => "listpack",
            Form::Large(_) => "skiplist",
        }
    }

    fn heap_bytes(&self) -> usize {
        // A member's reference counts, and its place in a leaf that is about four fifths full.
        const OVERHEAD: usize = 2 * size_of::<usize>() + size_of::<Scored>() * 5 / 4;
        match &self.0 {
            Form::Small(chunk) => chunk.heap_bytes(),
            Form::Large(indexed) => indexed.by_member.heap_bytes(|scored| OVERHEAD + scored.member.len()),
        }
    }

    fn free_effort(&self) -> usize {
        if matches!(self.0, Form::Small(_)) { 1 } else { self.len() }
    }
}

impl ZSet {
    /// Builds the small form by appending. `None` where it does not suit, the members are not in order, or one may
    /// be there twice.
    pub fn packed<'a>(members: impl ExactSizeIterator<Item = (&'a [u8], f64)> + Clone, limits: Limits) -> Option<Self> {
        let suits = members.clone().all(|(member, _)| limits.zset().allows(members.len(), member.len()))
            && members.clone().is_sorted_by(|&a, &b| precedes(a, b));
        (suits && surely_distinct(members.clone().map(|(member, _)| member))).then(|| {
            let mut chunk = Chunk::default();
            members.for_each(|(member, score)| chunk.insert(chunk.bytes(), &[&score.to_le_bytes(), member]));
            Self(Form::Small(chunk))
        })
    }

    pub fn of<'a>(members: impl Iterator<Item = (&'a [u8], f64)>, limits: Limits) -> Self {
        let mut zset = Self::default();
        for (member, score) in members {
            zset.insert(member, score, limits);
        }
        zset
    }

    /// Every member with its score, lowest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&[u8], f64)> + Clone {
        self.range(0..self.len())
    }

    /// The members of `ranks`, which exist.
    #[inline]
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (&[u8], f64)> + Clone {
        match &self.0 {
            Form::Small(chunk) => Either::Left(chunk.entries(chunk.span(ranks)).map(unpack)),
            Form::Large(indexed) => Either::Right(indexed.by_rank.range(ranks).map(Scored::parts)),
        }
    }

    /// The same, lowest first from the left or highest first from the right.
    #[inline]
    pub fn range_from(&self, end: End, ranks: Range<usize>) -> impl Iterator<Item = (&[u8], f64)> {
        let mut members = self.range(ranks);
        std::iter::from_fn(move || if end == End::Left { members.next() } else { members.next_back() })
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Small(chunk) => find_small(chunk, member).map(|(_, _, score)| score),
            Form::Large(indexed) => indexed.by_member.get(member).map(|scored| scored.score),
        }
    }

    /// The rank of `member` from the lowest, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Small(chunk) => find_small(chunk, member).map(|(rank, _, score)| (rank, score)),
            Form::Large(indexed) => {
                let score = indexed.by_member.get(member)?.score;
                Some((indexed.rank_of(member, score), score))
            }
        }
    }

    /// How many members `is_before` holds for, given that they are the lowest.
    pub fn partition_point(&self, is_before: impl Fn(&[u8], f64) -> bool) -> usize {
        match &self.0 {
            Form::Small(chunk) => {
                chunk.iter().map(unpack).take_while(|&(member, score)| is_before(member, score)).count()
            }
            Form::Large(indexed) => indexed.by_rank.partition_point(|scored| is_before(&scored.member, scored.score)),
        }
    }

    /// Gives `member` a `score` that is not NaN, and returns the score it had.
    pub fn insert(&mut self, member: &[u8], score: f64, limits: Limits) -> Option<f64> {
        debug_assert!(!score.is_nan());
        let chunk = match &mut self.0 {
            Form::Small(chunk) => chunk,
            Form::Large(indexed) => return indexed.insert(member, score),
        };
        let found = find_small(chunk, member);
        match &found {
            Some((_, _, old)) if *old == score => return Some(*old),
            Some((_, span, _)) => chunk.remove_span(span.clone(), 1),
            None if limits.zset().allows(chunk.count() + 1, member.len()) && chunk.bytes() < MAX_SMALL_BYTES => {}
            None => {
                let mut indexed = Indexed::default();
                for (member, score) in self.iter().chain([(member, score)]) {
                    indexed.insert(member, score);
                }
                self.0 = Form::Large(Box::new(indexed));
                return None;
            }
        }
        // Scores are often times, which arrive in order: look from the highest down.
        let higher = chunk.iter().rev().take_while(|entry| precedes((member, score), unpack(entry)));
        let offset = chunk.bytes() - higher.map(|entry| entry_bytes(entry.len())).sum::<usize>();
        // Adding zero turns -0 into 0, as a small sorted set does in Redis.
        chunk.insert(offset, &[&(score + 0.0).to_le_bytes(), member]);
        found.map(|(_, _, old)| old)
    }

    /// Removes `member` and says whether it was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Small(chunk) => {
                let Some((_, span, _)) = find_small(chunk, member) else { return false };
                chunk.remove_span(span, 1);
            }
            Form::Large(indexed) => {
                let Some(scored) = indexed.by_member.remove(member) else { return false };
                indexed.by_rank.remove(indexed.rank_of(member, scored.score));
            }
        }
        true
    }

    /// Removes the members of `ranks`, which exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Form::Small(chunk) => chunk.remove(ranks),
            Form::Large(indexed) => {
                for rank in ranks.rev() {
                    let scored = indexed.by_rank.remove(rank);
                    indexed.by_member.remove(&scored.member);
                }
            }
        }
    }

    /// Any member with its score, each as likely as the next.
    pub fn random(&self) -> Option<(&[u8], f64)> {
        match &self.0 {
            Form::Small(chunk) => chunk.iter().nth(fastrand::choice(0..chunk.count())?).map(unpack),
            Form::Large(indexed) => indexed.by_member.random().map(Scored::parts),
        }
    }

    /// Visits about `count` members, or all of a small set, and returns the next cursor: 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut((&'a [u8], f64))) -> u64 {
        if let Form::Large(indexed) = &self.0 {
            return indexed.by_member.scan(cursor, count, |scored| visit(scored.parts()));
        }
        self.iter().for_each(visit);
        0
    }
}

impl Indexed {
    fn rank_of(&self, member: &[u8], score: f64) -> usize {
        self.by_rank.partition_point(|other| precedes(other.parts(), (member, score)))
    }

    fn insert(&mut self, member: &[u8], score: f64) -> Option<f64> {
        let (shared, old) = match self.by_member.get_mut(member) {
            Some(scored) if scored.score == score => return Some(scored.score),
            Some(scored) => {
                let old = std::mem::replace(&mut scored.score, score);
                (self.by_rank.remove(self.rank_of(member, old)).member, Some(old))
            }
            None => {
                let shared = Arc::<[u8]>::from(member);
                self.by_member.insert_new(Scored { score, member: Arc::clone(&shared) });
                (shared, None)
            }
        };
        self.by_rank.insert(Scored { score, member: shared }, |other| precedes(other.parts(), (member, score)));
        old
    }
}
