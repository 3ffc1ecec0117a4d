//! Where a command's keys are among its words, and what it does with them.

use crate::resp::Args;
use crate::text::parse_int;
use bitflags::bitflags;

bitflags! {
    /// The flags of Redis's key specifications. ACL takes `ACCESS` as reading, and `UPDATE`, `INSERT` and
    /// `DELETE` as writing.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel, which stands where a key would.
        const NOT_KEY = 1 << 8;
        const VARIABLE_FLAGS = 1 << 9;
        /// Only shown: a client that goes by the specification alone may miss keys.
        const INCOMPLETE = 1 << 10;
    }
}

#[derive(Clone, Copy)]
pub enum Find {
    /// Every `step`th word from `first` to `last`, which counts from the end if negative.
    Range { first: usize, last: isize, step: usize },
    /// Word `count_at` gives the number of keys, which follow it `step` words apart.
    Counted { count_at: usize, step: usize },
    /// The word after a keyword that stands at `from` or later. The function is given both, and finds it.
    Keyword { keyword: &'static str, from: usize, find: fn(Args<'_>, &str, usize) -> Option<usize> },
    /// The first half of the words after a keyword that stands at `from` or later. The function finds the first of them.
    FirstHalf { keyword: &'static str, from: usize, find: fn(Args<'_>) -> Option<usize> },
    /// This word, unless the function says that it only holds a place.
    OneIf { word: usize, is_key: fn(Args<'_>) -> bool },
    /// All the words after a keyword. The function finds the first of them.
    Trailing { keyword: &'static str, find: fn(Args<'_>) -> Option<usize> },
    /// The word that the function finds, if any.
    Search(fn(Args<'_>) -> Option<usize>),
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    pub find: Find,
    pub flags: KeyFlags,
}

/// A row's keys: `keys![one(1): RW | UPDATE, rest(2): RO | ACCESS]`, with any constructor of [`Find`].
macro_rules! keys {
    ($($find:ident($($argument:expr),*): $($flag:ident)|+),+) => {
        &[$($crate::runtime::KeySpec {
            find: $crate::runtime::Find::$find($($argument),*),
            flags: $crate::runtime::KeyFlags::empty()$(.union($crate::runtime::KeyFlags::$flag))+,
        }),+]
    };
}
pub(crate) use keys;

impl Find {
    pub const fn one(word: usize) -> Self {
        Self::range(word, word as isize, 1)
    }

    /// Every word from `first` on.
    pub const fn rest(first: usize) -> Self {
        Self::range(first, -1, 1)
    }

    pub const fn range(first: usize, last: isize, step: usize) -> Self {
        Self::Range { first, last, step }
    }

    pub const fn counted(count_at: usize, step: usize) -> Self {
        Self::Counted { count_at, step }
    }

    pub const fn keyword(keyword: &'static str, from: usize, find: fn(Args<'_>, &str, usize) -> Option<usize>) -> Self {
        Self::Keyword { keyword, from, find }
    }

    pub const fn first_half(keyword: &'static str, from: usize, find: fn(Args<'_>) -> Option<usize>) -> Self {
        Self::FirstHalf { keyword, from, find }
    }

    pub const fn one_if(word: usize, is_key: fn(Args<'_>) -> bool) -> Self {
        Self::OneIf { word, is_key }
    }

    pub const fn trailing(keyword: &'static str, find: fn(Args<'_>) -> Option<usize>) -> Self {
        Self::Trailing { keyword, find }
    }

    /// A count that is not one, or that exceeds the words, gives no keys: the handler will refuse it.
    #[inline]
    pub fn words(&self, args: Args<'_>) -> std::iter::StepBy<std::ops::Range<usize>> {
        let (first, end, step) = match *self {
            Find::Range { first, last, step } if last < 0 => (first, args.len().saturating_add_signed(last + 1), step),
            Find::Range { first, last, step } => (first, args.len().min(last as usize + 1), step),
            Find::Counted { count_at, step } => {
                let count = args.get(count_at).and_then(parse_int).and_then(|count| usize::try_from(count).ok());
                let end = count.and_then(|count| count.checked_mul(step)?.checked_add(count_at + 1));
                (count_at + 1, end.filter(|&end| end <= args.len()).unwrap_or(0), step)
            }
            Find::Keyword { keyword, from, find } => {
                find(args, keyword, from).map_or((0, 0, 1), |word| (word, word + 1, 1))
            }
            Find::FirstHalf { find, .. } => find(args).map_or((0, 0, 1), |word| (word, word.midpoint(args.len()), 1)),
            Find::OneIf { word, is_key } => (word, word + usize::from(word < args.len() && is_key(args)), 1),
            Find::Trailing { find, .. } => (find(args).unwrap_or(args.len()), args.len(), 1),
            Find::Search(find) => find(args).map_or((0, 0, 1), |word| (word, word + 1, 1)),
        };
        (first..end).step_by(step)
    }
}
