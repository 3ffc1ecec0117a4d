//! HSETEX, without the options that give a field a TTL. Redis 8 sends its replicas one for every HINCRBYFLOAT.

use super::HASH;
use crate::commands::collection::{counted, limits};
use crate::commands::prelude::*;
use crate::store::types::Hash;

pub const COMMANDS: &[Command] = &[Command {
    name: "hsetex",
    arity: -6,
    flags: flags!(WRITE | DENYOOM | FAST),
    keys: keys![one(1): RW | INSERT],
    syntax: "key [NX | XX] [FNX | FXX] [KEEPTTL] FIELDS numfields field value [field value ...]",
    summary: "Sets all of the fields or none, by whether they or the key exist. TTLs on fields are refused.",
    run: hsetex,
    ..HASH
}];

const NO_FIELD_TTLS: Error = Error::fixed("ERR Mayfly does not support TTLs on hash fields");
const MISCOUNTED: Error =
    Error::fixed("ERR numfields should be greater than 0 and match the provided number of fields");

#[derive(Default)]
struct Conditions {
    /// Whether the key must exist, or must not.
    key_exists: Option<bool>,
    /// Whether all of the fields must exist, or none.
    fields_exist: Option<bool>,
}

impl Conditions {
    fn parse<'a>(words: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        let mut conditions = Self::default();
        for word in words {
            let is = |option: &str| word.eq_ignore_ascii_case(option.as_bytes());
            let (condition, wanted) = match () {
                () if is("keepttl") => continue,
                () if is("nx") || is("xx") => (&mut conditions.key_exists, is("xx")),
                () if is("fnx") || is("fxx") => (&mut conditions.fields_exist, is("fxx")),
                () if ["ex", "px", "exat", "pxat"].into_iter().any(is) => return Err(NO_FIELD_TTLS),
                () => return Err(Error::SYNTAX),
            };
            if condition.replace(wanted) == Some(!wanted) {
                return Err(Error::SYNTAX);
            }
        }
        Ok(conditions)
    }
}

/// The conditions, and the fields with their values. Redis takes options after those too, and Valkey does not.
fn parse(args: Args<'_>, options_may_follow: bool) -> Result<(Conditions, Args<'_>)> {
    let keyword = (2..args.len() - 1).find(|&word| args.is(word, "fields")).ok_or(MISCOUNTED)?;
    let (before, rest) = (args.first(keyword).from(2), args.from(keyword + 2));
    Conditions::parse(before)?;
    let words = usize::try_from(args.int(keyword + 1)?).unwrap_or(0).saturating_mul(2);
    if words == 0 || words > rest.len() || words < rest.len() && !options_may_follow {
        return Err(MISCOUNTED);
    }
    Ok((Conditions::parse(before.chain(rest.from(words)))?, rest.first(words)))
}

/// Why an HSETEX from a primary cannot be applied, as far as its words tell.
pub fn check_replayed_hsetex(args: Args<'_>) -> Result {
    parse(args, true).map(drop)
}

fn hsetex(ctx: &mut Ctx, args: Args) -> Result {
    let ((conditions, words), limits) = (parse(args, ctx.is_replaying())?, limits(ctx));
    let set = ctx.keys.write(&args[1]).upsert(|hash: &mut Hash| {
        let all_fields = |exist: bool| words.pairs().all(|(field, _)| hash.get(field).is_some() == exist);
        if conditions.key_exists == Some(hash.is_empty()) || !conditions.fields_exist.is_none_or(all_fields) {
            return counted(0, "hset");
        }
        for (field, value) in words.pairs() {
            hash.insert(field, value, limits);
        }
        counted(1, "hset")
    })?;
    if set > 0 {
        // Redis 7 must be able to read the log.
        ctx.keys.log_as([b"HSET", &args[1]].into_iter().chain(words));
    }
    ctx.reply.count(set);
    Ok(())
}
