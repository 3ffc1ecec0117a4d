//! The commands that join nodes and move slots between them. Each explains that there is only one node.

use super::{CLUSTER, require_cluster};
use crate::commands::prelude::*;

const fn refused(name: &'static str, arity: i32, syntax: &'static str) -> Command {
    Command {
        name,
        arity,
        flags: flags!(ADMIN | STALE | NO_ASYNC_LOADING),
        syntax,
        summary: "Is refused, since the cluster is one node that owns every slot.",
        run: refuse,
        ..CLUSTER
    }
}

const SLOT_LIST: &str = "slot [slot ...]";
const SLOT_RANGES: &str = "start-slot end-slot [start-slot end-slot ...]";

pub const COMMANDS: &[Command] = &[
    refused("cluster|meet", -4, "ip port [cluster-bus-port]"),
    refused("cluster|forget", 3, "node-id"),
    refused("cluster|replicate", -3, "<node-id | NO ONE>"),
    refused("cluster|failover", -2, "[FORCE | TAKEOVER]"),
    Command { flags: flags!(ADMIN | NOSCRIPT | STALE), ..refused("cluster|reset", -2, "[HARD | SOFT]") },
    refused("cluster|bumpepoch", 2, ""),
    refused("cluster|set-config-epoch", 3, "config-epoch"),
    refused("cluster|saveconfig", 2, ""),
    refused("cluster|addslots", -3, SLOT_LIST),
    refused("cluster|addslotsrange", -4, SLOT_RANGES),
    refused("cluster|delslots", -3, SLOT_LIST),
    refused("cluster|delslotsrange", -4, SLOT_RANGES),
    refused("cluster|flushslots", 2, ""),
    refused("cluster|setslot", -4, "slot <IMPORTING node-id | MIGRATING node-id | NODE node-id | STABLE>"),
    refused("cluster|migrateslots", -4, "SLOTSRANGE start-slot end-slot NODE node-id"),
    refused("cluster|cancelslotmigrations", 2, ""),
    refused("cluster|syncslots", -3, "step [arg [arg ...]]"),
];

fn refuse(ctx: &mut Ctx, args: Args) -> Result {
    require_cluster(ctx)?;
    Err(Error::quoting(
        "ERR CLUSTER ",
        &args[1].to_ascii_uppercase(),
        " is not supported: Mayfly is a cluster of one node that owns every slot, and neither joins other nodes nor \
         moves slots",
    ))
}
