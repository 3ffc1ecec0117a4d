//! Deleting a stream's entries by id.

use super::log::Changes;
use super::trim::eat_references;
use super::{STREAM, ids};
use crate::commands::prelude::*;
use crate::config::EventClasses;
use crate::store::types::Stream;
use crate::store::types::stream::{Id, References};
use crate::text::parse_int;

const XDEL: Command = Command {
    name: "xdel",
    arity: -3,
    flags: flags!(WRITE | FAST),
    keys: keys![one(1): RW | DELETE],
    syntax: "key id [id ...]",
    summary: "Deletes entries of a stream.",
    run: xdel,
    ..STREAM
};

pub const COMMANDS: &[Command] = &[
    XDEL,
    Command {
        name: "xdelex",
        arity: -5,
        syntax: "key [KEEPREF | DELREF | ACKED] IDS numids id [id ...]",
        summary: "Deletes entries of a stream, with a choice about the groups that still refer to them.",
        run: |ctx, args| delete_each(ctx, args, None),
        ..XDEL
    },
    Command {
        name: "xackdel",
        arity: -6,
        keys: keys![one(1): RW | UPDATE | DELETE],
        syntax: "key group [KEEPREF | DELREF | ACKED] IDS numids id [id ...]",
        summary: "Acknowledges entries for a group, and deletes them as XDELEX does.",
        run: |ctx, args| delete_each(ctx, args, Some(args.at(2))),
        ..XDEL
    },
];

/// What XDELEX and XACKDEL say of each id.
const NOT_FOUND: i64 = -1;
const DELETED: i64 = 1;
const STILL_REFERRED_TO: i64 = 2;

fn xdel(ctx: &mut Ctx, args: Args) -> Result {
    let mut key = ctx.keys.write(&args[1]);
    let mut count = 0;
    if let Some(stream) = key.get_mut::<Stream>()? {
        let ids: Vec<Id> = args.from(2).map(ids::exact).collect::<Result<_>>()?;
        count = ids.into_iter().filter(|&id| stream.delete(id)).count();
    }
    if count > 0 {
        key.note_change(EventClasses::STREAM, "xdel");
    }
    ctx.reply.count(count);
    Ok(())
}

fn parse_options(mut words: Args<'_>) -> Result<(References, Args<'_>)> {
    let (mut references, mut ids) = (None, None);
    while !words.is_empty() {
        if words.len() > 1 && words.eat("ids") {
            let count = parse_int(words.value()?).filter(|&count| count > 0);
            let count = count.ok_or(Error::fixed("ERR Number of IDs must be a positive integer"))? as usize;
            if count > words.len() {
                return Err(Error::fixed("ERR The `numids` parameter must match the number of arguments"));
            }
            (ids, words) = (Some(words.first(count)), words.from(count));
        } else {
            references = Some(eat_references(&mut words).filter(|_| references.is_none()).ok_or(Error::SYNTAX)?);
        }
    }
    Ok((references.unwrap_or_default(), ids.ok_or(Error::fixed("ERR IDS option is required"))?))
}

/// With a group, only the entries that it has pending are deleted.
fn delete_each(ctx: &mut Ctx, args: Args, group: Option<&[u8]>) -> Result {
    let mut changes = Changes::new(ctx.keys, &args[1]);
    let mut key = ctx.keys.write(&args[1]);
    let stream = key.get_mut::<Stream>()?;
    let (references, words) = parse_options(args.from(2 + usize::from(group.is_some())))?;
    ctx.reply.array(words.len());
    let place = stream.as_ref().zip(group).and_then(|(stream, name)| stream.find_group(name));
    let Some(stream) = stream.filter(|_| place.is_some() == group.is_some()) else {
        words.for_each(|_| ctx.reply.int(NOT_FOUND));
        return Ok(());
    };
    let (mut acknowledged, mut deleted) = (Vec::new(), Vec::new());
    for id in words.map(ids::exact).collect::<Result<Vec<_>>>()? {
        if place.is_some_and(|place| !stream.groups_mut()[place].acknowledge(id)) {
            ctx.reply.int(NOT_FOUND);
            continue;
        }
        acknowledged.extend(place.map(|place| (place, id)));
        if references == References::Respect && stream.is_referred_to(id) {
            ctx.reply.int(STILL_REFERRED_TO);
            continue;
        }
        if references == References::Delete {
            stream.forget_references(id, &mut acknowledged);
        }
        let existed = stream.delete(id);
        deleted.extend(existed.then_some(id));
        ctx.reply.int(if existed || place.is_some() { DELETED } else { NOT_FOUND });
    }
    changes.acknowledged_in(stream, &acknowledged);
    changes.deleted(&deleted);
    if !deleted.is_empty() {
        key.note_change(EventClasses::STREAM, "xdel");
    }
    changes.report(ctx.keys);
    Ok(())
}
