//! HRANDFIELD, SRANDMEMBER and ZRANDMEMBER.

use super::members::{Members, is_details_option};
use super::parse_signed_count;
use crate::commands::prelude::*;
use crate::resp::Reply;
use hashbrown::HashSet;

const OUT_OF_RANGE: Error = Error::fixed("ERR value is out of range");
/// A draw from a packed collection walks it, so up to this length one walk for all draws is cheaper.
const WALK_LEN: usize = 512;
/// The least that an item adds to a reply: an empty bulk string.
const MIN_ITEM_BYTES: usize = b"$0\r\n\r\n".len();

pub fn sample<T: Members>(ctx: &mut Ctx, args: Args) -> Result {
    let Some(count) = args.get(2) else {
        let item = ctx.keys.read(&args[1]).into_ref::<T>()?.and_then(T::random);
        ctx.reply.bulk_or_null(item.as_ref().map(T::name));
        return Ok(());
    };
    if T::DETAILS.is_none() {
        args.from(3).finish()?;
    }
    let count = parse_signed_count(count)?;
    let details = args.get(3).is_some_and(|word| is_details_option::<T>(word, "with"));
    args.from(3 + usize::from(details)).finish()?;
    let size = count.unsigned_abs() as usize;
    if details && size > i64::MAX as usize / 2 {
        return Err(OUT_OF_RANGE);
    }
    let max_bytes = ctx.config().proto_max_bulk_len;
    match ctx.keys.read(&args[1]).into_ref::<T>()? {
        None => ctx.reply.array(0),
        Some(members) if count < 0 => write_repeating(&mut ctx.reply, members, size, details, max_bytes)?,
        Some(members) => {
            let items = distinct(members, size);
            T::write_array(&mut ctx.reply, items.len(), items.into_iter(), details);
        }
    }
    Ok(())
}

/// `count` different items, or all where there are no more.
fn distinct<T: Members>(members: &T, count: usize) -> Vec<T::Item<'_>> {
    let len = members.len();
    if count <= 1 {
        return members.random().into_iter().take(count).collect();
    }
    if len <= WALK_LEN || count > len / 8 {
        // Selection sampling: each item is taken with the chance that the rest need.
        let mut wanted = count.min(len);
        let chosen = members.items().zip((1..=len).rev()).filter(|&(_, left)| {
            let taken = fastrand::usize(..left) < wanted;
            wanted -= usize::from(taken);
            taken
        });
        return chosen.map(|(item, _)| item).take(count).collect();
    }
    let mut seen = HashSet::with_capacity(count);
    std::iter::from_fn(|| members.random()).filter(|item| seen.insert(T::name(item).to_vec())).take(count).collect()
}

/// Independent draws. This is the one reply whose size the data does not bound, so `max_bytes` does.
fn write_repeating<T: Members>(
    reply: &mut Reply,
    members: &T,
    count: usize,
    details: bool,
    max_bytes: usize,
) -> Result {
    if count > max_bytes / MIN_ITEM_BYTES {
        return Err(OUT_OF_RANGE);
    }
    let all: Vec<_> = if count > members.len() / 8 { members.items().collect() } else { Vec::new() };
    let draws = std::iter::from_fn(|| fastrand::choice(&all).copied().or_else(|| members.random()));
    let start = reply.mark();
    T::write_header(reply, count, details);
    draws.take(count).try_for_each(|item| {
        T::write_item(reply, &item, details);
        if reply.mark() - start > max_bytes { Err(OUT_OF_RANGE) } else { Ok(()) }
    })
}
