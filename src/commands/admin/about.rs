//! LOLWUT and MODULE LIST, by which people and tools ask what kind of server this is.

use super::{ADMIN, HELP};
use crate::commands::prelude::*;

pub const COMMANDS: &[Command] = &[
    Command {
        name: "lolwut",
        arity: -1,
        flags: flags!(READONLY | FAST),
        route: Route::Connection,
        syntax: "[VERSION version]",
        summary: "Returns the picture of this or another major version, if it has one, and the server's version.",
        run: lolwut,
        ..Command::ROW
    },
    Command { name: "module", summary: "Commands about modules, which Mayfly cannot load.", ..Command::ROW },
    Command {
        name: "module|list",
        flags: flags!(ADMIN | NOSCRIPT),
        route: Route::Connection,
        summary: "Returns an empty list, since Mayfly loads no modules.",
        run: module_list,
        ..ADMIN
    },
    Command { name: "module|help", ..HELP },
];

/// The picture of each major version, from 0 on.
const PICTURES: [&str; 1] = [r"
        .-.
       /   \ .-.
       \    Y   )                 _.-'
   \    \   |  /             _.-'
    (o)==(###)=-=-=-=-=-=-=<------------
   /     / | \               `-._
                                  `-._
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~
"];

fn lolwut(ctx: &mut Ctx, args: Args) -> Result {
    let mut words = args.from(1);
    let picture = if words.eat("version") {
        usize::try_from(words.int_value()?).ok().and_then(|version| PICTURES.get(version))
    } else {
        PICTURES.last()
    };
    words.finish()?;
    ctx.reply.verbatim(format!("{}Mayfly ver. {}\n", picture.unwrap_or(&""), env!("CARGO_PKG_VERSION")));
    Ok(())
}

fn module_list(ctx: &mut Ctx, _: Args) -> Result {
    ctx.reply.array(0);
    Ok(())
}
