//! One view of hashes, sets and sorted sets, for the commands that treat them alike.

use crate::resp::Reply;
use crate::store::Collection;
use crate::store::types::{Element, Hash, Set, ZSet};

/// A collection of distinct names, each of which may have a *detail*: a field's value or a member's score.
pub trait Members: Collection {
    type Item<'a>: Copy;
    const REMOVE_EVENT: &'static str;
    /// What options call the details, as in `WITHSCORES` and `NOSCORES`. `None` where there are none.
    const DETAILS: Option<&'static str>;

    fn name<'i>(item: &'i Self::Item<'_>) -> &'i [u8];
    fn write_detail(item: &Self::Item<'_>, reply: &mut Reply);
    fn items(&self) -> impl Iterator<Item = Self::Item<'_>>;
    fn random(&self) -> Option<Self::Item<'_>>;
    fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Self::Item<'a>)) -> u64;
    fn remove(&mut self, name: &[u8]) -> bool;

    /// Starts an array of `len` items. With details it is flat in RESP2 and an array of pairs in RESP3.
    #[inline]
    fn write_header(reply: &mut Reply, len: usize, details: bool) {
        reply.array(if details && !reply.is_resp3() { 2 * len } else { len });
    }

    #[inline]
    fn write_item(reply: &mut Reply, item: &Self::Item<'_>, details: bool) {
        if details && reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(Self::name(item));
        if details {
            Self::write_detail(item, reply);
        }
    }

    #[inline]
    fn write_array<'a>(reply: &mut Reply, len: usize, items: impl Iterator<Item = Self::Item<'a>>, details: bool) {
        Self::write_header(reply, len, details);
        items.for_each(|item| Self::write_item(reply, &item, details));
    }
}

/// The methods that each type has of its own.
macro_rules! forward {
    () => {
        fn items(&self) -> impl Iterator<Item = Self::Item<'_>> {
            self.iter()
        }

        fn random(&self) -> Option<Self::Item<'_>> {
            self.random()
        }

        fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Self::Item<'a>)) -> u64 {
            self.scan(cursor, count, visit)
        }

        fn remove(&mut self, name: &[u8]) -> bool {
            self.remove(name)
        }
    };
}

impl Members for Hash {
    type Item<'a> = (&'a [u8], Element<'a>);
    const REMOVE_EVENT: &'static str = "hdel";
    const DETAILS: Option<&'static str> = Some("values");

    fn name<'i>(item: &'i Self::Item<'_>) -> &'i [u8] {
        item.0
    }

    fn write_detail(item: &Self::Item<'_>, reply: &mut Reply) {
        reply.bulk(item.1);
    }

    forward!();
}

impl Members for Set {
    type Item<'a> = Element<'a>;
    const REMOVE_EVENT: &'static str = "srem";
    const DETAILS: Option<&'static str> = None;

    fn name<'i>(item: &'i Self::Item<'_>) -> &'i [u8] {
        item
    }

    fn write_detail(_: &Self::Item<'_>, _: &mut Reply) {}

    forward!();
}

impl Members for ZSet {
    type Item<'a> = (&'a [u8], f64);
    const REMOVE_EVENT: &'static str = "zrem";
    const DETAILS: Option<&'static str> = Some("scores");

    fn name<'i>(item: &'i Self::Item<'_>) -> &'i [u8] {
        item.0
    }

    fn write_detail(item: &Self::Item<'_>, reply: &mut Reply) {
        reply.double(item.1);
    }

    forward!();
}

/// Whether `word` is `prefix` followed by `T`'s name for its details, in any letter case.
pub fn is_details_option<T: Members>(word: &[u8], prefix: &str) -> bool {
    word.split_at_checked(prefix.len()).zip(T::DETAILS).is_some_and(|((start, rest), details)| {
        start.eq_ignore_ascii_case(prefix.as_bytes()) && rest.eq_ignore_ascii_case(details.as_bytes())
    })
}
