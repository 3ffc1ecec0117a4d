//! Commands that find the members in an area, and return or store them.

use super::query::{Form, Order, Query};
use super::{GEO_READ, write_distance, write_point};
use crate::commands::collection::{self, limits};
use crate::commands::prelude::*;
use crate::commands::zset::log_whole;
use crate::geo::{Area, Point};
use crate::resp::Reply;
use crate::store::types::ZSet;

/// A row's syntax: its own parts, between those that all of its kind have.
macro_rules! syntax {
    (search $keys:literal, $output:literal) => {
        concat!(
            $keys,
            " <<FROMMEMBER member | FROMLONLAT longitude latitude> \
             <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> | \
             BYPOLYGON num-vertices longitude1 latitude1 longitude2 latitude2 \
             longitude latitude [longitude latitude ...]> [ASC | DESC] [COUNT count [ANY]] ",
            $output
        )
    };
    (radius $centre:literal $(, $store:literal)?) => {
        concat!(
            "key ",
            $centre,
            " radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]"
            $(, " ", $store)?
        )
    };
}

const GEO_STORE: Command = Command { flags: flags!(WRITE | DENYOOM | FEEDS_WAITERS), ..GEO_READ };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "geosearch",
        arity: -7,
        syntax: syntax!(search "key", "[WITHCOORD] [WITHDIST] [WITHHASH]"),
        summary: "Returns the members in a polygon, or in a circle or box around a member or a place.",
        run: |ctx, args| search(ctx, args, Form::Search),
        ..GEO_READ
    },
    Command {
        name: "geosearchstore",
        arity: -8,
        keys: keys![one(1): OW | UPDATE, one(2): RO | ACCESS],
        syntax: syntax!(search "destination source", "[STOREDIST]"),
        summary: "Stores what GEOSEARCH would find, with places or distances as scores.",
        run: |ctx, args| search(ctx, args, Form::SearchStore),
        ..GEO_STORE
    },
    Command {
        name: "georadius",
        arity: -6,
        keys: keys![
            one(1): RO | ACCESS,
            keyword("STORE", 6, destination_after): OW | UPDATE | VARIABLE_FLAGS,
            keyword("STOREDIST", 6, destination_after): OW | UPDATE | VARIABLE_FLAGS
        ],
        syntax: syntax!(radius "longitude latitude", "[STORE key | STOREDIST key]"),
        summary: "Returns or stores the members in a circle around a place.",
        run: |ctx, args| search(ctx, args, Form::Radius { may_store: true }),
        ..GEO_STORE
    },
    Command {
        name: "georadius_ro",
        arity: -6,
        syntax: syntax!(radius "longitude latitude"),
        summary: "Like GEORADIUS, but never stores.",
        run: |ctx, args| search(ctx, args, Form::Radius { may_store: false }),
        ..GEO_READ
    },
    Command {
        name: "georadiusbymember",
        arity: -5,
        keys: keys![
            one(1): RO | ACCESS,
            keyword("STORE", 5, destination_after): OW | UPDATE | VARIABLE_FLAGS,
            keyword("STOREDIST", 5, destination_after): OW | UPDATE | VARIABLE_FLAGS
        ],
        syntax: syntax!(radius "member", "[STORE key | STOREDIST key]"),
        summary: "Returns or stores the members in a circle around a member.",
        run: |ctx, args| search(ctx, args, Form::RadiusByMember { may_store: true }),
        ..GEO_STORE
    },
    Command {
        name: "georadiusbymember_ro",
        arity: -5,
        syntax: syntax!(radius "member"),
        summary: "Like GEORADIUSBYMEMBER, but never stores.",
        run: |ctx, args| search(ctx, args, Form::RadiusByMember { may_store: false }),
        ..GEO_READ
    },
];

/// The word that a GEORADIUS command stores to, if `keyword` introduces it. Of several destinations the last counts.
/// No other option has a value that could pass for one of the keywords, so this agrees with any query that parses.
fn destination_after(args: Args, keyword: &str, options_at: usize) -> Option<usize> {
    let (mut at, mut destination) = (options_at, None);
    while at + 1 < args.len() {
        if args.is(at, "store") || args.is(at, "storedist") {
            destination = args.is(at, keyword).then_some(at + 1);
            at += 1;
        }
        at += 1;
    }
    destination
}

struct Found<'a> {
    member: &'a [u8],
    score: f64,
    distance_m: f64,
}

fn members_within<'a>(zset: &'a ZSet, area: &Area) -> impl Iterator<Item = Found<'a>> {
    let rank = |limit| zset.count_scores(|score| score < limit);
    let candidates = area.score_ranges().flat_map(move |scores| zset.range(rank(scores.start)..rank(scores.end)));
    candidates.filter_map(|(member, score)| {
        Some(Found { member, score, distance_m: area.distance_within_m(Point::from_score(score))? })
    })
}

/// Members at the same distance stay in the order in which they were found.
fn find<'a>(zset: &'a ZSet, area: &Area, query: &Query) -> Vec<Found<'a>> {
    let count = query.count.unwrap_or(usize::MAX);
    let mut found: Vec<_> = members_within(zset, area).take(if query.takes_any { count } else { usize::MAX }).collect();
    let wants_nearest = query.count.is_some() && !query.takes_any;
    let Some(order) = query.order.or(wants_nearest.then_some(Order::NearestFirst)) else { return found };
    let compare = |one: &f64, other: &f64| match order {
        Order::NearestFirst => one.total_cmp(other),
        Order::FarthestFirst => other.total_cmp(one),
    };
    if count < found.len() {
        // Only those that can make the count are worth sorting.
        let mut distances: Vec<_> = found.iter().map(|found| found.distance_m).collect();
        let (_, last, _) = distances.select_nth_unstable_by(count - 1, compare);
        found.retain(|found| compare(&found.distance_m, last).is_le());
    }
    found.sort_by(|one, other| compare(&one.distance_m, &other.distance_m));
    found.truncate(count);
    found
}

fn search(ctx: &mut Ctx, args: Args, form: Form) -> Result {
    let limits = limits(ctx);
    let zset = ctx.keys.read(&args[form.source_at()]).into_ref::<ZSet>()?;
    let query = Query::parse(args, form, zset)?;
    let found = zset.zip(query.area()).map(|(zset, area)| find(zset, &area, &query)).unwrap_or_default();
    let Some(destination) = query.destination else {
        ctx.reply.array(found.len());
        found.iter().for_each(|found| write_found(&mut ctx.reply, found, &query));
        return Ok(());
    };
    let score = |found: &Found| if query.stores_distance { found.distance_m / query.unit_m } else { found.score };
    let result = ZSet::of(found.iter().map(|found| (found.member, score(found))), limits);
    // Redis knows no polygons. Another server may also break a tie at the count, or round a distance, differently.
    if query.is_polygon() || query.count.is_some() || query.stores_distance {
        log_whole(ctx.keys, destination, &result);
    }
    let event = if form == Form::SearchStore { "geosearchstore" } else { "georadiusstore" };
    collection::store(ctx, destination, result, event)
}

fn write_found(reply: &mut Reply, found: &Found, query: &Query) {
    if query.details() > 0 {
        reply.array(1 + query.details());
    }
    reply.bulk(found.member);
    if query.with_distance {
        write_distance(reply, found.distance_m / query.unit_m);
    }
    if query.with_hash {
        reply.int(found.score as i64);
    }
    if query.with_place {
        write_point(reply, Point::from_score(found.score));
    }
}
