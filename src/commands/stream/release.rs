//! Giving pending entries back to their group, as Redis 8 can.

use super::claim::open;
use super::log::Changes;
use super::{STREAM, ids};
use crate::commands::prelude::*;
use crate::store::types::stream::{Id, Pending};
use crate::text::parse_int;

pub const COMMANDS: &[Command] = &[Command {
    name: "xnack",
    arity: -7,
    flags: flags!(WRITE | FAST),
    keys: keys![one(1): RW | UPDATE],
    syntax: "key group <SILENT | FAIL | FATAL> IDS numids id [id ...] [RETRYCOUNT count] [FORCE]",
    summary: "Takes pending entries from their consumers, so that others can claim them at once.",
    run: xnack,
    ..STREAM
}];

struct Request {
    ids: Vec<Id>,
    /// Gives an entry's new number of deliveries.
    recount: fn(u64) -> u64,
    deliveries: Option<u64>,
    is_forced: bool,
}

fn parse(mut words: Args) -> Result<Request> {
    let recount: fn(u64) -> u64 = match () {
        _ if words.eat("silent") => |count| count.saturating_sub(1),
        _ if words.eat("fail") => |count| count,
        _ if words.eat("fatal") => |_| i64::MAX as u64,
        _ => return Err(Error::fixed("ERR mode must be SILENT, FAIL, or FATAL")),
    };
    let (mut listed, mut deliveries, mut is_forced) = (None, None, false);
    while !words.is_empty() {
        if words.len() > 1 && words.eat("ids") {
            let count = parse_int(words.value()?).filter(|count| (1..=i32::MAX.into()).contains(count));
            let count = count.ok_or(Error::fixed("ERR numids must be a positive integer"))? as usize;
            if count > words.len() {
                return Err(Error::fixed("ERR number of IDs doesn't match numids"));
            }
            (listed, words) = (Some(words.first(count)), words.from(count));
        } else if words.len() > 1 && words.eat("retrycount") {
            let count = u64::try_from(words.int_value()?);
            deliveries = Some(count.map_err(|_| Error::fixed("ERR Invalid RETRYCOUNT value, must be >= 0"))?);
        } else if words.eat("force") {
            is_forced = true;
        } else {
            return Err(Error::quoting("ERR Unrecognized XNACK option '", &words[0], "'"));
        }
    }
    let listed = listed.ok_or(Error::fixed("ERR syntax error, expected IDS keyword"))?;
    Ok(Request { ids: listed.map(ids::exact).collect::<Result<_>>()?, recount, deliveries, is_forced })
}

/// The entries go to a consumer with an empty name, which the formats of Redis 7.0 and Valkey can express.
fn xnack(ctx: &mut Ctx, args: Args) -> Result {
    let (now_ms, mut changes) = (ctx.now_ms(), Changes::new(ctx.keys, &args[1]));
    let mut key = ctx.keys.read(&args[1]);
    let (stream, place) = open(&mut key, args)?;
    let (request, mut count) = (parse(args.from(3))?, 0);
    for &id in &request.ids {
        let (exists, group) = (stream.get(id).is_some(), &mut stream.groups_mut()[place]);
        let before = group.pending().get(id).map(|pending| pending.deliveries);
        count += usize::from(before.is_some() || exists && request.is_forced);
        // An entry that has been deleted cannot be claimed, so it stays where it is.
        if let Some(before) = before.or(request.is_forced.then_some(0)).filter(|_| exists) {
            let deliveries = request.deliveries.unwrap_or((request.recount)(before));
            let pending = Pending { delivered_ms: 0, deliveries, consumer: group.open_consumer(b"", now_ms).0 };
            group.assign(id, pending);
            changes.assigned(group, &[id], pending);
        }
    }
    changes.report(ctx.keys);
    ctx.reply.count(count);
    Ok(())
}
