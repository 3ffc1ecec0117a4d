//! Adding to a stream, trimming it, and setting its last id.

use super::log::Changes;
use super::trim::{self, TrimOptions};
use super::{STREAM, ids, write_id};
use crate::commands::prelude::*;
use crate::config::EventClasses;
use crate::store::Value;
use crate::store::types::stream::Id;
use crate::store::types::{Limits, Stream};

const MAX_ENTRY_BYTES: usize = 1 << 30;

pub const COMMANDS: &[Command] = &[
    Command {
        name: "xadd",
        arity: -5,
        flags: flags!(WRITE | DENYOOM | FAST | FEEDS_WAITERS),
        keys: keys![one(1): RW | UPDATE],
        syntax: "key [NOMKSTREAM] [KEEPREF | DELREF | ACKED] [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] \
                 <* | id> field value [field value ...]",
        summary: "Adds an entry to a stream, and can trim it.",
        run: xadd,
        ..STREAM
    },
    Command {
        name: "xtrim",
        arity: -4,
        flags: flags!(WRITE),
        keys: keys![one(1): RW | DELETE],
        syntax: "key <MAXLEN | MINID> [= | ~] threshold [LIMIT count] [KEEPREF | DELREF | ACKED]",
        summary: "Removes a stream's oldest entries.",
        run: xtrim,
        ..STREAM
    },
    Command {
        name: "xsetid",
        arity: -3,
        flags: flags!(WRITE | DENYOOM | FAST),
        keys: keys![one(1): RW | UPDATE],
        syntax: "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
        summary: "Sets what a stream remembers of earlier entries.",
        run: xsetid,
        ..STREAM
    },
];

/// The id that XADD is asked for.
#[derive(Clone, Copy)]
enum NewId {
    Any,
    Within(u64),
    Exactly(Id),
}

impl NewId {
    #[inline]
    fn parse(word: &[u8]) -> Result<Self> {
        match word {
            b"*" => Ok(Self::Any),
            [.., b'*'] => ids::with_any_sequence(word).map(Self::Within).ok_or(ids::INVALID_ID),
            _ => ids::exact(word).map(Self::Exactly),
        }
    }

    #[inline]
    fn after(self, last: Id, now_ms: i64) -> Result<Id> {
        let Some(next) = last.next() else {
            return Err(Error::fixed("ERR The stream has exhausted the last possible ID, unable to add more items"));
        };
        let id = match self {
            Self::Any => next.max(Id { ms: now_ms.max(0) as u64, sequence: 0 }),
            Self::Within(ms) if ms == next.ms => next,
            Self::Within(ms) => Id { ms, sequence: 0 },
            Self::Exactly(id) => id,
        };
        if id < next {
            return Err(Error::fixed(
                "ERR The ID specified in XADD is equal or smaller than the target stream top item",
            ));
        }
        Ok(id)
    }
}

fn xadd(ctx: &mut Ctx, args: Args) -> Result {
    let (mut words, mut options, mut creates) = (args.from(2), TrimOptions::default(), true);
    while words.get(0).is_some_and(|word| word.first().is_some_and(u8::is_ascii_alphabetic)) {
        // A primary that drops repeated entries has done so already.
        let producer_words = [("idmp", 3), ("idmpauto", 2)].into_iter().find(|(name, _)| words.is(0, name));
        match producer_words.filter(|_| ctx.is_replaying()) {
            Some((_, count)) => words = words.from(count),
            None if words.eat("nomkstream") => creates = false,
            None if options.eat(&mut words)? => {}
            None => break,
        }
    }
    let asked = words.next().map(NewId::parse).transpose()?;
    let trim = options.finish(ctx)?;
    let Some(asked) = asked.filter(|_| !words.is_empty() && words.len().is_multiple_of(2)) else {
        return Err(Error::arity("xadd"));
    };
    if matches!(asked, NewId::Exactly(Id::MIN)) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    let (name, now_ms, limits) = (&args[1], ctx.now_ms(), Limits::from(ctx.config()).stream);
    let mut changes = Changes::new(ctx.keys, name);
    let (mut key, mut created) = (ctx.keys.write(name), None);
    let stream = match key.get_mut::<Stream>()? {
        Some(stream) => stream,
        None if creates => created.insert(Stream::default()),
        None => {
            ctx.reply.null();
            return Ok(());
        }
    };
    let id = asked.after(stream.history().last_id, now_ms)?;
    if words.map(<[u8]>::len).sum::<usize>() > MAX_ENTRY_BYTES {
        return Err(Error::fixed("ERR Elements are too large to be stored"));
    }
    stream.append(id, words.pairs(), limits);
    let has_trimmed = trim.is_some_and(|trim| trim::apply(stream, trim, &mut changes) > 0);
    match created {
        Some(stream) => key.put(Value::Stream(stream), None, EventClasses::STREAM, "xadd"),
        None => key.note_change(EventClasses::STREAM, "xadd"),
    }
    if ctx.keys.is_logging() {
        ctx.keys.log_as([&b"XADD"[..], name, id.text().as_ref()].into_iter().chain(words.collect::<Vec<_>>()));
    }
    if has_trimmed {
        ctx.keys.notify(EventClasses::STREAM, "xtrim", name);
        changes.report(ctx.keys);
    }
    write_id(&mut ctx.reply, id);
    Ok(())
}

fn xtrim(ctx: &mut Ctx, args: Args) -> Result {
    let (mut words, mut options) = (args.from(2), TrimOptions::default());
    while options.eat(&mut words)? {}
    words.finish()?;
    let without_threshold = Error::fixed("ERR syntax error, XTRIM must be called with a trimming strategy");
    let trim = options.finish(ctx)?.ok_or(without_threshold)?;
    let mut changes = Changes::new(ctx.keys, &args[1]);
    let mut key = ctx.keys.write(&args[1]);
    let count = key.get_mut()?.map_or(0, |stream| trim::apply(stream, trim, &mut changes));
    if count > 0 {
        key.note_change(EventClasses::STREAM, "xtrim");
    }
    changes.report(ctx.keys);
    ctx.reply.count(count);
    Ok(())
}

fn xsetid(ctx: &mut Ctx, args: Args) -> Result {
    let refuse = |text| Err(Error::fixed(text));
    let (last_id, mut words) = (ids::exact(&args[2])?, args.from(3));
    let (mut entries_added, mut max_deleted_id) = (None, Id::MIN);
    while !words.is_empty() {
        if words.len() > 1 && words.eat("entriesadded") {
            let Ok(count) = u64::try_from(words.int_value()?) else {
                return refuse("ERR entries_added must be positive");
            };
            entries_added = Some(count);
        } else if words.len() > 1 && words.eat("maxdeletedid") {
            max_deleted_id = ids::exact(words.value()?)?;
            if last_id < max_deleted_id {
                return refuse("ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id");
            }
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let mut key = ctx.keys.write(&args[1]);
    let stream = key.get_mut::<Stream>()?.ok_or(Error::NO_SUCH_KEY)?;
    if last_id < stream.history().max_deleted_id {
        return refuse("ERR The ID specified in XSETID is smaller than current max_deleted_entry_id");
    } else if stream.last_entry().is_some_and(|entry| last_id < entry.id) {
        return refuse("ERR The ID specified in XSETID is smaller than the target stream top item");
    } else if entries_added.is_some_and(|count| count < stream.len() as u64) {
        return refuse("ERR The entries_added specified in XSETID is smaller than the target stream length");
    }
    let history = stream.history_mut();
    (history.last_id, history.entries_added) = (last_id, entries_added.unwrap_or(history.entries_added));
    if max_deleted_id != Id::MIN {
        history.max_deleted_id = max_deleted_id;
    }
    super::report_as_sent(ctx, "xsetid", &args[1]);
    ctx.reply.ok();
    Ok(())
}
