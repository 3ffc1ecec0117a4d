//! The filters of CLIENT LIST and CLIENT KILL. A connection has to pass all of them.

use crate::clients::ClientClass;
use crate::commands::prelude::*;
use crate::runtime::client_line::ClientView;
use crate::text::parse_int;

/// Every flag that Redis or Valkey shows. No connection here has the others, but tools ask for them.
const KNOWN_FLAGS: &[u8] = b"OSMPxbtRBdcuAUreTIiEN";

type Test<'a> = Box<dyn Fn(&ClientView<'_>) -> bool + 'a>;

pub struct Filter<'a> {
    /// Each with the result that passes.
    tests: Vec<(Test<'a>, bool)>,
    /// The id to leave out.
    skipped: Option<u64>,
    /// It names the link to this replica's primary, which is not among the clients.
    pub names_primary: bool,
}

impl<'a> Filter<'a> {
    pub fn parse(ctx: &Ctx, mut words: Args<'a>, mut skips_caller: bool) -> Result<Self> {
        let mut tests = Vec::new();
        let names_primary = words.len() == 2 && words.is(0, "type") && names_primary(&words[1]);
        while let Some(word) = words.next() {
            let name = String::from_utf8_lossy(word).to_ascii_uppercase();
            match name.strip_prefix("NOT-") {
                _ if words.is_empty() => return Err(Error::SYNTAX),
                None if name == "SKIPME" && words.eat("yes") => skips_caller = true,
                None if name == "SKIPME" && words.eat("no") => skips_caller = false,
                Some("MAXAGE" | "IDLE") => return Err(Error::SYNTAX),
                negated => tests.push((test(ctx, negated.unwrap_or(&name), &name, &mut words)?, negated.is_none())),
            }
        }
        Ok(Self { tests, skipped: skips_caller.then_some(ctx.caller.client.address.id), names_primary })
    }

    pub fn by_address(address: &'a [u8]) -> Self {
        Self { tests: vec![(has_address(address), true)], skipped: None, names_primary: false }
    }

    pub fn passes(&self, seen: &ClientView<'_>) -> bool {
        self.skipped != Some(seen.client.address.id) && self.tests.iter().all(|(test, wanted)| test(seen) == *wanted)
    }
}

fn names_primary(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"master") || name.eq_ignore_ascii_case(b"primary")
}

fn has_address(address: &[u8]) -> Test<'_> {
    Box::new(move |seen| seen.client.peer.address.as_bytes() == address)
}

/// Consumes the values of the filter `kind`, which the client wrote as `name`.
fn test<'a>(ctx: &Ctx, kind: &str, name: &str, words: &mut Args<'a>) -> Result<Test<'a>> {
    if kind == "ID" {
        let mut ids = hashbrown::HashSet::new();
        while let Some(id) = words.get(0).and_then(parse_int) {
            ids.insert(positive(id, "client-id")? as u64);
            words.next();
        }
        return Ok(Box::new(move |seen| ids.contains(&seen.client.address.id)));
    }
    let value = words.value()?;
    let number = |name: &str| {
        parse_int(value).ok_or_else(|| Error::new(format!("ERR {name} is not an integer or out of range")))
    };
    let letters = |what: &str, known: &[u8]| {
        let filter = if kind == name { "provided" } else { name };
        let error = || Error::quoting(&format!("ERR Unknown {what} found in the {filter} filter: "), value, "");
        if value.iter().all(|letter| known.contains(letter)) { Ok(()) } else { Err(error()) }
    };
    let all_in = move |letters: &str| value.iter().all(|letter| letters.as_bytes().contains(letter));
    let is = move |label: &[u8]| !label.is_empty() && label == value;
    Ok(match kind {
        "ADDR" => has_address(value),
        "LADDR" => Box::new(move |seen| is(seen.client.peer.local_address.as_bytes())),
        "IP" => Box::new(move |seen| is(host(&seen.client.peer.address).as_bytes())),
        "NAME" => Box::new(move |seen| is(&seen.details.name)),
        "LIB-NAME" => Box::new(move |seen| is(&seen.details.library_name)),
        "LIB-VER" => Box::new(move |seen| is(&seen.details.library_version)),
        "TYPE" => {
            let class = class(value)?;
            Box::new(move |seen| Some(seen.client.class()) == class)
        }
        "USER" => {
            ctx.shared.users.get(value).ok_or_else(|| Error::quoting("ERR No such user '", value, "'"))?;
            Box::new(move |seen| seen.user_name() == value)
        }
        "MAXAGE" => {
            let seconds = positive(number("maxage")?, "maxage")?;
            Box::new(move |seen| seen.age_s >= seconds)
        }
        "IDLE" => {
            let seconds = positive(number("idle")?, "idle")?;
            Box::new(move |seen| seen.idle_s >= seconds)
        }
        "DB" => {
            let (db, last) = (number(name)?, ctx.keys.databases() as i64 - 1);
            if !(0..=last).contains(&db) {
                return Err(Error::new(format!("ERR {name} number should be between 0 and {last}")));
            }
            Box::new(move |seen| seen.details.db as i64 == db)
        }
        "FLAGS" => letters("flags", KNOWN_FLAGS).map(|()| Box::new(move |seen: &ClientView| all_in(&seen.flags())))?,
        "CAPA" => letters("capa", b"r").map(|()| Box::new(move |seen: &ClientView| all_in(seen.capabilities())))?,
        _ => return Err(Error::SYNTAX),
    })
}

fn positive(number: i64, name: &str) -> Result<i64> {
    if number > 0 { Ok(number) } else { Err(Error::new(format!("ERR {name} should be greater than 0"))) }
}

fn host(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']'])
}

fn class(name: &[u8]) -> Result<Option<ClientClass>> {
    match &name.to_ascii_lowercase()[..] {
        b"normal" => Ok(Some(ClientClass::Normal)),
        b"pubsub" => Ok(Some(ClientClass::PubSub)),
        b"replica" | b"slave" => Ok(Some(ClientClass::Replica)),
        _ if names_primary(name) => Ok(None),
        _ => Err(Error::quoting("ERR Unknown client type '", name, "'")),
    }
}
