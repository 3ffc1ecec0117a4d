//! Pops from the first of several keys that exists, waiting or not: BLPOP, LMPOP, BZMPOP and the like.
//!
//! Each is logged as the plain pop that it amounted to.

use super::{BAD_KEY_COUNT, parse_count};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::runtime::blocking;
use crate::store::Collection;
use crate::store::types::End;
use crate::text::float::{LongDouble, parse_double};
use std::ops::Range;
use std::time::Duration;

/// A collection that is popped from either end. A sorted set has its lowest scores on the left.
pub trait Poppable: Collection {
    /// The words for the left and the right end.
    const ENDS: [&'static str; 2];
    /// The commands that pop from the left and the right, which also name the notifications.
    const POPS: [&'static str; 2];
    /// How many values an item is in a reply.
    const ITEM_WIDTH: usize;

    /// Removes `count` items, which exist, and writes their values, each after calling `before_item`.
    fn pop(&mut self, end: End, count: usize, reply: &mut Reply, before_item: impl Fn(&mut Reply));
}

pub fn parse_end<T: Poppable>(word: &[u8]) -> Result<End> {
    let mut ends = [End::Left, End::Right].into_iter();
    ends.find(|&end| word.eq_ignore_ascii_case(T::ENDS[end as usize].as_bytes())).ok_or(Error::SYNTAX)
}

/// Seconds with any fraction, rounded up to a millisecond. Zero waits for ever.
pub fn parse_timeout(ctx: &Ctx, word: &[u8]) -> Result<Option<Duration>> {
    // Redis reads a long double, which has a wider range and a hexadecimal form.
    let seconds = parse_double(word).or_else(|| str::from_utf8(&LongDouble::parse(word)?.format()).ok()?.parse().ok());
    let millis = (seconds.ok_or(Error::fixed("ERR timeout is not a float or out of range"))? * 1000.0).ceil();
    if millis < 0.0 {
        Err(Error::fixed("ERR timeout is negative"))
    } else if millis >= i64::MAX.saturating_sub(ctx.now_ms()) as f64 {
        Err(Error::fixed("ERR timeout is out of range"))
    } else {
        Ok((millis > 0.0).then(|| Duration::from_millis(millis as u64)))
    }
}

/// Pops up to `count` items from a key. `header` is told how many there are. `None` where the key is missing.
#[inline]
pub fn pop_key<T: Poppable>(
    ctx: &mut Ctx,
    name: &[u8],
    end: End,
    count: usize,
    header: impl FnOnce(&mut Reply, usize),
    before_item: impl Fn(&mut Reply),
) -> Result<Option<usize>> {
    ctx.keys.write(name).update(|items: &mut T| {
        let count = count.min(items.len());
        header(&mut ctx.reply, count);
        items.pop(end, count, &mut ctx.reply, before_item);
        super::counted(count, T::POPS[end as usize])
    })
}

struct Request {
    keys: Range<usize>,
    end: End,
    /// `None` for one item, which the reply does not nest.
    count: Option<usize>,
}

impl Request {
    /// `numkeys key [key ...] end [COUNT count]`, from word `at` on.
    fn parse<T: Poppable>(args: Args, at: usize) -> Result<Self> {
        let keys = at + 1..at + 1 + parse_count(&args[at], 1, BAD_KEY_COUNT)?;
        let mut words = args.from(keys.end);
        let (end, mut count) = (parse_end::<T>(words.value()?)?, 1);
        if words.eat("count") {
            count = parse_count(words.value()?, 1, Error::fixed("ERR count should be greater than 0"))?;
        }
        words.finish()?;
        Ok(Self { keys, end, count: Some(count) })
    }

    /// Gives whether a key had anything. If none did, nothing is written.
    fn try_keys<T: Poppable>(&self, ctx: &mut Ctx, args: Args) -> Result<bool> {
        let nested = self.count.is_some();
        for name in args.first(self.keys.end).from(self.keys.start) {
            let header = |reply: &mut Reply, count| {
                reply.array(if nested { 2 } else { 1 + T::ITEM_WIDTH });
                reply.bulk(name);
                if nested {
                    reply.array(count);
                }
            };
            let before_item = |reply: &mut Reply| {
                if nested && T::ITEM_WIDTH > 1 {
                    reply.array(T::ITEM_WIDTH);
                }
            };
            if ctx.should_try(name)
                && let Some(count) = pop_key::<T>(ctx, name, self.end, self.count.unwrap_or(1), header, before_item)?
            {
                let (pop, mut digits) = (T::POPS[self.end as usize], itoa::Buffer::new());
                let words = [pop.as_bytes(), name, digits.format(count).as_bytes()];
                ctx.keys.log_as(&words[..2 + usize::from(nested)]);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn try_or_block<T: Poppable>(self, ctx: &mut Ctx, args: Args, timeout: &[u8]) -> Result {
        let timeout = parse_timeout(ctx, timeout)?;
        if self.try_keys::<T>(ctx, args)? { Ok(()) } else { blocking::block(ctx, args, self.keys, T::KIND, timeout) }
    }
}

/// BLPOP, BRPOP, BZPOPMIN and BZPOPMAX.
pub fn blocking<T: Poppable>(ctx: &mut Ctx, args: Args, end: End) -> Result {
    let last = args.len() - 1;
    Request { keys: 1..last, end, count: None }.try_or_block::<T>(ctx, args, &args[last])
}

/// LMPOP and ZMPOP.
pub fn many<T: Poppable>(ctx: &mut Ctx, args: Args) -> Result {
    if !Request::parse::<T>(args, 1)?.try_keys::<T>(ctx, args)? {
        ctx.reply.null_array();
    }
    Ok(())
}

/// BLMPOP and BZMPOP.
pub fn blocking_many<T: Poppable>(ctx: &mut Ctx, args: Args) -> Result {
    Request::parse::<T>(args, 2)?.try_or_block::<T>(ctx, args, &args[1])
}
