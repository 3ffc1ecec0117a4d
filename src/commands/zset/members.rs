//! Commands on single members of a sorted set.

use super::ZSET;
use crate::commands::collection::sample::sample;
use crate::commands::collection::scan::scan;
use crate::commands::collection::{self, limits};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::store::types::ZSet;
use crate::text::float::parse_double;
use bitflags::bitflags;

const ZADD: Command = Command {
    name: "zadd",
    arity: -4,
    flags: flags!(WRITE | DENYOOM | FAST | FEEDS_WAITERS),
    keys: keys![one(1): RW | UPDATE],
    syntax: "key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]",
    summary: "Adds members or changes their scores.",
    run: zadd,
    ..ZSET
};

const ZSCORE: Command = Command {
    name: "zscore",
    arity: 3,
    flags: flags!(READONLY | FAST),
    keys: keys![one(1): RO | ACCESS],
    syntax: "key member",
    summary: "Returns a member's score.",
    run: zscore,
    ..ZSET
};

const ZRANK: Command = Command {
    name: "zrank",
    arity: -3,
    syntax: "key member [WITHSCORE]",
    summary: "Returns a member's place, counted from the lowest score.",
    run: |ctx, args| rank(ctx, args, false),
    ..ZSCORE
};

pub const COMMANDS: &[Command] = &[
    ZADD,
    Command {
        name: "zincrby",
        arity: 4,
        keys: keys![one(1): RW | ACCESS | UPDATE],
        syntax: "key increment member",
        summary: "Adds to a member's score, which starts at 0.",
        run: |ctx, args| add(ctx, args, Options::INCR),
        ..ZADD
    },
    Command {
        name: "zrem",
        arity: -3,
        flags: flags!(WRITE | FAST),
        keys: keys![one(1): RW | DELETE],
        syntax: "key member [member ...]",
        summary: "Removes members.",
        run: collection::remove::<ZSet>,
        ..ZSET
    },
    Command {
        name: "zcard",
        arity: 2,
        flags: flags!(READONLY | FAST),
        keys: keys![one(1): RO],
        syntax: "key",
        summary: "Counts a sorted set's members.",
        run: collection::length::<ZSet>,
        ..ZSET
    },
    ZSCORE,
    Command {
        name: "zmscore",
        arity: -3,
        syntax: "key member [member ...]",
        summary: "Returns the scores of several members.",
        run: zmscore,
        ..ZSCORE
    },
    ZRANK,
    Command {
        name: "zrevrank",
        summary: "Returns a member's place, counted from the highest score.",
        run: |ctx, args| rank(ctx, args, true),
        ..ZRANK
    },
    Command {
        name: "zrandmember",
        arity: -2,
        flags: flags!(READONLY),
        syntax: "key [count [WITHSCORES]]",
        summary: "Returns members at random; with a negative count they may repeat.",
        run: sample::<ZSet>,
        ..ZSCORE
    },
    Command {
        name: "zscan",
        arity: -3,
        flags: flags!(READONLY),
        syntax: "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
        summary: "Walks a sorted set a few members at a time.",
        run: scan::<ZSet>,
        ..ZSCORE
    },
];

bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    struct Options: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Options {
    /// Consumes options from `words`, and checks that they fit each other and the pairs that are left.
    fn parse(mut self, words: &mut Args) -> Result<Self> {
        // Nearly every call starts with a score, and skips the comparisons.
        while words.get(0).is_some_and(|word| word.first().is_some_and(u8::is_ascii_alphabetic))
            && let Some((_, option)) = Self::all().iter_names().find(|(name, _)| words.eat(name))
        {
            self |= option;
        }
        if words.is_empty() || !words.len().is_multiple_of(2) {
            Err(Error::SYNTAX)
        } else if self.contains(Self::NX | Self::XX) {
            Err(Error::fixed("ERR XX and NX options at the same time are not compatible"))
        } else if (self & (Self::NX | Self::GT | Self::LT)).bits().count_ones() > 1 {
            Err(Error::fixed("ERR GT, LT, and/or NX options at the same time are not compatible"))
        } else if self.contains(Self::INCR) && words.len() > 2 {
            Err(Error::fixed("ERR INCR option supports a single increment-element pair"))
        } else {
            Ok(self)
        }
    }

    /// The score that `member` is to have, or `None` if a condition refuses it.
    fn decide(self, zset: &ZSet, member: &[u8], given: f64) -> Result<Option<f64>> {
        if (self - Self::CH).is_empty() {
            return Ok(Some(given));
        }
        let Some(old) = zset.score(member) else { return Ok((!self.contains(Self::XX)).then_some(given)) };
        if self.contains(Self::NX) {
            return Ok(None);
        }
        let new = if self.contains(Self::INCR) { old + given } else { given };
        if new.is_nan() {
            return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
        }
        let refused = self.contains(Self::GT) && new <= old || self.contains(Self::LT) && new >= old;
        Ok((!refused).then_some(new))
    }
}

fn parse_score(word: &[u8]) -> Result<f64> {
    parse_double(word).ok_or(Error::NOT_FLOAT)
}

fn zadd(ctx: &mut Ctx, args: Args) -> Result {
    add(ctx, args, Options::empty())
}

fn add(ctx: &mut Ctx, args: Args, implied: Options) -> Result {
    let (mut words, limits) = (args.from(2), limits(ctx));
    let options = implied.parse(&mut words)?;
    // Every score is checked before anything changes. A single one needs no allocation.
    let first = parse_score(&words[0])?;
    let rest: Vec<f64> = words.from(2).pairs().map(|(score, _)| parse_score(score)).collect::<Result<_>>()?;
    let increments = options.contains(Options::INCR);
    let (mut added, mut changed, mut last_score) = (0, 0, None);
    ctx.keys.write(&args[1]).upsert(|zset: &mut ZSet| {
        for (given, (_, member)) in [first].into_iter().chain(rest).zip(words.pairs()) {
            last_score = options.decide(zset, member, given)?;
            if let Some(score) = last_score {
                let old = zset.insert(member, score, limits);
                added += usize::from(old.is_none());
                changed += usize::from(old != Some(score));
            }
        }
        collection::counted(changed, if increments { "zincr" } else { "zadd" })
    })?;
    if increments {
        write_score(&mut ctx.reply, last_score);
    } else {
        ctx.reply.count(if options.contains(Options::CH) { changed } else { added });
    }
    Ok(())
}

fn write_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zscore(ctx: &mut Ctx, args: Args) -> Result {
    write_score(&mut ctx.reply, ctx.keys.read(&args[1]).get::<ZSet>()?.and_then(|zset| zset.score(&args[2])));
    Ok(())
}

fn zmscore(ctx: &mut Ctx, args: Args) -> Result {
    let zset = ctx.keys.read(&args[1]).into_ref::<ZSet>()?;
    ctx.reply.array(args.len() - 2);
    args.from(2).for_each(|member| write_score(&mut ctx.reply, zset.and_then(|zset| zset.score(member))));
    Ok(())
}

fn rank(ctx: &mut Ctx, args: Args, reverse: bool) -> Result {
    if args.len() > 4 {
        return Err(Error::arity(if reverse { "zrevrank" } else { "zrank" }));
    }
    let mut words = args.from(3);
    let with_score = words.eat("withscore");
    words.finish()?;
    let found = ctx.keys.read(&args[1]).into_ref::<ZSet>()?.and_then(|zset| {
        zset.rank(&args[2]).map(|(rank, score)| (if reverse { zset.len() - 1 - rank } else { rank }, score))
    });
    match found {
        None if with_score => ctx.reply.null_array(),
        None => ctx.reply.null(),
        Some((rank, score)) if with_score => {
            ctx.reply.array(2);
            ctx.reply.count(rank);
            ctx.reply.double(score);
        }
        Some((rank, _)) => ctx.reply.count(rank),
    }
    Ok(())
}
