//! SORT and SORT_RO. A `BY` or `GET` pattern may name any key, so a command that has one holds every shard.

use super::collection::{self, limits};
use super::prelude::*;
use crate::runtime::{Find, KeyFlags, KeySpec, Nesting, Routing, permissions};
use crate::store::types::{End, List};
use crate::store::{Keyspace, ValueRef};
use crate::text::float::{parse_c_double, parse_double};
use std::cmp::Ordering;

const NOT_NUMERIC: Error = Error::fixed("ERR One or more scores can't be converted into double");

const SOURCE: KeySpec = KeySpec { find: Find::one(1), flags: KeyFlags::RO.union(KeyFlags::ACCESS) };
/// The keys that BY and GET lead to, which are not among the words.
const INDIRECT: KeySpec = KeySpec { find: Find::Search(|_| None), ..SOURCE };
const DESTINATION: KeySpec = KeySpec {
    find: Find::Search(|args| Options::parse(args, true).ok()?.store_at),
    flags: KeyFlags::OW.union(KeyFlags::UPDATE),
};

const SORT_RO: Command = Command {
    name: "sort_ro",
    arity: -2,
    flags: flags!(READONLY),
    group: Group::Generic,
    categories: Categories::LIST.union(Categories::SET).union(Categories::SORTEDSET).union(Categories::DANGEROUS),
    keys: &[SOURCE, INDIRECT],
    route: Route::AllIf(reads_other_keys),
    syntax: "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA]",
    summary: "Returns a list, set or sorted set in order, or values that its elements lead to.",
    run: |ctx, args| sort(ctx, args, false),
    ..Command::ROW
};

pub const COMMANDS: &[Command] = &[
    SORT_RO,
    Command {
        name: "sort",
        flags: flags!(WRITE | DENYOOM | FEEDS_WAITERS),
        keys: &[SOURCE, INDIRECT, DESTINATION],
        syntax: "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA] \
                 [STORE destination]",
        summary: "Like SORT_RO, and can store the result as a list.",
        run: |ctx, args| sort(ctx, args, true),
        ..SORT_RO
    },
];

/// How an element leads to a value.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`
    Element,
    /// `prefix*suffix` is a string, and `prefix*suffix->field` is in a hash.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
    /// Anything else.
    Nothing,
}

impl<'a> Pattern<'a> {
    fn parse(word: &'a [u8]) -> Self {
        let Some(star) = memchr::memchr(b'*', word) else {
            return if word == b"#" { Self::Element } else { Self::Nothing };
        };
        let (prefix, rest) = (&word[..star], &word[star + 1..]);
        match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Self::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    fn is_key(&self) -> bool {
        matches!(self, Self::Key { .. })
    }

    fn follow(self, keys: &mut Keyspace, element: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Element => Some(element.to_vec()),
            Self::Nothing => None,
            Self::Key { prefix, suffix, field } => {
                match (keys.read(&[prefix, element, suffix].concat()).value()?, field) {
                    (ValueRef::String(value), None) => Some(value.to_vec()),
                    (ValueRef::Hash(hash), Some(field)) => hash.get(field).map(|value| value.to_vec()),
                    (ValueRef::String(_), Some(_)) | (ValueRef::Hash(_), None) => None,
                    (ValueRef::List(_) | ValueRef::Set(_) | ValueRef::ZSet(_) | ValueRef::Stream(_), _) => None,
                }
            }
        }
    }
}

struct Options<'a> {
    /// `Nothing` leaves the elements in the order they have.
    by: Pattern<'a>,
    gets: Vec<Pattern<'a>>,
    descending: bool,
    alpha: bool,
    skip: usize,
    take: usize,
    /// The word that names the destination.
    store_at: Option<usize>,
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>, may_store: bool) -> Result<Self> {
        let (by, gets) = (Pattern::Element, Vec::new());
        let mut options = Self { by, gets, descending: false, alpha: false, skip: 0, take: usize::MAX, store_at: None };
        let (mut words, mut unsorted) = (args.from(2), false);
        while !words.is_empty() {
            if words.eat("asc") {
                options.descending = false;
            } else if words.eat("desc") {
                options.descending = true;
            } else if words.eat("alpha") {
                options.alpha = true;
            } else if words.len() > 2 && words.eat("limit") {
                options.skip = usize::try_from(words.int_value()?).unwrap_or(0);
                options.take = usize::try_from(words.int_value()?).unwrap_or(usize::MAX);
            } else if may_store && words.eat("store") {
                options.store_at = Some(args.len() - words.len());
                words.value()?;
            } else if words.eat("by") {
                let pattern = Pattern::parse(words.value()?);
                unsorted |= !pattern.is_key();
                options.by = if unsorted { Pattern::Nothing } else { pattern };
            } else if words.eat("get") {
                options.gets.push(Pattern::parse(words.value()?));
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    /// The part of `elements` that LIMIT selects.
    fn window(&self, elements: impl Iterator<Item: Into<Vec<u8>>>) -> Vec<Vec<u8>> {
        elements.skip(self.skip).take(self.take).map(Into::into).collect()
    }

    /// The same for elements that are in ascending order already.
    fn directed_window(&self, elements: impl DoubleEndedIterator<Item: Into<Vec<u8>>>) -> Vec<Vec<u8>> {
        if self.descending { self.window(elements.rev()) } else { self.window(elements) }
    }
}

fn reads_other_keys(_: Routing, args: Args) -> bool {
    Options::parse(args, true).is_ok_and(|options| options.by.is_key() || options.gets.iter().any(Pattern::is_key))
}

/// The selected elements of the source, in their final order.
fn select(ctx: &mut Ctx, name: &[u8], options: &Options) -> Result<Vec<Vec<u8>>> {
    let unsorted = matches!(options.by, Pattern::Nothing);
    let elements = match ctx.keys.read(name).value() {
        None => Vec::new(),
        Some(ValueRef::List(list)) if unsorted => return Ok(options.directed_window(list.iter())),
        Some(ValueRef::ZSet(zset)) if unsorted => {
            return Ok(options.directed_window(zset.iter().map(|(member, _)| member)));
        }
        Some(ValueRef::List(list)) => list.iter().map(<[u8]>::to_vec).collect(),
        Some(ValueRef::ZSet(zset)) => zset.iter().map(|(member, _)| member.to_vec()).collect(),
        Some(ValueRef::Set(set)) => {
            let mut members: Vec<_> = set.iter().map(|member| member.to_vec()).collect();
            if unsorted && options.store_at.is_none() && ctx.place != Nesting::Script {
                return Ok(options.window(members.into_iter()));
            }
            // Ties keep the order of a small set, which is Valkey's too. That of a table differs with each process.
            if unsorted || set.encoding() == "hashtable" {
                members.sort_unstable();
            }
            if unsorted {
                return Ok(options.directed_window(members.into_iter()));
            }
            members
        }
        Some(_) => return Err(Error::WRONG_TYPE),
    };
    order(ctx, elements, options)
}

fn order(ctx: &mut Ctx, elements: Vec<Vec<u8>>, options: &Options) -> Result<Vec<Vec<u8>>> {
    // Redis takes more spellings of a number, and what it has sorted must not fail here.
    let parse = if ctx.is_replaying() { parse_c_double } else { parse_double };
    let weighed = elements.into_iter().map(|element| (options.by.follow(ctx.keys, &element), element));
    let directed = |order: Ordering| if options.descending { order.reverse() } else { order };
    if options.alpha {
        // Equal names keep their order in either direction.
        let mut named: Vec<_> = weighed.collect();
        named.sort_by(|a, b| directed(a.0.cmp(&b.0)));
        return Ok(options.window(named.into_iter().map(|(_, element)| element)));
    }
    let scored = weighed.map(|(weight, element)| Some((weight.as_deref().map_or(Some(0.0), parse)?, element)));
    let mut scored: Vec<_> = scored.collect::<Option<_>>().ok_or(NOT_NUMERIC)?;
    scored.sort_unstable_by(|a, b| directed(a.partial_cmp(b).unwrap_or(Ordering::Equal)));
    Ok(options.window(scored.into_iter().map(|(_, element)| element)))
}

fn sort(ctx: &mut Ctx, args: Args, may_store: bool) -> Result {
    let options = Options::parse(args, may_store)?;
    if (options.by.is_key() || !options.gets.is_empty()) && !permissions::may_read_any_key(ctx, args) {
        let option = if options.by.is_key() { "BY" } else { "GET" };
        return Err(Error::new(format!("ERR {option} option of SORT denied due to insufficient ACL permissions.")));
    }
    let elements = select(ctx, &args[1], &options)?;
    let (gets, limits) = (if options.gets.is_empty() { &[Pattern::Element] } else { &options.gets[..] }, limits(ctx));
    let lookups = elements.iter().flat_map(|element| gets.iter().map(move |pattern| (pattern, element)));
    let values = lookups.map(|(pattern, element)| pattern.follow(ctx.keys, element));
    let Some(destination) = options.store_at else {
        ctx.reply.array(elements.len() * gets.len());
        values.for_each(|value| ctx.reply.bulk_or_null(value));
        return Ok(());
    };
    let mut list = List::default();
    values.for_each(|value| list.push(End::Right, &value.unwrap_or_default(), limits));
    // Ties follow the layout of the set, which may be another on a replica or after a restart, so log the result.
    if ctx.keys.is_logging() && !list.is_empty() {
        ctx.keys.log_as([b"DEL", &args[destination]]);
        ctx.keys.log_as([b"RPUSH", &args[destination]].into_iter().chain(list.iter()).collect::<Vec<_>>());
    }
    collection::store(ctx, &args[destination], list, "sortstore")
}
