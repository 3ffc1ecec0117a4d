//! Redis 8's LMOVEM and BLMOVEM, which move several elements at once. They are logged as a pop and a push.

use super::ends::{push_event, pushing};
use super::moves::{BLMOVE, LMOVE};
use crate::clients::Wants;
use crate::commands::collection::log::log_items;
use crate::commands::collection::pop::{Poppable, parse_end, parse_timeout};
use crate::commands::collection::{self, limits, parse_count};
use crate::commands::prelude::*;
use crate::resp::OwnedArgs;
use crate::runtime::blocking;
use crate::store::Kind;
use crate::store::types::{End, List};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "lmovem",
        arity: -5,
        syntax: "source destination <LEFT | RIGHT> <LEFT | RIGHT> [<COUNT count | EXACTLY count> <OBO | BULK>]",
        summary: "Moves up to or exactly so many elements between lists, one by one or keeping their order.",
        run: lmovem,
        ..LMOVE
    },
    Command {
        name: "blmovem",
        arity: -6,
        syntax: "source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout [<COUNT count | EXACTLY count> <OBO | BULK>]",
        summary: "Like LMOVEM, but waits until the source has enough elements.",
        run: blmovem,
        ..BLMOVE
    },
];

struct Move<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    from: End,
    to: End,
    least: usize,
    most: usize,
    /// The elements arrive in the order that they had, whichever ends they leave and join.
    keeps_order: bool,
}

impl<'a> Move<'a> {
    /// A move of one element, as the first five words give it.
    fn parse(args: Args<'a>) -> Result<Self> {
        let (from, to) = (parse_end::<List>(&args[3])?, parse_end::<List>(&args[4])?);
        Ok(Self { source: args.at(1), destination: args.at(2), from, to, least: 1, most: 1, keeps_order: false })
    }

    fn with_options(self, words: Args) -> Result<Self> {
        if words.is_empty() {
            return Ok(self);
        }
        let (is_exact, keeps_order) = (words.is(0, "exactly"), words.is(2, "bulk"));
        if words.len() != 3 || !is_exact && !words.is(0, "count") {
            return Err(Error::SYNTAX);
        }
        let most = parse_count(&words[1], 1, Error::fixed("ERR count should be greater than 0"))?;
        if !keeps_order && !words.is(2, "obo") {
            return Err(Error::SYNTAX);
        }
        Ok(Self { least: if is_exact { most } else { 1 }, most, keeps_order, ..self })
    }

    /// The elements to move, in the order in which they are pushed.
    fn copy_elements(&self, source: &List) -> Vec<Vec<u8>> {
        let mut elements: Vec<_> = match self.from {
            End::Left => source.iter().take(self.most).map(<[u8]>::to_vec).collect(),
            End::Right => source.iter().rev().take(self.most).map(<[u8]>::to_vec).collect(),
        };
        if self.keeps_order && self.from == self.to {
            elements.reverse();
        }
        elements
    }

    /// Gives whether the source has enough elements. If it does not, nothing is written.
    fn run(&self, ctx: &mut Ctx) -> Result<bool> {
        let source = ctx.keys.write(self.source).into_ref::<List>()?;
        let Some(source) = source.filter(|list| list.len() >= self.least) else { return Ok(false) };
        let (elements, takes_all) = (self.copy_elements(source), source.len() <= self.most);
        let push = pushing(self.to, elements.iter().map(Vec::as_slice), limits(ctx));
        let pop = |list: &mut List| {
            list.discard(self.from, elements.len());
            collection::changed((), List::POPS[self.from as usize])
        };
        if self.source == self.destination {
            // It is one change, so that the list is never empty and keeps its TTL.
            ctx.keys
                .write(self.source)
                .update(|list: &mut List| pop(list).and_then(|popped| push(list).and(Ok(popped))))?;
            ctx.keys.notify(Kind::List.event_class(), push_event(self.to), self.source);
        } else {
            // Pushing first leaves the source alone if the destination is refused.
            ctx.keys.write(self.destination).upsert(push)?;
            ctx.keys.write(self.source).update(pop)?;
        }
        if ctx.keys.is_logging() {
            self.log(ctx, &elements, takes_all);
        }
        // The reply reads as the destination does, from left to right.
        match self.to {
            End::Left => ctx.reply.bulks(elements.iter().rev()),
            End::Right => ctx.reply.bulks(&elements),
        }
        Ok(true)
    }

    fn log(&self, ctx: &mut Ctx, elements: &[Vec<u8>], takes_all: bool) {
        let (pop, count) = (List::POPS[self.from as usize], elements.len().to_string());
        ctx.keys.log_as([pop.as_bytes(), self.source, count.as_bytes()]);
        log_items(ctx.keys, push_event(self.to), self.destination, elements.iter().map(Vec::as_slice), OwnedArgs::push);
        // A list that was moved onto itself has kept its deadline, which the logged pop takes with the key.
        if takes_all && let Some(deadline) = ctx.keys.open(self.source).deadline() {
            ctx.keys.log_as([b"PEXPIREAT", self.source, deadline.to_string().as_bytes()]);
        }
    }
}

fn lmovem(ctx: &mut Ctx, args: Args) -> Result {
    if !Move::parse(args)?.with_options(args.from(5))?.run(ctx)? {
        ctx.reply.null_array();
    }
    Ok(())
}

fn blmovem(ctx: &mut Ctx, args: Args) -> Result {
    let (single, timeout) = (Move::parse(args)?, parse_timeout(ctx, &args[5])?);
    let request = single.with_options(args.from(6))?;
    if request.run(ctx)? {
        return Ok(());
    }
    blocking::block_for(ctx, args, 1..2, Wants::Elements(request.least), timeout)
}
