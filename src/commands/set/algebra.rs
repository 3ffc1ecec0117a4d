//! Intersections, unions and differences of sets. A missing key is an empty set.

use super::SET;
use crate::commands::collection::{self, BAD_KEY_COUNT, NEGATIVE_LIMIT, limits, parse_count};
use crate::commands::prelude::*;
use crate::store::types::{Element, Set};
use hashbrown::HashSet;

const SINTER: Command = Command {
    name: "sinter",
    arity: -2,
    flags: flags!(READONLY),
    keys: keys![rest(1): RO | ACCESS],
    syntax: "key [key ...]",
    summary: "Returns the members that are in all of the sets.",
    run: |ctx, args| reply(ctx, args, intersection),
    ..SET
};

const SINTERSTORE: Command = Command {
    name: "sinterstore",
    arity: -3,
    flags: flags!(WRITE | DENYOOM),
    keys: keys![one(1): OW | UPDATE, rest(2): RO | ACCESS],
    syntax: "destination key [key ...]",
    summary: "Stores what SINTER would return.",
    run: |ctx, args| store(ctx, args, intersection, "sinterstore"),
    ..SET
};

pub const COMMANDS: &[Command] = &[
    SINTER,
    Command {
        name: "sunion",
        summary: "Returns the members that are in any of the sets.",
        run: |ctx, args| reply(ctx, args, union),
        ..SINTER
    },
    Command {
        name: "sdiff",
        summary: "Returns the members of the first set that are in no other.",
        run: |ctx, args| reply(ctx, args, difference),
        ..SINTER
    },
    SINTERSTORE,
    Command {
        name: "sunionstore",
        summary: "Stores what SUNION would return.",
        run: |ctx, args| store(ctx, args, union, "sunionstore"),
        ..SINTERSTORE
    },
    Command {
        name: "sdiffstore",
        summary: "Stores what SDIFF would return.",
        run: |ctx, args| store(ctx, args, difference, "sdiffstore"),
        ..SINTERSTORE
    },
    Command {
        name: "sintercard",
        arity: -3,
        keys: keys![counted(1, 1): RO | ACCESS],
        syntax: "numkeys key [key ...] [LIMIT limit]",
        summary: "Counts what SINTER would return, up to a limit.",
        run: sintercard,
        ..SINTER
    },
];

/// Gives distinct members.
type Operation = fn(Vec<Option<&Set>>) -> Vec<Element<'_>>;

fn common(sets: Vec<Option<&Set>>) -> impl Iterator<Item = Element<'_>> {
    let mut sets: Vec<&Set> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let smallest = sets.first().copied().into_iter().flat_map(Set::iter);
    smallest.filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn intersection(sets: Vec<Option<&Set>>) -> Vec<Element<'_>> {
    common(sets).collect()
}

fn union(sets: Vec<Option<&Set>>) -> Vec<Element<'_>> {
    let mut seen = HashSet::new();
    let mut members: Vec<_> = sets.iter().flatten().flat_map(|set| set.iter()).filter(|&m| seen.insert(m)).collect();
    // In Redis a union of small sets of integers comes out sorted.
    if members.iter().all(|member| matches!(member, Element::Digits { .. })) {
        members.sort_by_cached_key(|member| crate::text::parse_int(member));
    }
    members
}

fn difference(sets: Vec<Option<&Set>>) -> Vec<Element<'_>> {
    let Some(first) = sets[0] else { return Vec::new() };
    let others: Vec<&Set> = sets[1..].iter().flatten().copied().collect();
    if collection::is_cheaper_to_merge(first.len(), others.iter().map(|set| set.len())) {
        let excluded: HashSet<_> = others.iter().flat_map(|set| set.iter()).collect();
        return first.iter().filter(|member| !excluded.contains(member)).collect();
    }
    first.iter().filter(|member| !others.iter().any(|set| set.contains(member))).collect()
}

fn reply(ctx: &mut Ctx, args: Args, operation: Operation) -> Result {
    let members = operation(ctx.keys.read_all(args.from(1))?);
    ctx.reply.set(members.len());
    members.into_iter().for_each(|member| ctx.reply.bulk(member));
    Ok(())
}

fn store(ctx: &mut Ctx, args: Args, operation: Operation, event: &'static str) -> Result {
    let (mut result, limits) = (Set::default(), limits(ctx));
    for member in operation(ctx.keys.read_all(args.from(2))?) {
        result.insert(&member, limits);
    }
    collection::store(ctx, &args[1], result, event)
}

fn sintercard(ctx: &mut Ctx, args: Args) -> Result {
    let count = parse_count(&args[1], 1, BAD_KEY_COUNT)?;
    if count > args.len() - 2 {
        return Err(Error::fixed("ERR Number of keys can't be greater than number of args"));
    }
    let (mut words, mut limit) = (args.from(2 + count), 0);
    while words.eat("limit") {
        limit = parse_count(words.value()?, 0, NEGATIVE_LIMIT)?;
    }
    words.finish()?;
    let sets = ctx.keys.read_all(args.from(2).first(count))?;
    ctx.reply.count(common(sets).take(collection::or_unlimited(limit)).count());
    Ok(())
}
