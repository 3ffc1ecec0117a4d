//! The types of the settings for replication.

use std::fmt;

use super::kinds::{Kind, Shape, choices, integer, word};
use super::words::Word;

choices! {
    /// When a replica loads a full sync straight from the socket, giving up its own data first.
    DisklessLoad { Never = "disabled", WhenEmpty = "on-empty-db", Swap = "swapdb", Always = "flush-before-load" }
}

/// Where a primary listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// Reads `host port`, or `no one` as `None`.
    pub fn parse(host: &[u8], port: &[u8]) -> Result<Option<Self>, &'static str> {
        if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
            return Ok(None);
        }
        let port = integer(port).and_then(|port| u16::try_from(port).ok()).ok_or("Invalid master port")?;
        // The host appears in INFO, where a line break would pass for another field.
        if !(1..=255).contains(&host.len()) || !host.iter().all(u8::is_ascii_graphic) {
            return Err("Invalid master host");
        }
        Ok(Some(Self { host: String::from_utf8_lossy(host).into_owned(), port }))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port)
    }
}

pub(super) struct HostAndPort;

impl Kind<Option<Endpoint>> for HostAndPort {
    fn shape(&self) -> Shape {
        Shape::Words
    }

    fn hint(&self) -> String {
        "HOST PORT".into()
    }

    fn read(&self, field: &mut Option<Endpoint>, words: &[Word]) -> Result<(), String> {
        *field = match words {
            [] => None,
            [host, port] => Endpoint::parse(host, port)?,
            _ => return Err("wrong number of arguments, expected HOST PORT".into()),
        };
        Ok(())
    }

    fn lines(&self, field: &Option<Endpoint>) -> Vec<Vec<Word>> {
        field.iter().map(|primary| vec![word(&primary.host), word(primary.port)]).collect()
    }
}
