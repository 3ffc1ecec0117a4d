//! Giving a group's pending entries to another consumer.

use super::log::Changes;
use super::{STREAM, ids, no_key_or_group, write_array, write_each, write_entry, write_id};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::store::Key;
use crate::store::types::Stream;
use crate::store::types::stream::{ConsumerNumber, Id, Pending};
use crate::text::parse_int;

/// XAUTOCLAIM looks at so many pending entries for each that it is asked for.
const LOOKS_PER_CLAIM: usize = 10;

pub const COMMANDS: &[Command] = &[
    Command {
        name: "xclaim",
        arity: -6,
        flags: flags!(WRITE | FAST),
        keys: keys![one(1): RW | UPDATE],
        syntax: "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] \
                 [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]",
        summary: "Gives a consumer these pending entries, if they have been idle for long enough.",
        run: xclaim,
        ..STREAM
    },
    Command {
        name: "xautoclaim",
        arity: -6,
        flags: flags!(WRITE | FAST),
        keys: keys![one(1): RW | DELETE],
        syntax: "key group consumer min-idle-time start [COUNT count] [JUSTID]",
        summary: "Gives a consumer the next pending entries that have been idle for long enough.",
        run: xautoclaim,
        ..STREAM
    },
];

#[derive(Default)]
struct Terms {
    now_ms: i64,
    min_idle_ms: i64,
    delivered_ms: i64,
    deliveries: Option<u64>,
    /// An entry that is not pending becomes so.
    is_forced: bool,
    /// Only ids are returned, which does not count as a delivery.
    just_ids: bool,
}

#[derive(PartialEq)]
enum Outcome {
    Claimed,
    /// It was pending and has been deleted, so it is pending no more.
    Gone,
    Passed,
}

struct Claimant<'a> {
    stream: &'a mut Stream,
    place: usize,
    consumer: ConsumerNumber,
    terms: Terms,
}

impl Claimant<'_> {
    /// Writes the entry if it is claimed.
    fn claim(&mut self, id: Id, reply: &mut Reply, changes: &mut Changes) -> Outcome {
        let (terms, before) = (&self.terms, self.stream.groups()[self.place].pending().get(id).copied());
        let Some(entry) = self.stream.get(id) else {
            let group = &mut self.stream.groups_mut()[self.place];
            return if group.acknowledge(id) {
                changes.acknowledged(group, id);
                Outcome::Gone
            } else {
                Outcome::Passed
            };
        };
        let is_idle = |before: Pending| {
            terms.min_idle_ms <= 0 || terms.now_ms.saturating_sub(before.delivered_ms) >= terms.min_idle_ms
        };
        if !before.map_or(terms.is_forced, is_idle) {
            return Outcome::Passed;
        }
        if terms.just_ids {
            write_id(reply, id)
        } else {
            write_entry(reply, entry)
        }
        let deliveries = before.map_or(1, |before| before.deliveries).wrapping_add(u64::from(!terms.just_ids));
        let pending = Pending {
            delivered_ms: terms.delivered_ms,
            deliveries: terms.deliveries.unwrap_or(deliveries),
            consumer: self.consumer,
        };
        let group = &mut self.stream.groups_mut()[self.place];
        group.assign(id, pending);
        group.consumer_mut(self.consumer).active_ms = Some(terms.now_ms);
        changes.assigned(group, &[id], pending);
        Outcome::Claimed
    }
}

pub(super) fn open<'a>(key: &'a mut Key, args: Args) -> Result<(&'a mut Stream, usize)> {
    let found = key.get_mut::<Stream>()?.and_then(|stream| stream.find_group(&args[2]).map(|place| (stream, place)));
    found.ok_or_else(|| no_key_or_group(&args[1], &args[2], ""))
}

fn integer(word: &[u8], what: &str) -> Result<i64> {
    parse_int(word).ok_or_else(|| Error::new(format!("ERR Invalid {what}")))
}

/// Gives the value of LASTID too.
fn parse_claim_options(mut words: Args, terms: &mut Terms) -> Result<Id> {
    let (mut last_id, mut delivered_ms) = (Id::MIN, terms.now_ms);
    while !words.is_empty() {
        let has_value = words.len() > 1;
        if words.eat("force") {
            terms.is_forced = true;
        } else if words.eat("justid") {
            terms.just_ids = true;
        } else if has_value && words.eat("idle") {
            delivered_ms = terms.now_ms.saturating_sub(integer(words.value()?, "IDLE option argument for XCLAIM")?);
        } else if has_value && words.eat("time") {
            delivered_ms = integer(words.value()?, "TIME option argument for XCLAIM")?;
        } else if has_value && words.eat("retrycount") {
            terms.deliveries = integer(words.value()?, "RETRYCOUNT option argument for XCLAIM")?.try_into().ok();
        } else if has_value && words.eat("lastid") {
            last_id = ids::exact(words.value()?)?;
        } else {
            return Err(Error::quoting("ERR Unrecognized XCLAIM option '", &words[0], "'"));
        }
    }
    // The client may have worked the time out from a clock that is a little ahead.
    terms.delivered_ms = if (0..terms.now_ms).contains(&delivered_ms) { delivered_ms } else { terms.now_ms };
    Ok(last_id)
}

fn xclaim(ctx: &mut Ctx, args: Args) -> Result {
    let (now_ms, mut changes) = (ctx.now_ms(), Changes::new(ctx.keys, &args[1]));
    let mut key = ctx.keys.read(&args[1]);
    let (stream, place) = open(&mut key, args)?;
    let min_idle_ms = integer(&args[4], "min-idle-time argument for XCLAIM")?;
    let ids: Vec<Id> = args.from(5).map_while(|word| ids::exact(word).ok()).collect();
    let mut terms = Terms { now_ms, min_idle_ms, ..Terms::default() };
    let last_id = parse_claim_options(args.from(5 + ids.len()), &mut terms)?;
    let group = &mut stream.groups_mut()[place];
    if last_id > group.last_id {
        group.last_id = last_id;
        changes.moved(group);
    }
    let consumer = changes.open_consumer(group, &args[3], now_ms);
    let mut claimant = Claimant { stream, place, consumer, terms };
    write_array(&mut ctx.reply, |reply| {
        ids.into_iter().filter(|&id| claimant.claim(id, reply, &mut changes) == Outcome::Claimed).count()
    });
    changes.report(ctx.keys);
    Ok(())
}

fn xautoclaim(ctx: &mut Ctx, args: Args) -> Result {
    let (now_ms, min_idle_ms) = (ctx.now_ms(), integer(&args[4], "min-idle-time argument for XAUTOCLAIM")?);
    let mut terms = Terms { now_ms, min_idle_ms, delivered_ms: now_ms, ..Terms::default() };
    let (start, mut words, mut count) = (ids::start(&args[5])?, args.from(6), 100);
    while !words.is_empty() {
        if words.len() > 1 && words.eat("count") {
            let valid = parse_int(words.value()?).filter(|count| (1..=i64::MAX / 16).contains(count));
            count = valid.ok_or(Error::fixed("ERR COUNT must be > 0"))? as usize;
        } else {
            terms.just_ids = if words.eat("justid") { true } else { return Err(Error::SYNTAX) };
        }
    }
    let mut changes = Changes::new(ctx.keys, &args[1]);
    let mut key = ctx.keys.read(&args[1]);
    let (stream, place) = open(&mut key, args)?;
    let consumer = changes.open_consumer(&mut stream.groups_mut()[place], &args[3], now_ms);
    let mut claimant = Claimant { stream, place, consumer, terms };
    let next_from = |stream: &Stream, id: Option<Id>| Some(stream.groups()[place].pending().from(id?).next()?.0);
    let (mut next, mut gone) = (next_from(claimant.stream, Some(start)), Vec::new());
    ctx.reply.array(3);
    let mark = ctx.reply.mark();
    write_array(&mut ctx.reply, |reply| {
        let (mut claimed, mut looks) = (0, 0..count * LOOKS_PER_CLAIM);
        while let Some(id) = next.filter(|_| claimed + gone.len() < count && looks.next().is_some()) {
            match claimant.claim(id, reply, &mut changes) {
                Outcome::Claimed => claimed += 1,
                Outcome::Gone => gone.push(id),
                Outcome::Passed => {}
            }
            next = next_from(claimant.stream, id.next());
        }
        claimed
    });
    ctx.reply.insert_header(mark, |reply| write_id(reply, next.unwrap_or(Id::MIN)));
    write_each(&mut ctx.reply, gone.into_iter(), write_id);
    changes.report(ctx.keys);
    Ok(())
}
