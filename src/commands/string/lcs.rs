//! LCS: the longest common subsequence of two strings.

use super::STRING;
use crate::commands::prelude::*;
use crate::store::ValueRef;

pub const COMMANDS: &[Command] = &[Command {
    name: "lcs",
    arity: -3,
    flags: flags!(READONLY),
    keys: keys![range(1, 2, 1): RO | ACCESS],
    syntax: "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
    summary: "Finds the longest sequence of bytes that two strings share, in order.",
    run: lcs,
    ..STRING
}];

/// Consecutive bytes of the subsequence that are consecutive in both strings too.
struct Run {
    starts: [usize; 2],
    len: usize,
}

/// The subsequence, last run first. It keeps one row of lengths, and one bit a cell for the way back.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    let mut drops_from_a = vec![0u8; (a.len() * b.len()).div_ceil(8)];
    let mut lengths = vec![0u32; b.len()];
    for (i, a_byte) in a.iter().enumerate() {
        let (mut diagonal, mut left) = (0, 0);
        for (cell, (b_byte, length)) in (i * b.len()..).zip(b.iter().zip(&mut lengths)) {
            let above = *length;
            drops_from_a[cell / 8] |= u8::from(above > left) << (cell % 8);
            *length = if a_byte == b_byte { diagonal + 1 } else { above.max(left) };
            (diagonal, left) = (above, *length);
        }
    }

    let (mut runs, mut i, mut j) = (Vec::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        let len = a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(|(x, y)| x == y).count();
        let cell = (i - 1) * b.len() + j - 1;
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Run { starts: [i, j], len });
        } else if drops_from_a[cell / 8] >> (cell % 8) & 1 == 1 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

#[derive(Default)]
struct Options {
    len_only: bool,
    indexes: bool,
    with_run_len: bool,
    least_run_len: i64,
}

fn parse_options(mut words: Args) -> Result<Options> {
    let mut options = Options::default();
    while !words.is_empty() {
        if words.eat("len") {
            options.len_only = true;
        } else if words.eat("idx") {
            options.indexes = true;
        } else if words.eat("withmatchlen") {
            options.with_run_len = true;
        } else if words.eat("minmatchlen") {
            options.least_run_len = words.int_value()?;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if options.len_only && options.indexes {
        return Err(Error::fixed("ERR If you want both the length and indexes, please just use IDX."));
    }
    Ok(options)
}

fn lcs(ctx: &mut Ctx, args: Args) -> Result {
    if [1, 2].map(|word| ctx.keys.read(&args[word]).string().is_err()).contains(&true) {
        return Err(Error::fixed("ERR The specified keys must contain string values"));
    }
    let options = parse_options(args.from(3))?;
    let [a, b] = [1, 2].map(|word| ctx.keys.value(&args[word]).and_then(ValueRef::string).unwrap_or_default());
    // Valkey's bound, at four bytes a cell. Here it mostly limits how long the core is held.
    if (a.len() + 1).saturating_mul(b.len() + 1) > ctx.config().proto_max_bulk_len / 4 {
        return Err(Error::fixed("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    let mut runs = common_runs(a, b);
    let (reply, total) = (&mut ctx.reply, runs.iter().map(|run| run.len).sum());
    if options.len_only {
        reply.count(total);
    } else if options.indexes {
        runs.retain(|run| run.len as i64 >= options.least_run_len);
        reply.map(2);
        reply.bulk("matches");
        reply.array(runs.len());
        for run in runs {
            reply.array(2 + usize::from(options.with_run_len));
            for start in run.starts {
                reply.array(2);
                reply.count(start);
                reply.count(start + run.len - 1);
            }
            if options.with_run_len {
                reply.count(run.len);
            }
        }
        reply.bulk("len");
        reply.count(total);
    } else {
        reply.bulk(runs.iter().rev().flat_map(|run| &a[run.starts[0]..][..run.len]).copied().collect::<Vec<u8>>());
    }
    Ok(())
}
