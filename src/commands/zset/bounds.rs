//! The three ways to bound a range of a sorted set, and the ranks that each comes to.

use crate::commands::collection::index_range;
use crate::resp::{Error, Result};
use crate::store::Collection;
use crate::store::types::ZSet;
use crate::text::parse_int;
use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Name,
}

/// A place between two members.
#[derive(Clone, Copy)]
pub enum Cut<'a> {
    Start,
    End,
    /// Before the members with this score, or else after them.
    Score {
        score: f64,
        after: bool,
    },
    Name {
        name: &'a [u8],
        after: bool,
    },
}

#[derive(Clone, Copy)]
pub enum Bounds<'a> {
    /// Both are included; negative ones count from the end.
    Ranks(i64, i64),
    Between(Cut<'a>, Cut<'a>),
}

impl<'a> Cut<'a> {
    /// `1.5` or `(1.5`. Unlike a score, a bound may be empty, which is 0, or beyond the range of a double.
    fn of_score(word: &[u8], is_max: bool) -> Option<Self> {
        let (digits, included) = word.strip_prefix(b"(").map_or((word, true), |digits| (digits, false));
        let score: f64 = if digits.is_empty() { 0.0 } else { str::from_utf8(digits).ok()?.parse().ok()? };
        (!score.is_nan()).then_some(Self::Score { score, after: included == is_max })
    }

    /// `-`, `+`, `[name` or `(name`.
    fn of_name(word: &'a [u8], is_max: bool) -> Option<Self> {
        match word {
            b"-" => Some(Self::Start),
            b"+" => Some(Self::End),
            [b'[', name @ ..] => Some(Self::Name { name, after: is_max }),
            [b'(', name @ ..] => Some(Self::Name { name, after: !is_max }),
            _ => None,
        }
    }

    /// How many members lie before it.
    fn rank(self, zset: &ZSet) -> usize {
        match self {
            Self::Start => 0,
            Self::End => zset.len(),
            Self::Score { score, after } => zset.count_scores(|other| other < score || after && other == score),
            Self::Name { name, after } => zset.count_members(|other| other < name || after && other == name),
        }
    }
}

impl<'a> Bounds<'a> {
    #[inline]
    pub fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self> {
        let between =
            |cut: fn(&'a [u8], bool) -> Option<Cut<'a>>| Some(Self::Between(cut(min, false)?, cut(max, true)?));
        match by {
            By::Rank => {
                parse_int(min).zip(parse_int(max)).map(|(min, max)| Self::Ranks(min, max)).ok_or(Error::NOT_INTEGER)
            }
            By::Score => between(Cut::of_score).ok_or(Error::fixed("ERR min or max is not a float")),
            By::Name => between(Cut::of_name).ok_or(Error::fixed("ERR min or max not valid string range item")),
        }
    }

    /// The ranks within the bounds, counted from the lowest score. `reverse` says how `Ranks` were counted.
    #[inline]
    pub fn ranks(self, zset: &ZSet, reverse: bool) -> Range<usize> {
        match self {
            Self::Ranks(start, stop) => {
                let (ranks, len) = (index_range(start, stop, zset.len()), zset.len());
                if reverse { len - ranks.end..len - ranks.start } else { ranks }
            }
            Self::Between(min, max) => {
                let start = min.rank(zset);
                start..max.rank(zset).max(start)
            }
        }
    }
}
