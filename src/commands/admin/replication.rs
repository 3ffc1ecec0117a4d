//! The commands of replication.

use std::time::Duration;

use crate::clients::ClientClass;
use crate::commands::collection::parse_count;
use crate::commands::prelude::*;
use crate::config::Endpoint;
use crate::cores::Gates;
use crate::runtime::services::{FailoverPlan, Role, WaitGoal};
use crate::runtime::{Nesting, blocking};
use crate::text::parse_int;

const REPLICAOF: Command = Command {
    name: "replicaof",
    arity: 3,
    flags: flags!(ADMIN | NOSCRIPT | STALE | NO_ASYNC_LOADING),
    route: Route::Admin,
    syntax: "<host port | NO ONE>",
    summary: "Makes the server a replica of another, or a primary.",
    run: replicaof,
    ..Command::ROW
};

const SYNC: Command = Command {
    name: "sync",
    arity: 1,
    flags: flags!(ADMIN | NOSCRIPT | NO_ASYNC_LOADING | NO_MULTI),
    route: Route::Admin,
    summary: "Turns the connection into a snapshot, followed by the stream of changes.",
    run: |ctx, _| sync(ctx, None),
    ..Command::ROW
};

const WAIT: Command = Command {
    name: "wait",
    arity: 3,
    flags: flags!(BLOCKING),
    group: Group::Generic,
    categories: Categories::CONNECTION,
    syntax: "numreplicas timeout",
    summary: "Waits until so many replicas have every earlier write, and counts those that do.",
    run: wait,
    ..Command::ROW
};

pub const COMMANDS: &[Command] = &[
    REPLICAOF,
    Command { name: "slaveof", summary: "The same as REPLICAOF.", ..REPLICAOF },
    SYNC,
    Command {
        name: "psync",
        arity: -3,
        syntax: "replicationid offset [FAILOVER]",
        summary: "Like SYNC, but without the snapshot if the backlog reaches back to the offset.",
        run: psync,
        ..SYNC
    },
    Command {
        name: "replconf",
        arity: -1,
        flags: flags!(ADMIN | NOSCRIPT | LOADING | STALE | ALLOW_BUSY),
        route: Route::Connection,
        syntax: "[option value [option value ...]]",
        summary: "Lets a replica describe itself, and acknowledge the stream.",
        run: replconf,
        ..Command::ROW
    },
    Command {
        name: "role",
        arity: 1,
        flags: flags!(NOSCRIPT | LOADING | STALE | FAST),
        categories: Categories::ADMIN.union(Categories::DANGEROUS),
        summary: "Says whether the server is a primary or a replica, and how far its stream has come.",
        run: role,
        ..Command::ROW
    },
    Command {
        name: "failover",
        arity: -1,
        flags: flags!(ADMIN | NOSCRIPT | STALE),
        route: Route::Admin,
        syntax: "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
        summary: "Pauses writes until a replica has them all, and then swaps roles with it.",
        run: failover,
        ..Command::ROW
    },
    WAIT,
    Command {
        name: "waitaof",
        arity: 4,
        syntax: "numlocal numreplicas timeout",
        summary: "Waits until every earlier write is synced to the log here and on so many replicas, and counts both.",
        run: waitaof,
        ..WAIT
    },
];

fn replicaof(ctx: &mut Ctx, args: Args) -> Result {
    let replication = ctx.shared.services.replication()?;
    if ctx.shared.gates.get().contains(Gates::FAILING_OVER) {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    match Endpoint::parse(&args[1], &args[2]).map_err(|reason| Error::new(format!("ERR {reason}")))? {
        None => replication.promote(ctx)?,
        Some(_) if ctx.caller.client.class() == ClientClass::Replica => {
            return Err(Error::fixed("ERR Command is not valid when client is a replica."));
        }
        Some(primary) if replication.is_following(&primary) => {
            ctx.reply.status("OK Already connected to specified master");
            return Ok(());
        }
        Some(primary) => replication.follow(ctx, primary)?,
    }
    ctx.reply.ok();
    Ok(())
}

/// The reply is sent like the stream after it, and so is not written here.
fn sync(ctx: &mut Ctx, from: Option<(&[u8], i64)>) -> Result {
    match ctx.caller.client.class() {
        ClientClass::Replica => Ok(()),
        _ => ctx.shared.services.replication()?.add_replica(ctx, from),
    }
}

fn psync(ctx: &mut Ctx, args: Args) -> Result {
    let from = (&args[1], args.int(2)?);
    args.from(3 + usize::from(args.is(3, "failover"))).finish()?;
    // Our primary has been sent FAILOVER: it has paused its writes, and we have them all.
    if args.len() > 3 {
        ctx.shared.services.replication()?.take_over(ctx, from.0)?;
    }
    sync(ctx, Some(from))
}

fn replconf(ctx: &mut Ctx, args: Args) -> Result {
    if args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let (replication, client) = (ctx.shared.services.replication()?, &ctx.caller.client);
    if args.is(1, "ack") || args.is(1, "getack") {
        let offset_at = |word: usize| parse_int(&args[word]).and_then(|offset| u64::try_from(offset).ok());
        if let Some(offset) = offset_at(2) {
            let synced_offset = args.is(3, "fack").then(|| offset_at(4)).flatten();
            replication.acknowledge(ctx.config(), client, offset, synced_offset);
        }
        // These have no reply, except where EXEC has promised one.
        if ctx.place == Nesting::Top {
            return Ok(());
        }
    } else {
        replication.describe_replica(client, args.from(1))?;
    }
    ctx.reply.ok();
    Ok(())
}

fn role(ctx: &mut Ctx, _: Args) -> Result {
    let reply = &mut ctx.reply;
    match ctx.shared.services.replication()?.role() {
        Role::Replica { primary, link_state, offset } => {
            reply.array(5);
            reply.bulk("slave");
            reply.bulk(&primary.host);
            reply.int(primary.port.into());
            reply.bulk(link_state);
            reply.int(offset.map_or(-1, |offset| offset as i64));
        }
        Role::Primary { offset, replicas } => {
            reply.array(3);
            reply.bulk("master");
            reply.int(offset as i64);
            reply.array(replicas.len());
            for (host, port, offset) in replicas {
                reply.bulks([host, port.to_string(), offset.to_string()]);
            }
        }
    }
    Ok(())
}

fn wait(ctx: &mut Ctx, args: Args) -> Result {
    let replicas = usize::try_from(args.int(1)?).unwrap_or(0);
    wait_for(ctx, WaitGoal { replicas, on_disk: false, on_own_disk: false }, &args[2])
}

fn waitaof(ctx: &mut Ctx, args: Args) -> Result {
    let on_own_disk = match args.int(1)? {
        count @ (0 | 1) => count == 1,
        _ => return Err(Error::fixed("ERR value is out of range, value must between 0 and 1")),
    };
    let replicas = parse_count(&args[2], 0, Error::NOT_POSITIVE)?;
    wait_for(ctx, WaitGoal { replicas, on_disk: true, on_own_disk }, &args[3])
}

fn wait_for(ctx: &mut Ctx, goal: WaitGoal, timeout: &[u8]) -> Result {
    let timeout_ms = blocking::parse_timeout_ms(ctx, timeout)?;
    let timeout = (timeout_ms > 0).then(|| Duration::from_millis(timeout_ms as u64));
    ctx.shared.services.replication()?.wait(ctx, goal, timeout)
}

fn failover(ctx: &mut Ctx, args: Args) -> Result {
    let replication = ctx.shared.services.replication()?;
    if args.len() == 2 && args.is(1, "abort") {
        replication.abort_failover(ctx)?;
    } else {
        replication.start_failover(parse_failover(args.from(1))?)?;
    }
    ctx.reply.ok();
    Ok(())
}

fn parse_failover(mut words: Args) -> Result<FailoverPlan> {
    let mut plan = FailoverPlan::default();
    while !words.is_empty() {
        if plan.timeout.is_none() && words.eat("timeout") {
            let timeout_ms = u64::try_from(words.int_value()?).ok().filter(|&timeout_ms| timeout_ms > 0);
            let timeout_ms = timeout_ms.ok_or(Error::fixed("ERR FAILOVER timeout must be greater than 0"))?;
            plan.timeout = Some(Duration::from_millis(timeout_ms));
        } else if plan.target.is_none() && words.eat("to") {
            let host = String::from_utf8_lossy(words.value()?).into_owned();
            // No replica that could take over has port 0.
            plan.target = Some(Endpoint { host, port: words.int_value()?.try_into().unwrap_or(0) });
        } else if !plan.force && words.eat("force") {
            plan.force = true;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    Ok(plan)
}
