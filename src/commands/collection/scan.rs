//! HSCAN, SSCAN and ZSCAN.

use super::members::{Members, is_details_option};
use crate::commands::prelude::*;
use crate::resp::{Protocol, glob};

struct Options<'a> {
    pattern: Option<&'a [u8]>,
    count: usize,
    details: bool,
}

fn parse_options<T: Members>(mut words: Args<'_>) -> Result<Options<'_>> {
    let mut options = Options { pattern: None, count: 10, details: T::DETAILS.is_some() };
    while !words.is_empty() {
        if words.eat("count") {
            options.count = usize::try_from(words.int_value()?).ok().filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
        } else if words.eat("match") {
            options.pattern = Some(words.value()?).filter(|pattern| pattern != b"*");
        } else if is_details_option::<T>(&words[0], "no") {
            words.next();
            options.details = false;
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

pub fn scan<T: Members>(ctx: &mut Ctx, args: Args) -> Result {
    let cursor = str::from_utf8(&args[2]).ok().and_then(|text| text.trim_ascii_start().parse().ok());
    let cursor = cursor.ok_or(Error::fixed("ERR invalid cursor"))?;
    let (mut items, mut next, mut details) = (Vec::new(), 0, false);
    if let Some(members) = ctx.keys.read(&args[1]).into_ref::<T>()? {
        let options = parse_options::<T>(args.from(3))?;
        details = options.details;
        next = members.scan(cursor, options.count, |item| {
            if options.pattern.is_none_or(|pattern| glob::matches(pattern, T::name(&item), false)) {
                items.push(item);
            }
        });
    }
    ctx.reply.array(2);
    ctx.reply.bulk_int(next);
    // A scan is a flat array of strings in RESP3 too.
    let protocol = std::mem::replace(&mut ctx.reply.protocol, Protocol::Resp2);
    T::write_array(&mut ctx.reply, items.len(), items.into_iter(), details);
    ctx.reply.protocol = protocol;
    Ok(())
}
