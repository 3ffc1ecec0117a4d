//! The types of the settings for cluster clients.

use super::Config;
use super::kinds::{Kind, Shape, choices, one_word};
use super::words::Word;
use std::net::{Ipv4Addr, Ipv6Addr};

const MAX_HOST_BYTES: usize = 255;

choices! {
    /// What a cluster client is told to connect to.
    EndpointType { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" }
}

/// An address or a name that is announced to clients, or nothing. It has to be one field of CLUSTER NODES.
pub(super) enum Announced {
    Address,
    Ipv4,
    Ipv6,
    Hostname,
}

impl Announced {
    fn check(&self, host: &str) -> Result<(), &'static str> {
        let is_made_of = |signs: &str| host.chars().all(|sign| sign.is_ascii_alphanumeric() || signs.contains(sign));
        match self {
            _ if host.is_empty() => Ok(()),
            Self::Ipv4 if host.parse::<Ipv4Addr>().is_err() => Err("Invalid IPv4 address"),
            Self::Ipv6 if host.parse::<Ipv6Addr>().is_err() => Err("Invalid IPv6 address"),
            _ if host.len() > MAX_HOST_BYTES => Err("Hostnames must be less than 256 characters"),
            Self::Hostname if !is_made_of("-.") => {
                Err("Hostnames may only contain alphanumeric characters, hyphens or dots")
            }
            Self::Address if !is_made_of("-._:%") => Err("cluster-announce-ip contains invalid character"),
            _ => Ok(()),
        }
    }
}

one_word! {
    impl for Announced as String;
    hint(kind) { if matches!(kind, Announced::Hostname) { "NAME" } else { "ADDRESS" } }
    parse(kind, word) {
        let host = String::from_utf8_lossy(&word).into_owned();
        kind.check(&host)?;
        host
    }
    show(value) { value.as_str() }
}

impl Config {
    /// The word for the server's mode in INFO and HELLO.
    pub fn mode(&self) -> &'static str {
        if self.cluster_enabled { "cluster" } else { "standalone" }
    }
}
