//! Commands that look at or change other connections.

use super::SUBCOMMAND;
use super::filter::Filter;
use crate::clients::Notice;
use crate::commands::prelude::*;
use crate::cores::Gates;
use crate::runtime::client_line::ClientView;
use crate::runtime::{blocking, permissions};
use std::sync::atomic::Ordering::SeqCst;

const ADMIN: Command = Command { flags: SUBCOMMAND.flags.union(flags!(ADMIN)), route: Route::Admin, ..SUBCOMMAND };

macro_rules! filters {
    () => {
        "[ID client-id [client-id ...]] [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [USER username] [ADDR ip:port] \
         [LADDR ip:port] [IP ip] [NAME name] [LIB-NAME libname] [LIB-VER libver] [DB db] [FLAGS flags] [CAPA capa] \
         [MAXAGE seconds] [IDLE seconds] [SKIPME <YES | NO>]"
    };
}

pub const COMMANDS: &[Command] = &[
    Command {
        name: "client|list",
        arity: -2,
        syntax: filters!(),
        summary: "Describes the connections that pass every filter. NOT- before a filter's name inverts it.",
        run: list,
        ..ADMIN
    },
    Command {
        name: "client|kill",
        arity: -3,
        syntax: concat!("[ip:port] ", filters!()),
        summary: "Closes the connection from an address, or those that pass every filter.",
        run: kill,
        ..ADMIN
    },
    Command {
        name: "client|unblock",
        arity: -3,
        syntax: "client-id [TIMEOUT | ERROR]",
        summary: "Ends the wait of a blocked connection.",
        run: unblock,
        ..ADMIN
    },
    Command {
        name: "client|pause",
        arity: -3,
        syntax: "milliseconds [WRITE | ALL]",
        summary: "Holds back all commands, or those that write, for a time.",
        run: pause,
        ..ADMIN
    },
    Command { name: "client|unpause", summary: "Ends a pause.", run: unpause, ..ADMIN },
];

fn list(ctx: &mut Ctx, args: Args) -> Result {
    let filter = Filter::parse(ctx, args.from(2), false)?;
    ctx.session()?.publish();
    let mut text = Vec::new();
    for client in ctx.shared.clients.all() {
        let seen = ClientView::new(&client, ctx.now_ms());
        if filter.passes(&seen) {
            text.extend(seen.line(ctx.shared, None));
            text.push(b'\n');
        }
    }
    ctx.reply.verbatim(text);
    Ok(())
}

fn kill(ctx: &mut Ctx, args: Args) -> Result {
    let by_address = args.len() == 3;
    let filter = if by_address { Filter::by_address(&args[2]) } else { Filter::parse(ctx, args.from(2), true)? };
    ctx.session()?.publish();
    let mut victims = ctx.shared.clients.all();
    victims.retain(|client| filter.passes(&ClientView::new(client, ctx.now_ms())));
    victims.iter().for_each(|client| permissions::close_client(ctx, client));
    let cuts_link = filter.names_primary && ctx.shared.services.replication()?.close_primary_link();
    match victims.len() + usize::from(cuts_link) {
        0 if by_address => return Err(Error::fixed("ERR No such client")),
        _ if by_address => ctx.reply.ok(),
        count => ctx.reply.count(count),
    }
    Ok(())
}

fn unblock(ctx: &mut Ctx, args: Args) -> Result {
    const UNBLOCKED: Error = Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");
    args.from(4).finish()?;
    if args.len() == 4 && !args.is(3, "timeout") && !args.is(3, "error") {
        return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"));
    }
    let ended = match ctx.shared.clients.get(args.int(2)? as u64).and_then(|client| client.waiter()) {
        Some(waiter) if args.is(3, "error") => ctx.shared.clients.notices.answer(&waiter, |reply| {
            ctx.stats.count_error(&UNBLOCKED);
            reply.error(&UNBLOCKED);
        }),
        Some(waiter) if waiter.claim() => {
            ctx.shared.clients.notices.send(Notice::Wake { client: waiter.client, reply: None });
            true
        }
        _ => false,
    };
    ctx.reply.flag(ended);
    Ok(())
}

/// Pauses that overlap add up to the later end and the stricter kind.
fn pause(ctx: &mut Ctx, args: Args) -> Result {
    args.from(4).finish()?;
    let gate = match args.get(3) {
        Some(_) if args.is(3, "write") => Gates::WRITES_PAUSED,
        Some(_) if !args.is(3, "all") => return Err(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => Gates::ALL_PAUSED,
    };
    let end_ms = ctx.now_ms() + blocking::parse_timeout_ms(ctx, &args[2])?;
    ctx.shared.gates.pause_end_ms.fetch_max(end_ms, SeqCst);
    ctx.shared.gates.close_firmly(gate);
    ctx.reply.ok();
    Ok(())
}

fn unpause(ctx: &mut Ctx, _: Args) -> Result {
    ctx.shared.gates.set(Gates::PAUSED, false);
    ctx.shared.gates.pause_end_ms.store(0, SeqCst);
    ctx.reply.ok();
    Ok(())
}
