//! HyperLogLog commands. A sketch is a string, and a command that refuses one leaves it as it was.

use super::prelude::*;
use crate::hyperloglog::sparse::Run;
use crate::hyperloglog::{self, CACHED_COUNT, DENSE_BYTES, Editor, Invalid, Observation, Sketch, Union};
use crate::store::{Key, Ttl};

const HYPERLOGLOG: Command = Command { group: Group::HyperLogLog, ..Command::ROW };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "pfadd",
        arity: -2,
        flags: flags!(WRITE | DENYOOM | FAST),
        keys: keys![one(1): RW | INSERT],
        syntax: "key [element [element ...]]",
        summary: "Adds elements to a sketch, and says whether that changed it.",
        run: pfadd,
        ..HYPERLOGLOG
    },
    Command {
        name: "pfcount",
        arity: -2,
        flags: flags!(READONLY | MAY_WRITE),
        keys: keys![rest(1): RW | ACCESS],
        syntax: "key [key ...]",
        summary: "Estimates how many distinct elements were added to any of the sketches.",
        run: pfcount,
        ..HYPERLOGLOG
    },
    Command {
        name: "pfmerge",
        arity: -2,
        flags: flags!(WRITE | DENYOOM),
        keys: keys![one(1): RW | ACCESS | INSERT, rest(2): RO | ACCESS],
        syntax: "destkey [sourcekey [sourcekey ...]]",
        summary: "Adds to a sketch all that was added to others.",
        run: pfmerge,
        ..HYPERLOGLOG
    },
    Command {
        name: "pfdebug",
        arity: 3,
        flags: flags!(WRITE | DENYOOM | ADMIN),
        keys: keys![one(2): RW | ACCESS],
        syntax: "<ENCODING | DECODE | TODENSE | GETREG> key",
        summary: "Shows a sketch's encoding or runs, or makes it dense; GETREG then returns its registers.",
        run: pfdebug,
        ..HYPERLOGLOG
    },
    Command {
        name: "pfselftest",
        arity: 1,
        flags: flags!(ADMIN),
        route: Route::Connection,
        summary: "Checks that both encodings agree, and that their estimates are near the truth.",
        run: pfselftest,
        ..HYPERLOGLOG
    },
];

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::fixed(match invalid {
            Invalid::NotASketch => "WRONGTYPE Key is not a valid HyperLogLog string value.",
            Invalid::Damaged => "INVALIDOBJ Corrupted HLL object detected",
        })
    }
}

fn open<'a>(key: &'a Key) -> Result<Option<Sketch<'a>>> {
    Ok(key.string()?.map(Sketch::open).transpose()?)
}

/// The command is logged, since it is far shorter than the string.
fn store(ctx: &mut Ctx, name: &[u8], editor: &Editor) {
    ctx.keys.log_verbatim();
    ctx.keys.write(name).set_string(editor.bytes(), Ttl::Keep, "pfadd");
}

fn pfadd(ctx: &mut Ctx, args: Args) -> Result {
    let max_sparse_bytes = ctx.config().hll_sparse_max_bytes;
    let mut key = ctx.keys.write(&args[1]);
    let (sketch, mut observations) = (open(&key)?, args.from(2).map(Observation::of));
    if let Some(dense) = sketch.filter(|sketch| sketch.is_dense()) {
        // Most elements tell a full sketch nothing new, and then the key must not count as changed.
        let first_new = observations.find(|&seen| !dense.is_dense_and_knows(seen));
        if let Some(first_new) = first_new {
            let add = |bytes: &mut [u8]| hyperloglog::add_to_dense(bytes, [first_new].into_iter().chain(observations));
            key.edit_string(DENSE_BYTES, Some(0..DENSE_BYTES), "pfadd", add)?;
        }
        ctx.reply.flag(first_new.is_some());
        return Ok(());
    }
    let (mut editor, mut has_changed) = (Editor::new(sketch, max_sparse_bytes), sketch.is_none());
    for seen in observations {
        has_changed |= editor.add(seen)?;
    }
    if has_changed {
        store(ctx, &args[1], &editor);
    }
    ctx.reply.flag(has_changed);
    Ok(())
}

/// The union of the keys' sketches, and whether any of them is dense.
fn unite(ctx: &mut Ctx, names: Args) -> Result<(Union, bool)> {
    let (mut union, mut is_any_dense) = (Union::default(), false);
    for name in names {
        if let Some(sketch) = open(&ctx.keys.read(name))? {
            union.add(sketch)?;
            is_any_dense |= sketch.is_dense();
        }
    }
    Ok((union, is_any_dense))
}

fn pfcount(ctx: &mut Ctx, args: Args) -> Result {
    let count = if args.len() == 2 { count_and_cache(ctx, &args[1])? } else { unite(ctx, args.from(1))?.0.count() };
    ctx.reply.int(count);
    Ok(())
}

fn count_and_cache(ctx: &mut Ctx, name: &[u8]) -> Result<i64> {
    let key = ctx.keys.read(name);
    let Some(sketch) = open(&key)? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = sketch.count()?;
    // The cache is part of the string, so it stays stale on a replica and wherever else a write would be refused.
    if ctx.admit(flags!(WRITE)).is_ok() {
        let cache = |bytes: &mut [u8]| hyperloglog::set_cached_count(bytes, count);
        ctx.keys.unannounced(|keys| keys.open(name).edit_string(0, Some(CACHED_COUNT), "pfcount", cache))?;
    }
    Ok(count)
}

fn pfmerge(ctx: &mut Ctx, args: Args) -> Result {
    let (union, is_any_dense) = unite(ctx, args.from(1))?;
    let max_sparse_bytes = ctx.config().hll_sparse_max_bytes;
    let mut editor = Editor::new(open(&ctx.keys.open(&args[1]))?, max_sparse_bytes);
    if is_any_dense {
        editor.make_dense()?;
    }
    editor.merge(&union)?;
    store(ctx, &args[1], &editor);
    ctx.reply.ok();
    Ok(())
}

fn pfdebug(ctx: &mut Ctx, args: Args) -> Result {
    let key = ctx.keys.write(&args[2]);
    let sketch = open(&key)?.ok_or(Error::fixed("ERR The specified key does not exist"))?;
    let was_dense = sketch.is_dense();
    if args.is(1, "encoding") {
        ctx.reply.status(if was_dense { "dense" } else { "sparse" });
        return Ok(());
    } else if args.is(1, "decode") {
        let runs = sketch.runs().ok_or(Error::fixed("ERR HLL encoding is not sparse"))?;
        ctx.reply.bulk(runs.map(describe).collect::<Vec<_>>().join(" "));
        return Ok(());
    } else if args.is(1, "todense") {
        ctx.reply.flag(!was_dense);
    } else if args.is(1, "getreg") {
        let mut union = Union::default();
        union.add(sketch)?;
        ctx.reply.array(union.ranks().len());
        union.ranks().iter().for_each(|&rank| ctx.reply.int(rank.into()));
    } else {
        return Err(Error::quoting("ERR Unknown PFDEBUG subcommand '", &args[1], "'"));
    }
    if !was_dense {
        let mut editor = Editor::new(Some(sketch), 0);
        editor.make_dense()?;
        // This is logged as a SET, so that reading the log takes no administrative command.
        ctx.keys.unannounced(|keys| keys.open(&args[2]).set_string(editor.bytes(), Ttl::Keep, "pfdebug"));
    }
    Ok(())
}

fn describe(run: Run) -> String {
    match run {
        Run { rank: 0, len, bytes: 1 } => format!("z:{len}"),
        Run { rank: 0, len, .. } => format!("Z:{len}"),
        Run { rank, len, .. } => format!("v:{rank},{len}"),
    }
}

fn pfselftest(ctx: &mut Ctx, _: Args) -> Result {
    hyperloglog::self_test().map_err(|fault| Error::new(format!("ERR TESTFAILED {fault}")))?;
    ctx.reply.ok();
    Ok(())
}
