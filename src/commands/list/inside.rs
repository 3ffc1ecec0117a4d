//! Reading and changing a list by index or by value.

use super::LIST;
use crate::commands::collection::{self, counted, index_range, limits, or_unlimited, parse_count, parse_signed_count};
use crate::commands::prelude::*;
use crate::config::EventClasses;
use crate::store::types::{End, List};

const LINDEX: Command = Command {
    name: "lindex",
    arity: 3,
    flags: flags!(READONLY),
    keys: keys![one(1): RO | ACCESS],
    syntax: "key index",
    summary: "Returns the element at an index; negative ones count from the tail.",
    run: lindex,
    ..LIST
};

const LREM: Command = Command {
    name: "lrem",
    arity: 4,
    flags: flags!(WRITE),
    keys: keys![one(1): RW | DELETE],
    syntax: "key count element",
    summary: "Removes equal elements: so many from the head, from the tail if negative, all if 0.",
    run: lrem,
    ..LIST
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "llen",
        arity: 2,
        flags: flags!(READONLY | FAST),
        keys: keys![one(1): RO],
        syntax: "key",
        summary: "Counts a list's elements.",
        run: collection::length::<List>,
        ..LIST
    },
    LINDEX,
    Command {
        name: "lrange",
        arity: 4,
        syntax: "key start stop",
        summary: "Returns the elements between two indexes, both included.",
        run: lrange,
        ..LINDEX
    },
    Command {
        name: "lpos",
        arity: -3,
        syntax: "key element [RANK rank] [COUNT num-matches] [MAXLEN len]",
        summary: "Finds the indexes at which a list holds an element.",
        run: lpos,
        ..LINDEX
    },
    Command {
        name: "lset",
        arity: 4,
        flags: flags!(WRITE | DENYOOM),
        keys: keys![one(1): RW | UPDATE],
        syntax: "key index element",
        summary: "Replaces the element at an index.",
        run: lset,
        ..LIST
    },
    Command {
        name: "linsert",
        arity: 5,
        flags: flags!(WRITE | DENYOOM | FEEDS_WAITERS),
        keys: keys![one(1): RW | INSERT],
        syntax: "key <BEFORE | AFTER> pivot element",
        summary: "Adds an element beside the first that equals the pivot.",
        run: linsert,
        ..LIST
    },
    LREM,
    Command {
        name: "ltrim",
        syntax: "key start stop",
        summary: "Keeps only the elements between two indexes.",
        run: ltrim,
        ..LREM
    },
];

/// The index from the head that `index` means, if the list has it.
fn position(list: &List, index: i64) -> Option<usize> {
    usize::try_from(if index < 0 { index + list.len() as i64 } else { index }).ok().filter(|&at| at < list.len())
}

fn lindex(ctx: &mut Ctx, args: Args) -> Result {
    let Some(list) = ctx.keys.read(&args[1]).into_ref::<List>()? else {
        ctx.reply.null();
        return Ok(());
    };
    match position(list, args.int(2)?).and_then(|at| Some((at, list.get(at)?))) {
        Some((at, element)) => ctx.reply.bulk_or_shared(element, || list.share(at)),
        None => ctx.reply.null(),
    }
    Ok(())
}

fn lrange(ctx: &mut Ctx, args: Args) -> Result {
    let (start, stop) = (args.int(2)?, args.int(3)?);
    let none = List::default();
    let list = ctx.keys.read(&args[1]).into_ref()?.unwrap_or(&none);
    let range = index_range(start, stop, list.len());
    ctx.reply.array(range.len());
    let elements = list.iter_from(range.start).take(range.len()).enumerate();
    elements.for_each(|(nth, element)| ctx.reply.bulk_or_shared(element, || list.share(range.start + nth)));
    Ok(())
}

fn lpos(ctx: &mut Ctx, args: Args) -> Result {
    let (mut words, mut rank, mut count, mut max_len) = (args.from(3), 1, None, 0);
    while !words.is_empty() {
        if words.eat("rank") {
            rank = parse_signed_count(words.value()?)?;
            if rank == 0 {
                return Err(Error::fixed(
                    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                     or use negative to start from the end of the list",
                ));
            }
        } else if words.eat("count") {
            count = Some(parse_count(words.value()?, 0, Error::fixed("ERR COUNT can't be negative"))?);
        } else if words.eat("maxlen") {
            max_len = parse_count(words.value()?, 0, Error::fixed("ERR MAXLEN can't be negative"))?;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let none = List::default();
    let list = ctx.keys.read(&args[1]).into_ref()?.unwrap_or(&none);
    let mut elements = (0..list.len(), list.iter());
    let walk = std::iter::from_fn(|| match &mut elements {
        (indexes, elements) if rank > 0 => indexes.next().zip(elements.next()),
        (indexes, elements) => indexes.next_back().zip(elements.next_back()),
    });
    let matches = walk.take(or_unlimited(max_len)).filter(|(_, element)| *element == &args[2]);
    let mut found = matches.map(|(index, _)| index).skip(rank.unsigned_abs() as usize - 1);
    if let Some(count) = count {
        let found: Vec<_> = found.take(or_unlimited(count)).collect();
        ctx.reply.array(found.len());
        found.into_iter().for_each(|index| ctx.reply.count(index));
    } else if let Some(index) = found.next() {
        ctx.reply.count(index);
    } else {
        ctx.reply.null();
    }
    Ok(())
}

fn lset(ctx: &mut Ctx, args: Args) -> Result {
    let limits = limits(ctx);
    let change = |list: &mut List| {
        let at = position(list, args.int(2)?).ok_or(Error::fixed("ERR index out of range"))?;
        list.set(at, &args[3], limits);
        collection::changed((), "lset")
    };
    ctx.keys.write(&args[1]).update(change)?.ok_or(Error::NO_SUCH_KEY)?;
    ctx.reply.ok();
    Ok(())
}

fn linsert(ctx: &mut Ctx, args: Args) -> Result {
    let (after, limits) = (args.is(2, "after"), limits(ctx));
    if !after && !args.is(2, "before") {
        return Err(Error::SYNTAX);
    }
    let change = |list: &mut List| {
        let Some(pivot) = list.iter().position(|element| element == &args[3]) else { return Ok((-1, None)) };
        list.insert(pivot + usize::from(after), &args[4], limits);
        collection::changed(list.len() as i64, "linsert")
    };
    ctx.reply.int(ctx.keys.write(&args[1]).update(change)?.unwrap_or(0));
    Ok(())
}

fn lrem(ctx: &mut Ctx, args: Args) -> Result {
    let count = parse_signed_count(&args[2])?;
    let (from, limit) = (if count < 0 { End::Right } else { End::Left }, or_unlimited(count.unsigned_abs() as usize));
    let change = |list: &mut List| counted(list.remove_equal(&args[3], from, limit), "lrem");
    ctx.reply.count(ctx.keys.write(&args[1]).update(change)?.unwrap_or(0));
    Ok(())
}

fn ltrim(ctx: &mut Ctx, args: Args) -> Result {
    let (start, stop) = (args.int(2)?, args.int(3)?);
    let removed = ctx.keys.write(&args[1]).update(|list: &mut List| {
        let kept = index_range(start, stop, list.len());
        let removed = list.len() - kept.len();
        if kept.is_empty() {
            collection::clear(list);
        } else {
            list.discard(End::Right, list.len() - kept.end);
            list.discard(End::Left, kept.start);
        }
        counted(removed, "ltrim")
    })?;
    if removed == Some(0) {
        // Valkey announces a trim even when it changes nothing.
        ctx.keys.notify(EventClasses::LIST, "ltrim", &args[1]);
    }
    ctx.reply.ok();
    Ok(())
}
