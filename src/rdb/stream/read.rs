//! Builds a stream from its nodes and its summary, and checks that they agree.

use super::{DELETED, SHARES_NAMES};
use crate::rdb::Fault;
use crate::rdb::input::{Cursor, Input};
use crate::rdb::packed::Container;
use crate::resp::{Args, OwnedArgs};
use crate::store::Collection;
use crate::store::types::Stream;
use crate::store::types::stream::{BlockLimits, Group, History, Id, Pending};
use crate::text::parse_int;
use std::collections::BTreeMap;

const DAMAGED_NODE: Fault = Fault::Damaged("an invalid node in a stream");
const ID_BYTES: usize = 16;

/// What the summary has, each in addition to those before.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(in crate::rdb) enum Revision {
    First,
    /// The counts that a group's lag is worked out from.
    Counts,
    /// When each consumer last got something.
    ActiveTimes,
    /// What Redis remembers to drop repeated entries. Mayfly has no use for it.
    Producers,
    /// Pending entries that their consumers have given up.
    Released,
}

fn integer(words: &mut Args) -> Result<i64, Fault> {
    let Some(integer) = words.next().and_then(parse_int) else { return Err(DAMAGED_NODE) };
    Ok(integer)
}

/// Takes `each` words for every one of `count`.
fn take<'a>(words: &mut Args<'a>, count: i64, each: usize) -> Result<Args<'a>, Fault> {
    let len = usize::try_from(count).ok().and_then(|count| count.checked_mul(each));
    let Some(len) = len.filter(|&len| len <= words.len()) else { return Err(DAMAGED_NODE) };
    Ok(std::mem::replace(words, words.from(len)).first(len))
}

pub(in crate::rdb) fn read_node(
    stream: &mut Stream,
    input: &mut Cursor,
    scratch: &mut Vec<u8>,
    limits: BlockLimits,
) -> Result<(), Fault> {
    let base = Id::of_number(u128::from_be_bytes(input.string(scratch)?.try_into().map_err(|_| DAMAGED_NODE)?));
    let listpack = Some(input.string(scratch)?).filter(|listpack| listpack.len() < 1 << 31).ok_or(DAMAGED_NODE)?;
    let mut elements = OwnedArgs::with_capacity(listpack.len(), 512);
    Container::Listpack.walk(listpack, &mut |element| {
        elements.push(element);
        if elements.byte_len() < 1 << 31 { Ok(()) } else { Err(DAMAGED_NODE) }
    })?;
    let words = &mut elements.args();
    let ([live, _, name_count], before) = ([integer(words)?, integer(words)?, integer(words)?], stream.len());
    let names = take(words, name_count, 1)?;
    take(words, 1, 1)?;
    while !words.is_empty() {
        let [flags, ms, sequence] = [integer(words)?, integer(words)?, integer(words)?];
        let id = Id { ms: base.ms.wrapping_add_signed(ms), sequence: base.sequence.wrapping_add_signed(sequence) };
        let shares_names = flags & SHARES_NAMES != 0;
        let strings = if shares_names {
            take(words, name_count, 1)
        } else {
            integer(words).and_then(|count| take(words, count, 2))
        }?;
        take(words, 1, 1)?;
        match shares_names {
            _ if flags & DELETED != 0 => {}
            _ if stream.len() > 0 && id <= stream.history().last_id => {
                return Err(Fault::Damaged("a stream is out of order"));
            }
            true => stream.append(id, (0..names.len()).map(|at| (names.at(at), strings.at(at))), limits),
            false => stream.append(id, strings.pairs(), limits),
        }
    }
    if (stream.len() - before) as i64 == live { Ok(()) } else { Err(DAMAGED_NODE) }
}

fn number(input: &mut impl Input) -> Result<u64, Fault> {
    input.length().map(|number| number as u64)
}

fn id(input: &mut impl Input) -> Result<Id, Fault> {
    Ok(Id { ms: number(input)?, sequence: number(input)? })
}

fn raw_id(input: &mut Cursor) -> Result<Id, Fault> {
    input.array().map(|bytes| Id::of_number(u128::from_be_bytes(bytes)))
}

fn skip_numbers(input: &mut impl Input, count: usize) -> Result<(), Fault> {
    (0..count).try_for_each(|_| input.length().map(drop))
}

fn skip_ids(input: &mut impl Input) -> Result<(), Fault> {
    (0..input.length()?).try_for_each(|_| input.bytes(ID_BYTES).map(drop))
}

fn skip_producers(input: &mut impl Input, revision: Revision) -> Result<(), Fault> {
    if revision >= Revision::Producers {
        skip_numbers(input, 2)?;
        for _ in 0..input.length()? {
            input.skip_string()?;
            (0..input.length()?).try_for_each(|_| input.skip_string().and_then(|()| skip_numbers(input, 2)))?;
        }
        skip_numbers(input, 2)?;
    }
    Ok(())
}

/// Finds where a summary ends.
pub(in crate::rdb) fn skip_summary(input: &mut impl Input, revision: Revision) -> Result<(), Fault> {
    let has_counts = revision >= Revision::Counts;
    skip_numbers(input, if has_counts { 8 } else { 3 })?;
    for _ in 0..input.length()? {
        input.skip_string()?;
        skip_numbers(input, 2 + usize::from(has_counts))?;
        (0..input.length()?)
            .try_for_each(|_| input.bytes(ID_BYTES + 8).map(drop).and_then(|()| skip_numbers(input, 1)))?;
        for _ in 0..input.length()? {
            input.skip_string()?;
            input.bytes(if revision >= Revision::ActiveTimes { 16 } else { 8 })?;
            skip_ids(input)?;
        }
        if revision >= Revision::Released {
            skip_ids(input)?;
        }
    }
    skip_producers(input, revision)
}

pub(in crate::rdb) fn read_summary(stream: &mut Stream, input: &mut Cursor, revision: Revision) -> Result<(), Fault> {
    let (len, last_id) = (input.length()?, id(input)?);
    if len != stream.len() || last_id < stream.history().last_id {
        return Err(Fault::Damaged("a stream's summary does not match its entries"));
    }
    *stream.history_mut() = History { last_id, max_deleted_id: Id::MIN, entries_added: len as u64 };
    if revision >= Revision::Counts {
        let _first_id = id(input)?;
        *stream.history_mut() = History { last_id, max_deleted_id: id(input)?, entries_added: number(input)? };
    }
    for _ in 0..input.length()? {
        let group = read_group(stream, input, revision)?;
        if !stream.add_group(group) {
            return Err(Fault::Damaged("a consumer group appears twice"));
        }
    }
    skip_producers(input, revision)
}

fn read_group(stream: &Stream, input: &mut Cursor, revision: Revision) -> Result<Group, Fault> {
    const UNMATCHED: Fault = Fault::Damaged("a group's pending entries do not match those of its consumers");
    let (name, last_id) = (input.owned_string()?, id(input)?);
    let entries_read = match revision {
        Revision::First => stream.added_up_to(last_id),
        _ => Some(number(input)?).filter(|&read| read != u64::MAX),
    };
    let (mut group, mut unowned) = (Group::new(&name, last_id, entries_read), BTreeMap::new());
    for _ in 0..input.length()? {
        if unowned.insert(raw_id(input)?, (input.signed(8)?, number(input)?)).is_some() {
            return Err(UNMATCHED);
        }
    }
    let mut read_owned = |input: &mut Cursor, group: &mut Group, name: &[u8], seen_ms: i64| {
        (0..input.length()?).try_for_each(|_| {
            let (id, (consumer, _)) = (raw_id(input)?, group.open_consumer(name, seen_ms));
            let (delivered_ms, deliveries) = unowned.remove(&id).ok_or(UNMATCHED)?;
            group.assign(id, Pending { delivered_ms, deliveries, consumer });
            Ok::<_, Fault>(())
        })
    };
    for _ in 0..input.length()? {
        let (name, seen_ms) = (input.owned_string()?, input.signed(8)?);
        let active_ms = if revision >= Revision::ActiveTimes { input.signed(8)? } else { seen_ms };
        let (consumer, true) = group.open_consumer(&name, seen_ms) else {
            return Err(Fault::Damaged("a consumer appears twice"));
        };
        group.consumer_mut(consumer).active_ms = (active_ms != -1).then_some(active_ms);
        read_owned(input, &mut group, &name, seen_ms)?;
    }
    if revision >= Revision::Released {
        // Redis lists these under an empty name too.
        read_owned(input, &mut group, b"", 0)?;
    }
    if unowned.is_empty() { Ok(group) } else { Err(UNMATCHED) }
}
