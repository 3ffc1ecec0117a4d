//! The one node, as it is described to a client.

use crate::config::{Config, EndpointType};
use crate::runtime::Ctx;
use std::net::SocketAddr;

/// Where nothing else is set, the port of a cluster's bus lies this far above that for clients.
const BUS_PORT_OFFSET: u32 = 10_000;

pub struct Node {
    /// Empty for a client on a Unix socket, unless one is announced.
    pub ip: String,
    /// Empty unless one is announced.
    pub hostname: String,
    pub endpoint_type: EndpointType,
    /// Either is 0 where the server does not listen in that way.
    pub tcp_port: u16,
    pub tls_port: u16,
    /// That of the two which suits the client's connection.
    pub port: u16,
    /// Nothing listens there, but a line of CLUSTER NODES needs one.
    pub bus_port: u32,
}

impl Node {
    pub fn as_seen_by_caller(ctx: &Ctx) -> Self {
        let config = ctx.config();
        let reached_at = ctx.caller.client.peer.local_address.parse::<SocketAddr>().ok();
        let reached_ip = reached_at.map(|address| address.ip().to_canonical());
        let for_clients = match reached_ip {
            Some(ip) if ip.is_ipv6() => &config.cluster_announce_client_ipv6,
            _ => &config.cluster_announce_client_ipv4,
        };
        let announced = [for_clients, &config.cluster_announce_ip].into_iter().find(|ip| !ip.is_empty());
        let first_set = |ports: [u16; 3]| ports.into_iter().find(|&port| port != 0).unwrap_or(0);
        let tcp_port = first_set([config.cluster_announce_client_port, config.cluster_announce_port, config.port]);
        let tls_port =
            first_set([config.cluster_announce_client_tls_port, config.cluster_announce_tls_port, config.tls_port]);
        let uses_tls = reached_at.map_or(config.port == 0, |address| address.port() == config.tls_port);
        let own_port = if config.port == 0 { config.tls_port } else { config.port };
        Self {
            ip: announced.cloned().or(reached_ip.map(|ip| ip.to_string())).unwrap_or_default(),
            hostname: config.cluster_announce_hostname.clone(),
            endpoint_type: config.cluster_preferred_endpoint_type,
            tcp_port,
            tls_port,
            port: if uses_tls { tls_port } else { tcp_port },
            bus_port: match config.cluster_announce_bus_port {
                0 => u32::from(own_port) + BUS_PORT_OFFSET,
                announced => announced.into(),
            },
        }
    }

    /// What the client should connect to. `None` tells it to go on using the host that it has asked.
    pub fn endpoint(&self) -> Option<&str> {
        match self.endpoint_type {
            EndpointType::Ip => Some(&self.ip),
            EndpointType::Hostname if self.hostname.is_empty() => Some("?"),
            EndpointType::Hostname => Some(&self.hostname),
            EndpointType::Unknown => None,
        }
    }
}

pub fn node_id(config: &Config) -> String {
    derive_id("node", config)
}

/// In a cluster, a shard is a primary with its replicas.
pub fn shard_id(config: &Config) -> String {
    derive_id("shard", config)
}

/// Forty hexadecimal digits that follow from where the server listens, so that they outlast a restart without a file.
fn derive_id(purpose: &str, config: &Config) -> String {
    let mut hash = sha1_smol::Sha1::from(format!("{purpose} {:?} {} {} ", config.bind, config.port, config.tls_port));
    hash.update(rustix::system::uname().nodename().to_bytes());
    hash.digest().to_string()
}
