//! BITFIELD: integers of any width at any bit offset.

use super::{BITMAP, parse_offset};
use crate::commands::prelude::*;
use crate::runtime::KeyFlags;
use crate::text::parse_int;

pub const COMMANDS: &[Command] = &[
    Command {
        name: "bitfield",
        arity: -2,
        flags: flags!(WRITE | DENYOOM | EXPANDS),
        keys: keys![one(1): RW | ACCESS | UPDATE | VARIABLE_FLAGS],
        syntax: "key [<GET encoding offset | SET encoding offset value | INCRBY encoding offset increment \
                 | OVERFLOW <WRAP | SAT | FAIL>> ...]",
        summary: "Reads, writes and adds to integers packed in a string.",
        narrow_key_flags: |args| {
            let writes = (2..args.len()).any(|word| args.is(word, "set") || args.is(word, "incrby"));
            (!writes).then_some(KeyFlags::RO | KeyFlags::ACCESS)
        },
        run: |ctx, args| bitfield(ctx, args, true),
        ..BITMAP
    },
    Command {
        name: "bitfield_ro",
        arity: -2,
        flags: flags!(READONLY | FAST),
        keys: keys![one(1): RO | ACCESS],
        syntax: "key [GET encoding offset [GET encoding offset ...]]",
        summary: "Reads integers packed in a string.",
        run: |ctx, args| bitfield(ctx, args, false),
        ..BITMAP
    },
];

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

struct Step {
    field: Field,
    action: Action,
    overflow: Overflow,
}

/// An integer's place in a string. It touches at most nine bytes, so a `u128` holds it wherever it starts.
#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    width: u32,
    signed: bool,
}

impl Field {
    fn parse(ctx: &Ctx, encoding: &[u8], offset: &[u8]) -> Result<Self> {
        let (signed, width) = match (encoding.first(), encoding.get(1..).and_then(parse_int)) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width as u32),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width as u32),
            _ => {
                return Err(Error::fixed(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let (count, units) = offset.strip_prefix(b"#").map_or((offset, 1), |index| (index, width as usize));
        Ok(Self { offset: parse_offset(ctx, count, units)?, width, signed })
    }

    /// The length of a string that holds the field.
    fn end_byte(self) -> usize {
        (self.offset + self.width as usize).div_ceil(8)
    }

    /// The field's bytes at the top of a word, with zeros for those past the end.
    fn window(self, bytes: &[u8]) -> u128 {
        let present = bytes.get(self.offset / 8..self.end_byte().min(bytes.len())).unwrap_or_default();
        let mut window = [0; 16];
        window[..present.len()].copy_from_slice(present);
        u128::from_be_bytes(window)
    }

    /// The number that the top `width` bits stand for.
    fn decode(self, top: u128) -> i64 {
        let below = u128::BITS - self.width;
        if self.signed { (top.cast_signed() >> below) as i64 } else { (top >> below) as i64 }
    }

    fn read(self, bytes: &[u8]) -> i64 {
        self.decode(self.window(bytes) << (self.offset % 8))
    }

    fn write(self, bytes: &mut [u8], value: i64) {
        let place = |bits: i64| (bits as u128) << (u128::BITS - self.width) >> (self.offset % 8);
        let window = (self.window(bytes) & !place(-1) | place(value)).to_be_bytes();
        let span = self.offset / 8..self.end_byte();
        bytes[span.clone()].copy_from_slice(&window[..span.len()]);
    }

    /// What the field holds when it is given `exact`; `None` where that fails.
    fn fit(self, exact: i128, overflow: Overflow) -> Option<i64> {
        let least = if self.signed { -1 << (self.width - 1) } else { 0 };
        let nearest = exact.clamp(least, least + (1 << self.width) - 1);
        match overflow {
            Overflow::Wrap => Some(self.decode(exact.cast_unsigned() << (u128::BITS - self.width))),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == exact).then_some(nearest as i64),
        }
    }
}

impl Step {
    /// The reply, and the field's new value, given its old one. `None` where the step fails.
    fn outcome(&self, old: i64) -> Option<(i64, i64)> {
        let fit = |exact| self.field.fit(exact, self.overflow);
        match self.action {
            Action::Get => Some((old, old)),
            // Redis takes a negative value for an unsigned field as a very large one.
            Action::Set(value) if !self.field.signed => Some((old, fit(value.cast_unsigned().into())?)),
            // So it does for a signed field where the distance to the largest value overflows. Replicas must agree.
            Action::Set(value) if self.field.width < 64 && value < i64::MIN + (1 << (self.field.width - 1)) => {
                Some((old, fit(value.cast_unsigned().into())?))
            }
            Action::Set(value) => Some((old, fit(value.into())?)),
            Action::Add(amount) => fit(i128::from(old) + i128::from(amount)).map(|new| (new, new)),
        }
    }
}

fn parse_steps(ctx: &Ctx, mut words: Args) -> Result<Vec<Step>> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while !words.is_empty() {
        if words.len() >= 2 && words.eat("overflow") {
            let modes = [("wrap", Overflow::Wrap), ("sat", Overflow::Saturate), ("fail", Overflow::Fail)];
            let mode = modes.into_iter().find(|(name, _)| words.eat(name));
            overflow = mode.ok_or(Error::fixed("ERR Invalid OVERFLOW type specified"))?.1;
            continue;
        }
        let change: Option<fn(i64) -> Action> = match words.len() {
            3.. if words.eat("get") => None,
            4.. if words.eat("set") => Some(Action::Set),
            4.. if words.eat("incrby") => Some(Action::Add),
            _ => return Err(Error::SYNTAX),
        };
        let field = Field::parse(ctx, words.value()?, words.value()?)?;
        let action = change.map_or(Ok(Action::Get), |change| words.int_value().map(change))?;
        steps.push(Step { field, action, overflow });
    }
    Ok(steps)
}

fn bitfield(ctx: &mut Ctx, args: Args, may_write: bool) -> Result {
    let steps = parse_steps(ctx, args.from(2))?;
    let written = steps.iter().filter(|step| step.action != Action::Get);
    let written: Vec<_> = written.map(|step| step.field.offset / 8..step.field.end_byte()).collect();
    let needed_len = written.iter().map(|bytes| bytes.end).max().unwrap_or(0);
    if needed_len > 0 && !may_write {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    let mut key = if needed_len > 0 { ctx.keys.write(&args[1]) } else { ctx.keys.read(&args[1]) };
    let bytes = key.string()?.unwrap_or_default();
    ctx.reply.array(steps.len());
    let mut answer = |step: &Step, old| {
        let outcome = step.outcome(old);
        match outcome {
            Some((reply, _)) => ctx.reply.int(reply),
            None => ctx.reply.null(),
        }
        outcome.map(|(_, new)| new).filter(|&new| new != old)
    };

    // Watchers, subscribers and the log must hear nothing of a command that changes nothing.
    let changes = |step: &Step| {
        let old = step.field.read(bytes);
        step.outcome(old).is_some_and(|(_, new)| new != old)
    };
    if needed_len <= bytes.len() && !steps.iter().any(changes) {
        for step in &steps {
            answer(step, step.field.read(bytes));
        }
        return Ok(());
    }
    key.edit_string(needed_len, written, "setbit", |bytes| {
        for step in &steps {
            if let Some(new) = answer(step, step.field.read(bytes)) {
                step.field.write(bytes, new);
            }
        }
    })?;
    Ok(())
}
