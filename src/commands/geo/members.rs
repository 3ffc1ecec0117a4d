//! Commands on the places of single members.

use super::{GEO_READ, parse_point, parse_unit, write_distance, write_point};
use crate::commands::collection::{self, limits};
use crate::commands::prelude::*;
use crate::geo::Point;
use crate::resp::Reply;
use crate::store::types::ZSet;

const GEOPOS: Command = Command {
    name: "geopos",
    arity: -2,
    syntax: "key [member [member ...]]",
    summary: "Returns the longitudes and latitudes of members.",
    run: |ctx, args| describe_each(ctx, args, write_point, Reply::null_array),
    ..GEO_READ
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "geoadd",
        arity: -5,
        flags: flags!(WRITE | DENYOOM | FEEDS_WAITERS),
        keys: keys![one(1): RW | UPDATE],
        syntax: "key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]",
        summary: "Adds members at places, or moves them.",
        run: geoadd,
        ..GEO_READ
    },
    GEOPOS,
    Command {
        name: "geohash",
        summary: "Returns the places of members as geohash strings.",
        run: |ctx, args| describe_each(ctx, args, |reply, point| reply.bulk(point.geohash()), Reply::null),
        ..GEOPOS
    },
    Command {
        name: "geodist",
        arity: -4,
        syntax: "key member1 member2 [M | KM | FT | MI]",
        summary: "Returns the distance between two members.",
        run: geodist,
        ..GEO_READ
    },
];

pub(super) fn place_of(zset: &ZSet, member: &[u8]) -> Option<Point> {
    zset.score(member).map(Point::from_score)
}

fn geoadd(ctx: &mut Ctx, args: Args) -> Result {
    let (mut words, limits) = (args.from(2), limits(ctx));
    let (mut only_new, mut only_present, mut counts_moves) = (false, false, false);
    loop {
        if words.eat("nx") {
            only_new = true;
        } else if words.eat("xx") {
            only_present = true;
        } else if words.eat("ch") {
            counts_moves = true;
        } else {
            break;
        }
    }
    if words.is_empty() || !words.len().is_multiple_of(3) || only_new && only_present {
        return Err(Error::SYNTAX);
    }
    let places = (0..words.len() / 3).map(|_| Ok((parse_point(&mut words)?.score(), words.value()?)));
    let places: Vec<_> = places.collect::<Result<_>>()?;
    let mut added = 0;
    let changed = ctx.keys.write(&args[1]).upsert(|zset: &mut ZSet| {
        let mut changed = 0;
        for (score, member) in places {
            let is_refused = (only_new || only_present) && zset.score(member).is_some() != only_present;
            if !is_refused {
                let old = zset.insert(member, score, limits);
                added += usize::from(old.is_none());
                changed += usize::from(old != Some(score));
            }
        }
        collection::counted(changed, "zadd")
    })?;
    ctx.reply.count(if counts_moves { changed } else { added });
    Ok(())
}

fn describe_each(ctx: &mut Ctx, args: Args, write: fn(&mut Reply, Point), write_missing: fn(&mut Reply)) -> Result {
    let zset = ctx.keys.read(&args[1]).into_ref::<ZSet>()?;
    ctx.reply.array(args.len() - 2);
    for member in args.from(2) {
        match zset.and_then(|zset| place_of(zset, member)) {
            Some(point) => write(&mut ctx.reply, point),
            None => write_missing(&mut ctx.reply),
        }
    }
    Ok(())
}

fn geodist(ctx: &mut Ctx, args: Args) -> Result {
    args.from(5).finish()?;
    let unit_m = if args.len() == 5 { parse_unit(&mut args.from(4))? } else { 1.0 };
    let zset = ctx.keys.read(&args[1]).into_ref::<ZSet>()?;
    match zset.and_then(|zset| place_of(zset, &args[2]).zip(place_of(zset, &args[3]))) {
        Some((from, to)) => write_distance(&mut ctx.reply, from.distance_m(to) / unit_m),
        None => ctx.reply.null(),
    }
    Ok(())
}
