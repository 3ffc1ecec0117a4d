//! Commands on a range of ranks, scores or names.

use super::ZSET;
use super::bounds::{Bounds, By};
use crate::commands::collection::{self, Members, counted, limits};
use crate::commands::prelude::*;
use crate::store::types::{End, ZSet};
use std::ops::Range;

const ZRANGE: Command = Command {
    name: "zrange",
    arity: -4,
    flags: flags!(READONLY),
    keys: keys![one(1): RO | ACCESS],
    syntax: "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
    summary: "Returns the members in a range of ranks, scores or names.",
    run: |ctx, args| range(ctx, args, None),
    ..ZSET
};

const ZCOUNT: Command = Command {
    name: "zcount",
    arity: 4,
    flags: flags!(READONLY | FAST),
    syntax: "key min max",
    summary: "Counts the members in a range of scores.",
    run: |ctx, args| count(ctx, args, By::Score),
    ..ZRANGE
};

const ZREMRANGEBYSCORE: Command = Command {
    name: "zremrangebyscore",
    flags: flags!(WRITE),
    keys: keys![one(1): RW | DELETE],
    summary: "Removes the members in a range of scores.",
    run: |ctx, args| remove(ctx, args, By::Score, "zremrangebyscore"),
    ..ZCOUNT
};

pub const COMMANDS: &[Command] = &[
    ZRANGE,
    Command {
        name: "zrevrange",
        syntax: "key start stop [WITHSCORES]",
        summary: "The old form of ZRANGE with REV.",
        run: |ctx, args| range(ctx, args, Some((By::Rank, true))),
        ..ZRANGE
    },
    Command {
        name: "zrangebyscore",
        syntax: "key min max [WITHSCORES] [LIMIT offset count]",
        summary: "The old form of ZRANGE with BYSCORE.",
        run: |ctx, args| range(ctx, args, Some((By::Score, false))),
        ..ZRANGE
    },
    Command {
        name: "zrevrangebyscore",
        syntax: "key max min [WITHSCORES] [LIMIT offset count]",
        summary: "The old form of ZRANGE with BYSCORE and REV.",
        run: |ctx, args| range(ctx, args, Some((By::Score, true))),
        ..ZRANGE
    },
    Command {
        name: "zrangebylex",
        syntax: "key min max [LIMIT offset count]",
        summary: "The old form of ZRANGE with BYLEX.",
        run: |ctx, args| range(ctx, args, Some((By::Name, false))),
        ..ZRANGE
    },
    Command {
        name: "zrevrangebylex",
        syntax: "key max min [LIMIT offset count]",
        summary: "The old form of ZRANGE with BYLEX and REV.",
        run: |ctx, args| range(ctx, args, Some((By::Name, true))),
        ..ZRANGE
    },
    Command {
        name: "zrangestore",
        arity: -5,
        flags: flags!(WRITE | DENYOOM | FEEDS_WAITERS),
        keys: keys![one(1): OW | UPDATE, one(2): RO | ACCESS],
        syntax: "dst src min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]",
        summary: "Stores what ZRANGE would return.",
        run: zrangestore,
        ..ZSET
    },
    ZCOUNT,
    Command {
        name: "zlexcount",
        summary: "Counts the members in a range of names, where all scores are equal.",
        run: |ctx, args| count(ctx, args, By::Name),
        ..ZCOUNT
    },
    ZREMRANGEBYSCORE,
    Command {
        name: "zremrangebylex",
        summary: "Removes the members in a range of names, where all scores are equal.",
        run: |ctx, args| remove(ctx, args, By::Name, "zremrangebylex"),
        ..ZREMRANGEBYSCORE
    },
    Command {
        name: "zremrangebyrank",
        syntax: "key start stop",
        summary: "Removes the members in a range of ranks.",
        run: |ctx, args| remove(ctx, args, By::Rank, "zremrangebyrank"),
        ..ZREMRANGEBYSCORE
    },
];

struct Query<'a> {
    bounds: Bounds<'a>,
    reverse: bool,
    with_scores: bool,
    /// Members to skip and to take. A negative number skips or takes all.
    limit: (i64, i64),
}

impl<'a> Query<'a> {
    /// `words` start with the two bounds. The old commands fix what ZRANGE chooses by options.
    #[inline]
    fn parse(words: Args<'a>, fixed: Option<(By, bool)>, stores: bool) -> Result<Self> {
        let (mut by, mut reverse) = fixed.unzip();
        let (mut options, mut with_scores, mut limit) = (words.from(2), false, (0, -1));
        while !options.is_empty() {
            if !stores && options.eat("withscores") {
                with_scores = true;
            } else if options.len() > 2 && options.eat("limit") {
                limit = (options.int_value()?, options.int_value()?);
            } else if reverse.is_none() && options.eat("rev") {
                reverse = Some(true);
            } else if by.is_none() && options.eat("byscore") {
                by = Some(By::Score);
            } else if by.is_none() && options.eat("bylex") {
                by = Some(By::Name);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        let (by, reverse) = (by.unwrap_or(By::Rank), reverse.unwrap_or(false));
        if by == By::Rank && limit.1 != -1 {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Name && with_scores {
            return Err(Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let highest_first = usize::from(reverse && by != By::Rank);
        let bounds = Bounds::parse(by, words.at(highest_first), words.at(1 - highest_first))?;
        Ok(Self { bounds, reverse, with_scores, limit: if by == By::Rank { (0, -1) } else { limit } })
    }

    #[inline]
    fn ranks(&self, zset: &ZSet) -> Range<usize> {
        let all = self.bounds.ranks(zset, self.reverse);
        let at_most = |wanted: i64, len: usize| usize::try_from(wanted).map_or(len, |wanted| wanted.min(len));
        let skipped = at_most(self.limit.0, all.len());
        let taken = at_most(self.limit.1, all.len() - skipped);
        let start = if self.reverse { all.end - skipped - taken } else { all.start + skipped };
        start..start + taken
    }
}

fn range(ctx: &mut Ctx, args: Args, fixed: Option<(By, bool)>) -> Result {
    let (query, none) = (Query::parse(args.from(2), fixed, false)?, ZSet::default());
    let zset = ctx.keys.read(&args[1]).into_ref()?.unwrap_or(&none);
    let (ranks, from) = (query.ranks(zset), if query.reverse { End::Right } else { End::Left });
    ZSet::write_array(&mut ctx.reply, ranks.len(), zset.range_from(from, ranks), query.with_scores);
    Ok(())
}

fn zrangestore(ctx: &mut Ctx, args: Args) -> Result {
    let (query, limits) = (Query::parse(args.from(3), None, true)?, limits(ctx));
    let source = ctx.keys.read(&args[2]).into_ref::<ZSet>()?;
    let result = ZSet::of(source.into_iter().flat_map(|zset| zset.range(query.ranks(zset))), limits);
    collection::store(ctx, &args[1], result, "zrangestore")
}

fn count(ctx: &mut Ctx, args: Args, by: By) -> Result {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    ctx.reply.count(ctx.keys.read(&args[1]).get::<ZSet>()?.map_or(0, |zset| bounds.ranks(zset, false).len()));
    Ok(())
}

fn remove(ctx: &mut Ctx, args: Args, by: By, event: &'static str) -> Result {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    let removed = ctx.keys.write(&args[1]).update(|zset: &mut ZSet| {
        let ranks = bounds.ranks(zset, false);
        if ranks.len() == zset.len() {
            collection::clear(zset);
        } else {
            zset.remove_range(ranks.clone());
        }
        counted(ranks.len(), event)
    })?;
    ctx.reply.count(removed.unwrap_or(0));
    Ok(())
}
