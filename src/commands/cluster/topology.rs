//! The commands by which a client learns where the slots are, and says how it wants to be routed.

use super::node::{Node, node_id, shard_id};
use super::{CLUSTER, SLOTS, require_cluster};
use crate::commands::help;
use crate::commands::prelude::*;
use crate::config::EndpointType;
use crate::observe::fields;
use crate::runtime::services::Role;

const ABOUT_NODE: Command = Command { arity: 3, flags: flags!(ADMIN | STALE), syntax: "node-id", ..CLUSTER };

const REPLICAS: Command = Command {
    name: "cluster|replicas",
    summary: "Lists a node's replicas in the cluster, of which there are none.",
    run: replicas,
    ..ABOUT_NODE
};

const ROUTING: Command =
    Command { arity: 1, flags: flags!(LOADING | STALE | FAST), categories: Categories::CONNECTION, ..CLUSTER };

pub const COMMANDS: &[Command] = &[
    Command { name: "cluster", group: Group::Cluster, summary: "Describes a cluster of one node.", ..Command::ROW },
    Command { name: "cluster|help", summary: "Lists the subcommands.", run: cluster_help, ..CLUSTER },
    Command { name: "cluster|info", summary: "Returns the state of the cluster as text.", run: info, ..CLUSTER },
    Command { name: "cluster|myid", summary: "Returns the node's id.", run: my_id, ..CLUSTER },
    Command {
        name: "cluster|myshardid",
        summary: "Returns the id that CLUSTER SHARDS gives the node's group.",
        run: my_shard_id,
        ..CLUSTER
    },
    Command { name: "cluster|nodes", summary: "Describes the node in a line of text.", run: nodes, ..CLUSTER },
    Command { name: "cluster|slots", summary: "Returns one range of all slots, with its node.", run: slots, ..CLUSTER },
    Command {
        name: "cluster|shards",
        route: Route::Keys,
        summary: "Returns one group of nodes, which has all slots and only this node.",
        run: shards,
        ..CLUSTER
    },
    Command {
        name: "cluster|links",
        flags: flags!(STALE),
        summary: "Lists the links to other nodes, of which there are none.",
        run: empty_list,
        ..CLUSTER
    },
    Command {
        name: "cluster|getslotmigrations",
        flags: flags!(ADMIN | STALE | NO_ASYNC_LOADING),
        summary: "Lists the slots on their way to or from other nodes, of which there are none.",
        run: empty_list,
        ..CLUSTER
    },
    REPLICAS,
    Command { name: "cluster|slaves", summary: "The same as CLUSTER REPLICAS.", ..REPLICAS },
    Command {
        name: "cluster|count-failure-reports",
        summary: "Counts the other nodes that take a node for failed, of which there are none.",
        run: count_failure_reports,
        ..ABOUT_NODE
    },
    Command {
        name: "readonly",
        summary: "Marks this connection as content to read from a replica. Reads are never redirected anyway.",
        run: |ctx, _| set_read_only(ctx, true),
        ..ROUTING
    },
    Command { name: "readwrite", summary: "Undoes READONLY.", run: |ctx, _| set_read_only(ctx, false), ..ROUTING },
    Command {
        name: "asking",
        flags: flags!(FAST),
        summary: "Asks that the next command be served even if its slot is another node's, which none is.",
        run: asking,
        ..ROUTING
    },
];

fn cluster_help(ctx: &mut Ctx, args: Args) -> Result {
    require_cluster(ctx)?;
    help(ctx, args)
}

fn info(ctx: &mut Ctx, _: Args) -> Result {
    require_cluster(ctx)?;
    let mut text = String::new();
    let out = &mut text;
    fields!(out, {
        "cluster_state": "ok",
        "cluster_slots_assigned": SLOTS,
        "cluster_slots_ok": SLOTS,
        "cluster_slots_pfail": 0,
        "cluster_slots_fail": 0,
        "cluster_nodes_pfail": 0,
        "cluster_nodes_fail": 0,
        "cluster_voting_nodes_pfail": 0,
        "cluster_voting_nodes_fail": 0,
        "cluster_known_nodes": 1,
        "cluster_size": 1,
        "cluster_current_epoch": 0,
        "cluster_my_epoch": 0,
        "cluster_stats_messages_sent": 0,
        "cluster_stats_messages_received": 0,
        "cluster_stats_bytes_sent": 0,
        "cluster_stats_bytes_received": 0,
        "cluster_stats_pubsub_bytes_sent": 0,
        "cluster_stats_pubsub_bytes_received": 0,
        "cluster_stats_module_bytes_sent": 0,
        "cluster_stats_module_bytes_received": 0,
        "total_cluster_links_buffer_limit_exceeded": 0,
    });
    ctx.reply.verbatim(text);
    Ok(())
}

fn my_id(ctx: &mut Ctx, _: Args) -> Result {
    require_cluster(ctx)?;
    ctx.reply.bulk(node_id(ctx.config()));
    Ok(())
}

fn my_shard_id(ctx: &mut Ctx, _: Args) -> Result {
    require_cluster(ctx)?;
    ctx.reply.bulk(shard_id(ctx.config()));
    Ok(())
}

fn nodes(ctx: &mut Ctx, _: Args) -> Result {
    require_cluster(ctx)?;
    let (Node { ip, hostname, port, bus_port, .. }, id) = (Node::as_seen_by_caller(ctx), node_id(ctx.config()));
    let (comma, last_slot) = (if hostname.is_empty() { "" } else { "," }, SLOTS - 1);
    let address = format!("{ip}:{port}@{bus_port}{comma}{hostname}");
    ctx.reply.verbatim(format!("{id} {address} myself,master - 0 0 0 connected 0-{last_slot}\n"));
    Ok(())
}

fn slots(ctx: &mut Ctx, _: Args) -> Result {
    require_cluster(ctx)?;
    let (node, id) = (Node::as_seen_by_caller(ctx), node_id(ctx.config()));
    let mut other_names = Vec::new();
    if node.endpoint_type != EndpointType::Ip {
        other_names.push(["ip", &node.ip]);
    }
    if node.endpoint_type != EndpointType::Hostname && !node.hostname.is_empty() {
        other_names.push(["hostname", &node.hostname]);
    }
    let reply = &mut ctx.reply;
    reply.array(1);
    reply.array(3);
    [0, SLOTS - 1].into_iter().for_each(|slot| reply.int(slot.into()));
    reply.array(4);
    reply.bulk_or_null(node.endpoint());
    reply.int(node.port.into());
    reply.bulk(id);
    reply.map(other_names.len());
    other_names.iter().flatten().for_each(|word| reply.bulk(word));
    Ok(())
}

fn shards(ctx: &mut Ctx, _: Args) -> Result {
    require_cluster(ctx)?;
    let (node, id, shard_id) = (Node::as_seen_by_caller(ctx), node_id(ctx.config()), shard_id(ctx.config()));
    let offset = match ctx.shared.services.replication()?.role() {
        Role::Primary { offset, .. } => offset,
        Role::Replica { offset, .. } => offset.unwrap_or(0),
    };
    let mut ports = vec![("port", node.tcp_port), ("tls-port", node.tls_port)];
    ports.retain(|&(_, port)| port != 0);
    let mut names = vec![["ip", &node.ip], ["endpoint", node.endpoint().unwrap_or("")]];
    names.extend((!node.hostname.is_empty()).then_some(["hostname", &node.hostname]));

    let reply = &mut ctx.reply;
    reply.array(1);
    reply.map(3);
    reply.bulk("slots");
    reply.array(2);
    [0, SLOTS - 1].into_iter().for_each(|slot| reply.int(slot.into()));
    reply.bulk("nodes");
    reply.array(1);
    reply.map(4 + ports.len() + names.len());
    ["id", &id].iter().for_each(|word| reply.bulk(word));
    for (name, port) in ports {
        reply.bulk(name);
        reply.int(port.into());
    }
    names.iter().flatten().chain(&["role", "master", "replication-offset"]).for_each(|word| reply.bulk(word));
    reply.int(offset as i64);
    ["health", "online"].iter().for_each(|word| reply.bulk(word));
    ["id", &shard_id].iter().for_each(|word| reply.bulk(word));
    Ok(())
}

fn empty_list(ctx: &mut Ctx, _: Args) -> Result {
    require_cluster(ctx)?;
    ctx.reply.array(0);
    Ok(())
}

fn require_own_id(ctx: &Ctx, id: &[u8]) -> Result {
    require_cluster(ctx)?;
    if id == node_id(ctx.config()).as_bytes() { Ok(()) } else { Err(Error::quoting("ERR Unknown node ", id, "")) }
}

fn replicas(ctx: &mut Ctx, args: Args) -> Result {
    require_own_id(ctx, &args[2])?;
    ctx.reply.array(0);
    Ok(())
}

fn count_failure_reports(ctx: &mut Ctx, args: Args) -> Result {
    require_own_id(ctx, &args[2])?;
    ctx.reply.count(0);
    Ok(())
}

fn set_read_only(ctx: &mut Ctx, is_read_only: bool) -> Result {
    ctx.caller.client.details.lock().is_read_only = is_read_only;
    ctx.reply.ok();
    Ok(())
}

fn asking(ctx: &mut Ctx, _: Args) -> Result {
    require_cluster(ctx)?;
    ctx.reply.ok();
    Ok(())
}
