//! BITOP. A source that is missing or shorter than the others counts as zeros.

use super::BITMAP;
use crate::commands::prelude::*;
use crate::store::{Ttl, ValueRef};

pub const COMMANDS: &[Command] = &[Command {
    name: "bitop",
    arity: -4,
    flags: flags!(WRITE | DENYOOM),
    keys: keys![one(2): OW | UPDATE, rest(3): RO | ACCESS],
    syntax: "<AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE> destkey key [key ...]",
    summary: "Combines strings bit by bit and stores the result.",
    run: bitop,
    ..BITMAP
}];

#[derive(Clone, Copy)]
enum Operator {
    And,
    Or,
    Xor,
    Not,
    /// In the first source and in no other.
    Diff,
    /// In another source and not in the first.
    Diff1,
    /// In the first source and in another.
    AndOr,
    /// In exactly one source.
    One,
}

const OPERATORS: [(&str, Operator); 8] = [
    ("AND", Operator::And),
    ("OR", Operator::Or),
    ("XOR", Operator::Xor),
    ("NOT", Operator::Not),
    ("DIFF", Operator::Diff),
    ("DIFF1", Operator::Diff1),
    ("ANDOR", Operator::AndOr),
    ("ONE", Operator::One),
];

/// Merges each source into `result`, which is at least as long.
fn merge(mut result: Vec<u8>, sources: &[&[u8]], operation: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    for source in sources {
        let (within, beyond) = result.split_at_mut(source.len());
        within.iter_mut().zip(*source).for_each(|(byte, &other)| *byte = operation(*byte, other));
        beyond.iter_mut().for_each(|byte| *byte = operation(*byte, 0));
    }
    result
}

impl Operator {
    fn parse(args: Args) -> Result<Self> {
        let (name, operator) = OPERATORS.into_iter().find(|(name, _)| args.is(1, name)).ok_or(Error::SYNTAX)?;
        match (operator, args.from(3).len()) {
            (Self::Not, 2..) => Err(Error::fixed("ERR BITOP NOT must be called with a single source key.")),
            (Self::Diff | Self::Diff1 | Self::AndOr, 1) => {
                Err(Error::new(format!("ERR BITOP {name} must be called with at least two source keys.")))
            }
            _ => Ok(operator),
        }
    }

    /// There is at least one source.
    fn apply(self, sources: &[&[u8]]) -> Vec<u8> {
        let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
        let in_any = |sources| merge(vec![0; len], sources, |any, byte| any | byte);
        let (first, others) = sources.split_at(1);
        match self {
            Self::And => merge(vec![0xff; len], sources, |all, byte| all & byte),
            Self::Or => in_any(sources),
            Self::Xor => merge(vec![0; len], sources, |odd, byte| odd ^ byte),
            Self::Not => first[0].iter().map(|byte| !byte).collect(),
            Self::Diff => merge(in_any(others), first, |others, first| first & !others),
            Self::Diff1 => merge(in_any(others), first, |others, first| others & !first),
            Self::AndOr => merge(in_any(others), first, |others, first| others & first),
            Self::One => {
                let (mut once, mut seen) = (vec![0; len], vec![0; len]);
                for source in sources {
                    for ((once, seen), byte) in once.iter_mut().zip(&mut seen).zip(*source) {
                        *once = *once & !byte | byte & !*seen;
                        *seen |= byte;
                    }
                }
                once
            }
        }
    }
}

fn bitop(ctx: &mut Ctx, args: Args) -> Result {
    let operator = Operator::parse(args)?;
    for name in args.from(3) {
        ctx.keys.read(name).string()?;
    }
    let string = |name| ctx.keys.value(name).and_then(ValueRef::string).unwrap_or_default();
    let result = operator.apply(&args.from(3).map(string).collect::<Vec<_>>());
    ctx.reply.count(result.len());
    if result.is_empty() {
        ctx.keys.write(&args[2]).delete();
        return Ok(());
    }
    // The other operators are Redis 8's alone, and are logged as the SET that they amount to.
    if matches!(operator, Operator::And | Operator::Or | Operator::Xor | Operator::Not) {
        ctx.keys.log_verbatim();
    }
    ctx.keys.write(&args[2]).set_string(&result, Ttl::Clear, "set");
    Ok(())
}
