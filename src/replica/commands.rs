//! The commands of replication.

use std::time::Duration;

use super::Replication;
use super::link::Phase;
use super::primary::Introduction;
use crate::commands::Place;
use crate::commands::prelude::*;
use crate::commands::runtime::ClientClass;
use crate::config::Endpoint;
use crate::resp::parse_int;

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
    let replication = ctx.shared.service::<Replication>();
    let link = replication.state.lock().link.clone();
    match Endpoint::parse(&args[1], &args[2]).map_err(|reason| Error::new(format!("ERR {reason}")))? {
        None => replication.promote(ctx)?,
        Some(_) if ctx.caller.client.class() == ClientClass::Replica => {
            return Err(Error::fixed("ERR Command is not valid when client is a replica."));
        }
        Some(primary) if link.is_some_and(|link| link.primary == primary && !link.is_stopped()) => {
            ctx.reply.status("OK Already connected to specified master");
            return Ok(());
        }
        Some(primary) => replication.follow(ctx, primary)?,
    }
    ctx.reply.ok();
    Ok(())
}

/// The reply is posted like the stream after it, and so is not written here.
fn sync(ctx: &mut Ctx, from: Option<(&[u8], i64)>) -> Result {
    match ctx.caller.client.class() {
        ClientClass::Replica => Ok(()),
        _ => ctx.shared.service::<Replication>().admit(ctx, from),
    }
}

fn psync(ctx: &mut Ctx, args: Args) -> Result {
    let from = (&args[1], args.int(2)?);
    args.from(3 + usize::from(args.is(3, "failover"))).finish()?;
    // The FAILOVER command of Redis and Valkey: our primary has paused its writes, and we have them all.
    if args.len() > 3 {
        let replication = ctx.shared.service::<Replication>();
        if replication.state.lock().link.is_none() {
            return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if replication.state.lock().history.id.as_bytes() != from.0 {
            return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
        }
        replication.promote(ctx)?;
    }
    sync(ctx, Some(from))
}

fn replconf(ctx: &mut Ctx, args: Args) -> Result {
    if args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let (replication, client) = (ctx.shared.service::<Replication>(), &ctx.caller.client);
    let mut state = replication.state.lock();
    if args.is(1, "ack") || args.is(1, "getack") {
        if let Some(offset) = parse_int(&args[2]).and_then(|offset| u64::try_from(offset).ok()) {
            state.acknowledge(ctx.config(), client, offset);
        }
        // These have no reply, except where EXEC has promised one.
        if ctx.place == Place::Top {
            return Ok(());
        }
    } else {
        let mut introduction = state.introductions.get(&client.address.id).cloned().unwrap_or_default();
        args.from(1).pairs().try_for_each(|(option, value)| introduce(&mut introduction, option, value))?;
        state.introductions.insert(client.address.id, introduction);
    }
    ctx.reply.ok();
    Ok(())
}

fn introduce(introduction: &mut Introduction, option: &[u8], value: &[u8]) -> Result {
    let number = || parse_int(value).ok_or(Error::NOT_INTEGER);
    match &option.to_ascii_lowercase()[..] {
        b"listening-port" => introduction.port = u16::try_from(number()?).map_err(|_| Error::NOT_INTEGER)?,
        b"ip-address" => {
            // It becomes part of a line of INFO, which Sentinel splits at commas.
            let is_plain = |address: &&str| address.bytes().all(|byte| byte.is_ascii_graphic() && byte != b',');
            let address = str::from_utf8(value).ok().filter(is_plain).filter(|address| address.len() < 256);
            introduction.address = Some(address.ok_or(Error::fixed("ERR REPLCONF ip-address is not valid"))?.into());
        }
        // A capability is an offer, which we are free to pass over.
        b"capa" => {
            introduction.takes_end_mark |= value.eq_ignore_ascii_case(b"eof");
            introduction.takes_new_id |= value.eq_ignore_ascii_case(b"psync2");
        }
        // Every version that says which it is reads the one format that we write.
        b"version" => {}
        b"rdb-only" => {
            introduction.snapshot_only = match number()? {
                flag @ (0 | 1) => flag == 1,
                _ => return Err(Error::fixed("ERR value is out of range, value must between 0 and 1")),
            };
        }
        b"rdb-filter-only" => {
            let wants_functions = value.eq_ignore_ascii_case(b"functions");
            if !wants_functions && !value.is_empty() {
                return Err(Error::quoting("ERR Unsupported rdb-filter-only option: ", value, ""));
            }
            (introduction.without_keys, introduction.without_functions) = (true, !wants_functions);
        }
        _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", option, "")),
    }
    Ok(())
}

fn role(ctx: &mut Ctx, _: Args) -> Result {
    let (replication, reply) = (ctx.shared.service::<Replication>(), &mut ctx.reply);
    let state = replication.state.lock();
    let offset = state.history.offset as i64;
    if let Some(link) = &state.link {
        let phase = link.status.lock().phase;
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&link.primary.host);
        reply.int(link.primary.port.into());
        reply.bulk(match phase {
            Phase::Down => "connect",
            Phase::Connecting => "connecting",
            Phase::Handshake => "handshake",
            Phase::Sync => "sync",
            Phase::Up => "connected",
        });
        reply.int(if phase == Phase::Up { offset } else { -1 });
        return Ok(());
    }
    let replicas = state.replicas.iter().filter(|replica| replica.is_synced());
    reply.array(3);
    reply.bulk("master");
    reply.int(offset);
    reply.array(replicas.clone().count());
    for replica in replicas {
        let (host, port) = replica.host_and_port();
        reply.bulks([host, &port.to_string(), &replica.offset().to_string()]);
    }
    Ok(())
}

fn wait(ctx: &mut Ctx, args: Args) -> Result {
    let replicas = usize::try_from(args.int(1)?).unwrap_or(0);
    let timeout_ms = ctx.parse_timeout_ms(&args[2])?;
    let timeout = (timeout_ms > 0).then(|| Duration::from_millis(timeout_ms as u64));
    ctx.shared.service::<Replication>().wait(ctx, replicas, timeout)
}
