//! Reading a stream: by range, or from where a client or its group has come to, waiting if there is nothing yet.

use super::log::Changes;
use super::{STREAM, ids, no_key_or_group, write_array, write_each, write_entry, write_id};
use crate::clients::Wants;
use crate::commands::collection;
use crate::commands::prelude::*;
use crate::resp::{OwnedArgs, Reply};
use crate::runtime::blocking;
use crate::store::ValueRef;
use crate::store::types::Stream;
use crate::store::types::stream::{Id, Pending};
use std::time::Duration;

const XRANGE: Command = Command {
    name: "xrange",
    arity: -4,
    flags: flags!(READONLY),
    keys: keys![one(1): RO | ACCESS],
    syntax: "key start end [COUNT count]",
    summary: "Returns a stream's entries between two ids.",
    run: |ctx, args| range(ctx, args, [2, 3]),
    ..STREAM
};

const XREAD: Command = Command {
    name: "xread",
    flags: flags!(READONLY | BLOCKING),
    keys: keys![first_half("STREAMS", 1, first_key): RO | ACCESS],
    asks_to_block: |args| args.first(first_key(args).unwrap_or(0)).any(|word| word.eq_ignore_ascii_case(b"block")),
    syntax: "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
    summary: "Returns the entries after the given ids, and can wait for some.",
    run: |ctx, args| read(ctx, args, Request::parse(ctx, args, false)?),
    ..XRANGE
};

pub const COMMANDS: &[Command] = &[
    XRANGE,
    Command {
        name: "xrevrange",
        syntax: "key end start [COUNT count]",
        summary: "Returns a stream's entries between two ids, the newest first.",
        run: |ctx, args| range(ctx, args, [3, 2]),
        ..XRANGE
    },
    Command {
        name: "xlen",
        arity: 2,
        flags: flags!(READONLY | FAST),
        keys: keys![one(1): RO],
        syntax: "key",
        summary: "Counts a stream's entries.",
        run: collection::length::<Stream>,
        ..STREAM
    },
    XREAD,
    Command {
        name: "xreadgroup",
        arity: -7,
        flags: flags!(WRITE | BLOCKING),
        keys: keys![first_half("STREAMS", 4, first_key): RO | ACCESS],
        syntax: "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]",
        summary: "Gives a consumer entries that are new to its group, or again those that it has pending.",
        run: |ctx, args| read(ctx, args, Request::parse(ctx, args, true)?),
        ..XREAD
    },
];

/// The words `start_word` and `end_word` come in the order in which the entries are wanted.
fn range(ctx: &mut Ctx, args: Args, [start_word, end_word]: [usize; 2]) -> Result {
    let (start, end) = (ids::start(&args[start_word])?, ids::end(&args[end_word])?);
    let (mut words, mut count) = (args.from(4), usize::MAX);
    while !words.is_empty() {
        count = if words.eat("count") { words.int_value()?.max(0) as usize } else { return Err(Error::SYNTAX) };
    }
    match ctx.keys.read(&args[1]).into_ref::<Stream>()? {
        None => ctx.reply.array(0),
        Some(_) if count == 0 => ctx.reply.null_array(),
        Some(stream) if start_word < end_word => {
            write_each(&mut ctx.reply, stream.from(start).take_while(|entry| entry.id <= end).take(count), write_entry);
        }
        Some(stream) => {
            write_each(
                &mut ctx.reply,
                stream.down_from(end).take_while(|entry| entry.id >= start).take(count),
                write_entry,
            );
        }
    }
    Ok(())
}

/// Each option of XREAD and XREADGROUP before STREAMS, with the place of its first word.
#[inline]
fn options(args: Args<'_>) -> impl Iterator<Item = usize> {
    let next = move |&at: &usize| match () {
        _ if args.is(at, "count") || args.is(at, "block") => Some(at + 2),
        _ if args.is(at, "group") => Some(at + 3),
        _ => args.is(at, "noack").then_some(at + 1),
    };
    std::iter::successors(Some(1), next)
}

#[inline]
fn first_key(args: Args<'_>) -> Option<usize> {
    options(args).last().filter(|&at| args.is(at, "streams")).map(|at| at + 1)
}

struct Request<'a> {
    count: usize,
    /// Present where it may wait; zero is for ever.
    timeout: Option<Duration>,
    /// The group's name and the consumer's.
    reader: Option<[&'a [u8]; 2]>,
    acknowledges: bool,
    keys: Args<'a>,
    ids: Args<'a>,
}

/// Where a read starts.
#[derive(Clone, Copy)]
enum Start {
    After(Id),
    /// With what is new to the group at this place.
    NewTo(usize),
    /// With what the consumer has pending in that group, after an id.
    PendingAfter(usize, Id),
}

impl<'a> Request<'a> {
    #[inline]
    fn parse(ctx: &Ctx, args: Args<'a>, in_group: bool) -> Result<Self> {
        let (mut words, mut count, mut timeout, mut reader, mut acknowledges) =
            (args.from(1), usize::MAX, None, None, false);
        let misplaced = |option| {
            Error::new(format!("ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."))
        };
        while !(words.len() > 1 && words.eat("streams")) {
            if words.len() > 1 && words.eat("count") {
                count = usize::try_from(words.int_value()?).ok().filter(|&count| count > 0).unwrap_or(usize::MAX);
            } else if words.len() > 1 && words.eat("block") {
                timeout = Some(Duration::from_millis(blocking::parse_timeout_ms(ctx, words.value()?)? as u64));
            } else if words.len() > 2 && words.eat("group") {
                reader =
                    if in_group { Some([words.value()?, words.value()?]) } else { return Err(misplaced("GROUP")) };
            } else if words.eat("noack") {
                acknowledges = if in_group { true } else { return Err(misplaced("NOACK")) };
            } else {
                return Err(Error::SYNTAX);
            }
        }
        if !words.len().is_multiple_of(2) {
            let (name, any_id) = if in_group { ("xreadgroup", '>') } else { ("xread", '$') };
            let advice = format!("for each stream key an ID or '{any_id}' must be specified.");
            return Err(Error::new(format!("ERR Unbalanced '{name}' list of streams: {advice}")));
        }
        if in_group && reader.is_none() {
            return Err(Error::fixed("ERR Missing GROUP option for XREADGROUP"));
        }
        Ok(Self {
            count,
            timeout,
            reader,
            acknowledges,
            keys: words.first(words.len() / 2),
            ids: words.from(words.len() / 2),
        })
    }

    #[inline]
    fn start(&self, key: &[u8], stream: Option<&Stream>, word: &[u8]) -> Result<Start> {
        let Some([group, _]) = self.reader else {
            let last_id = stream.map_or(Id::MIN, |stream| stream.history().last_id);
            return Ok(Start::After(match word {
                b"$" => last_id,
                b"+" => before_last(last_id),
                b">" => {
                    let text = "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.";
                    return Err(Error::fixed(text));
                }
                _ => ids::exact(word)?,
            }));
        };
        let place = stream.and_then(|stream| stream.find_group(group));
        let place = place.ok_or_else(|| no_key_or_group(key, group, " in XREADGROUP with GROUP option"))?;
        match word {
            b">" => Ok(Start::NewTo(place)),
            &[sign @ (b'$' | b'+')] => Err(Error::new(format!(
                "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this \
                 consumer by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just \
                 return an empty result set.",
                char::from(sign)
            ))),
            _ => ids::exact(word)
                .map(|id| if id == Id::MAX { Start::NewTo(place) } else { Start::PendingAfter(place, id) }),
        }
    }
}

/// What `+` reads after. It finds nothing where the entry with the last id has been deleted.
fn before_last(last_id: Id) -> Id {
    last_id.previous().unwrap_or(Id::MIN)
}

#[inline]
fn read(ctx: &mut Ctx, args: Args, request: Request) -> Result {
    let mut starts = Vec::with_capacity(request.keys.len());
    for (key, word) in request.keys.zip(request.ids) {
        starts.push(request.start(key, ctx.keys.read(key).into_ref()?, word)?);
    }
    let (mark, mut served) = (ctx.reply.mark(), 0);
    for (key, &start) in request.keys.zip(&starts) {
        let key_mark = ctx.reply.mark();
        if !ctx.reply.is_resp3() {
            ctx.reply.array(2);
        }
        ctx.reply.bulk(key);
        if read_one(ctx, &request, key, start)? {
            served += 1;
        } else {
            ctx.reply.truncate(key_mark);
        }
    }
    match request.timeout {
        _ if served > 0 => {
            ctx.reply
                .insert_header(mark, |reply| if reply.is_resp3() { reply.map(served) } else { reply.array(served) });
        }
        None => ctx.reply.null_array(),
        Some(timeout) => {
            // `$` must mean later what it means now.
            let mut fixed: OwnedArgs = args.first(args.len() - starts.len()).collect();
            for (start, word) in starts.iter().zip(request.ids) {
                match start {
                    Start::After(id) if word == b"$" => fixed.push(id.text().as_ref()),
                    _ => fixed.push(word),
                }
            }
            let keys = args.len() - 2 * starts.len()..args.len() - starts.len();
            let timeout = Some(timeout).filter(|timeout| !timeout.is_zero());
            blocking::block_for(ctx, fixed.args(), keys, Wants::Test(ends_wait), timeout)?;
        }
    }
    Ok(())
}

/// Writes the entries of one stream, and gives whether it has a place in the reply.
#[inline]
fn read_one(ctx: &mut Ctx, request: &Request, name: &[u8], start: Start) -> Result<bool> {
    let (place, pending_after, consumer) = match (start, request.reader) {
        (Start::NewTo(place), Some([_, consumer])) => (place, None, consumer),
        (Start::PendingAfter(place, id), Some([_, consumer])) => (place, id.next(), consumer),
        (Start::After(id), _)
            if let (Some(ValueRef::Stream(stream)), Some(next)) = (ctx.keys.value(name), id.next()) =>
        {
            return Ok(write_each(&mut ctx.reply, stream.from(next).take(request.count), write_entry) > 0);
        }
        _ => return Ok(false),
    };
    let (now_ms, mut changes) = (ctx.now_ms(), Changes::new(ctx.keys, name));
    let mut key = ctx.keys.open(name);
    let Some(stream) = key.get_mut::<Stream>()? else { return Ok(false) };
    let consumer = changes.open_consumer(&mut stream.groups_mut()[place], consumer, now_ms);
    let pending = Pending { delivered_ms: now_ms, deliveries: 1, consumer };
    let count = write_array(&mut ctx.reply, |reply| match pending_after {
        Some(start) => deliver_again(reply, (stream, place), (start, request.count), pending, &mut changes),
        None => deliver_new(reply, (stream, place), request, pending, &mut changes),
    });
    changes.report(ctx.keys);
    Ok(count > 0 || pending_after.is_some())
}

#[inline]
fn deliver_new(
    reply: &mut Reply,
    (stream, place): (&mut Stream, usize),
    request: &Request,
    pending: Pending,
    changes: &mut Changes,
) -> usize {
    let mut ids = Vec::new();
    let count = stream.deliver(place, request.count, (!request.acknowledges).then_some(pending), |entry| {
        write_entry(reply, entry);
        ids.extend(changes.is_logging().then_some(entry.id));
    });
    if count > 0 {
        let group = &mut stream.groups_mut()[place];
        if !request.acknowledges {
            group.consumer_mut(pending.consumer).active_ms = Some(pending.delivered_ms);
            changes.assigned(group, &ids, pending);
        }
        changes.moved(group);
    }
    count
}

/// An entry that has been deleted shows with its id alone.
fn deliver_again(
    reply: &mut Reply,
    (stream, place): (&mut Stream, usize),
    (start, count): (Id, usize),
    now: Pending,
    changes: &mut Changes,
) -> usize {
    let ids: Vec<Id> = stream.groups()[place].consumer(now.consumer).pending_from(start).take(count).collect();
    for &id in &ids {
        let Some(entry) = stream.get(id) else {
            reply.array(2);
            write_id(reply, id);
            reply.null_array();
            continue;
        };
        write_entry(reply, entry);
        let group = &mut stream.groups_mut()[place];
        let pending = Pending {
            deliveries: group.pending().get(id).map_or(1, |before| before.deliveries.wrapping_add(1)),
            ..now
        };
        group.assign(id, pending);
        changes.assigned(group, &[id], pending);
    }
    ids.len()
}

/// Whether running a blocked read again would give entries from this key, or an error about it.
fn ends_wait(args: Args<'_>, key: &[u8], value: Option<ValueRef<'_>>) -> bool {
    let group = options(args).filter(|&at| args.is(at, "group")).last().map(|at| args.at(at + 1));
    let Some(ValueRef::Stream(stream)) = value else { return group.is_some() };
    if let Some(name) = group {
        return stream.find_group(name).is_none_or(|place| stream.has_after(stream.groups()[place].last_id));
    }
    let words = args.from(first_key(args).unwrap_or(0));
    let mut ids = words.zip(words.from(words.len() / 2)).filter(|(name, _)| *name == key);
    // Any word but an id is `+`.
    ids.any(|(_, word)| stream.has_after(ids::exact(word).unwrap_or(before_last(stream.history().last_id))))
}
