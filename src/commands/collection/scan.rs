//! HSCAN, SSCAN and ZSCAN.

use super::members::{Members, is_details_option};
use crate::commands::keyspace::scan::{ScanOptions, parse_cursor};
use crate::commands::prelude::*;
use crate::resp::Protocol;

pub fn scan<T: Members>(ctx: &mut Ctx, args: Args) -> Result {
    let cursor = parse_cursor(&args[2])?;
    let (mut items, mut next, mut details) = (Vec::new(), 0, T::DETAILS.is_some());
    if let Some(members) = ctx.keys.read(&args[1]).into_ref::<T>()? {
        let options = ScanOptions::parse(args.from(3), |words| {
            let declined = is_details_option::<T>(&words[0], "no");
            *words = words.from(usize::from(declined));
            details &= !declined;
            Ok(declined)
        })?;
        next = members.scan(cursor, options.count, |item| {
            if options.admits(T::name(&item)) {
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
