//! Acknowledging a group's pending entries, and listing them.

use super::{STREAM, ids, no_key_or_group, write_each, write_id};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::store::types::Stream;
use crate::store::types::stream::{Group as ConsumerGroup, Id};
use either::Either;

pub const COMMANDS: &[Command] = &[
    Command {
        name: "xack",
        arity: -4,
        flags: flags!(WRITE | FAST),
        keys: keys![one(1): RW | UPDATE],
        syntax: "key group id [id ...]",
        summary: "Says that a group has dealt with entries, which are then no longer pending.",
        run: xack,
        ..STREAM
    },
    Command {
        name: "xpending",
        arity: -3,
        flags: flags!(READONLY),
        keys: keys![one(1): RO | ACCESS],
        syntax: "key group [[IDLE min-idle-time] start end count [consumer]]",
        summary: "Sums up or lists the entries that a group has not acknowledged.",
        run: xpending,
        ..STREAM
    },
];

fn xack(ctx: &mut Ctx, args: Args) -> Result {
    let (mut key, mut count) = (ctx.keys.write(&args[1]), 0);
    if let Some(stream) = key.get_mut::<Stream>()?
        && let Some(place) = stream.find_group(&args[2])
    {
        args.from(3).try_for_each(|word| ids::exact(word).map(drop))?;
        let group = &mut stream.groups_mut()[place];
        count = args.from(3).flat_map(ids::exact).filter(|&id| group.acknowledge(id)).count();
    }
    if count > 0 {
        ctx.keys.count_change();
        ctx.keys.log_verbatim();
    }
    ctx.reply.count(count);
    Ok(())
}

struct Selection<'a> {
    min_idle_ms: i64,
    start: Id,
    end: Id,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Selection<'a> {
    fn parse(mut words: Args<'a>) -> Result<Self> {
        if !(3..=6).contains(&words.len()) {
            return Err(Error::SYNTAX);
        }
        let min_idle_ms = if words.eat("idle") { words.int_value()? } else { 0 };
        if words.len() < 3 {
            return Err(Error::SYNTAX);
        }
        let count = words.int(2)?.max(0) as usize;
        Ok(Self {
            min_idle_ms,
            start: ids::start(&words[0])?,
            end: ids::end(&words[1])?,
            count,
            consumer: words.get(3),
        })
    }
}

fn xpending(ctx: &mut Ctx, args: Args) -> Result {
    let (selection, now_ms) = ((args.len() > 3).then(|| Selection::parse(args.from(3))).transpose()?, ctx.now_ms());
    let stream = ctx.keys.read(&args[1]).into_ref::<Stream>()?;
    let group = stream.and_then(|stream| Some(&stream.groups()[stream.find_group(&args[2])?]));
    let group = group.ok_or_else(|| no_key_or_group(&args[1], &args[2], ""))?;
    match selection {
        Some(selection) => write_selection(&mut ctx.reply, group, selection, now_ms),
        None => write_summary(&mut ctx.reply, group),
    }
    Ok(())
}

fn write_summary(reply: &mut Reply, group: &ConsumerGroup) {
    reply.array(4);
    reply.count(group.pending().len());
    for end in [group.pending().first(), group.pending().last()] {
        reply.bulk_or_null(end.map(|(id, _)| id.text()));
    }
    if group.pending().len() == 0 {
        return reply.null_array();
    }
    write_each(reply, group.consumers().filter(|consumer| consumer.pending_count() > 0), |reply, consumer| {
        reply.array(2);
        reply.bulk(consumer.name());
        reply.bulk_int(consumer.pending_count());
    });
}

fn write_selection(reply: &mut Reply, group: &ConsumerGroup, selection: Selection, now_ms: i64) {
    let Selection { min_idle_ms, start, end, count, consumer } = selection;
    let entries = match consumer {
        None => Either::Left(group.pending().from(start).copied()),
        Some(name) => {
            let ids =
                group.find_consumer(name).into_iter().flat_map(|number| group.consumer(number).pending_from(start));
            Either::Right(ids.filter_map(|id| Some((id, *group.pending().get(id)?))))
        }
    };
    let idle_ms = |delivered_ms: i64| now_ms.saturating_sub(delivered_ms);
    let entries = entries.take_while(|(id, _)| *id <= end);
    let entries = entries.filter(|(_, pending)| min_idle_ms == 0 || idle_ms(pending.delivered_ms) >= min_idle_ms);
    write_each(reply, entries.take(count), |reply, (id, pending)| {
        reply.array(4);
        write_id(reply, id);
        reply.bulk(group.consumer(pending.consumer).name());
        reply.int(idle_ms(pending.delivered_ms).max(0));
        reply.int(pending.deliveries as i64);
    });
}
