//! The commands of replication.

use std::time::Duration;

use crate::clients::ClientClass;
use crate::commands::prelude::*;
use crate::config::Endpoint;
use crate::runtime::services::Role;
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
        name: "wait",
        arity: 3,
        flags: flags!(BLOCKING),
        group: Group::Generic,
        categories: Categories::CONNECTION,
        syntax: "numreplicas timeout",
        summary: "Waits until so many replicas have every earlier write, and counts those that do.",
        run: wait,
        ..Command::ROW
    },
];

fn replicaof(ctx: &mut Ctx, args: Args) -> Result {
    let replication = ctx.shared.services.replication()?;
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
    // The FAILOVER command of Redis and Valkey: our primary has paused its writes, and we have them all.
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
        if let Some(offset) = parse_int(&args[2]).and_then(|offset| u64::try_from(offset).ok()) {
            replication.acknowledge(ctx.config(), client, offset);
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
    let timeout_ms = blocking::parse_timeout_ms(ctx, &args[2])?;
    let timeout = (timeout_ms > 0).then(|| Duration::from_millis(timeout_ms as u64));
    ctx.shared.services.replication()?.wait(ctx, replicas, timeout)
}
