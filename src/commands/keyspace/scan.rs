//! KEYS, SCAN and RANDOMKEY, and the arguments that all scans share.

use super::KEYSPACE;
use crate::commands::prelude::*;
use crate::text::glob;

/// What Valkey's TYPE option takes, with the types that no key has here.
const TYPE_NAMES: [&str; 6] = ["string", "list", "set", "zset", "hash", "stream"];

const LISTING: Command = Command { flags: flags!(READONLY), route: Route::All, ..KEYSPACE };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "keys",
        arity: 2,
        categories: Categories::KEYSPACE.union(Categories::DANGEROUS),
        syntax: "pattern",
        summary: "Lists every key that matches a pattern, holding all shards meanwhile.",
        run: matching_keys,
        ..LISTING
    },
    Command {
        name: "scan",
        arity: -2,
        syntax: "cursor [MATCH pattern] [COUNT count] [TYPE type]",
        summary: "Lists keys a few at a time. A full pass returns each key that existed throughout.",
        run: scan,
        ..LISTING
    },
    Command { name: "randomkey", arity: 1, summary: "Names a key picked at random.", run: randomkey, ..LISTING },
];

pub struct ScanOptions<'a> {
    pattern: &'a [u8],
    pub count: usize,
}

impl<'a> ScanOptions<'a> {
    /// `own_option` consumes an option that only this command has, and says whether there was one.
    pub fn parse(mut words: Args<'a>, mut own_option: impl FnMut(&mut Args<'a>) -> Result<bool>) -> Result<Self> {
        let mut options = Self { pattern: b"*", count: 10 };
        while !words.is_empty() {
            if words.eat("count") {
                options.count = words.int_value()?.try_into().ok().filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
            } else if words.eat("match") {
                options.pattern = words.value()?;
            } else if own_option(&mut words)? {
                continue;
            } else if words.eat("novalues") {
                return Err(Error::fixed("ERR NOVALUES option can only be used in HSCAN"));
            } else if words.eat("noscores") {
                return Err(Error::fixed("ERR NOSCORES option can only be used in ZSCAN"));
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    pub fn admits(&self, name: &[u8]) -> bool {
        selects(self.pattern, name)
    }
}

pub fn parse_cursor(word: &[u8]) -> Result<u64> {
    let cursor = str::from_utf8(word).ok().and_then(|text| text.trim_ascii_start().parse().ok());
    cursor.ok_or(Error::fixed("ERR invalid cursor"))
}

/// A lone star selects the empty name too, which no glob does.
fn selects(pattern: &[u8], name: &[u8]) -> bool {
    pattern == b"*" || glob::matches(pattern, name, false)
}

fn matching_keys(ctx: &mut Ctx, args: Args) -> Result {
    let start = ctx.reply.mark();
    let names = ctx.keys.iter().map(|(name, _)| name).filter(|name| selects(&args[1], name));
    let count = names.inspect(|name| ctx.reply.bulk(name)).count();
    ctx.reply.insert_header(start, |reply| reply.array(count));
    Ok(())
}

fn scan(ctx: &mut Ctx, args: Args) -> Result {
    let (cursor, mut type_name) = (parse_cursor(&args[1])?, None);
    let options = ScanOptions::parse(args.from(2), |words| parse_type_option(words, &mut type_name))?;
    reply_with_keys(ctx, cursor, &options, type_name, |_| true);
    Ok(())
}

/// Consumes `TYPE name` if that comes next, and says whether it did.
pub fn parse_type_option(words: &mut Args, type_name: &mut Option<&'static str>) -> Result<bool> {
    let given = words.eat("type");
    if given {
        let word = words.value()?;
        let known = TYPE_NAMES.into_iter().find(|name| word.eq_ignore_ascii_case(name.as_bytes()));
        *type_name = Some(known.ok_or_else(|| Error::quoting("ERR unknown type name '", word, "'"))?);
    }
    Ok(given)
}

/// Takes one step of a scan over the selected database.
pub fn reply_with_keys(
    ctx: &mut Ctx,
    cursor: u64,
    options: &ScanOptions,
    type_name: Option<&str>,
    is_wanted: impl Fn(&[u8]) -> bool,
) {
    let mut names = Vec::new();
    let next = ctx.keys.scan(cursor, options.count, |name, value| {
        if type_name.is_none_or(|wanted| wanted == value.kind().name()) && options.admits(name) && is_wanted(name) {
            names.push(name);
        }
    });
    ctx.reply.array(2);
    ctx.reply.bulk_int(next);
    ctx.reply.bulks(names);
}

fn randomkey(ctx: &mut Ctx, _: Args) -> Result {
    ctx.reply.bulk_or_null(ctx.keys.random_key());
    Ok(())
}
