//! Which words of a request may hold a password, and so must not reach SLOWLOG or MONITOR.

use crate::commands::Command;
use crate::config;
use crate::resp::Args;

/// The words of a request as they may be shown.
pub fn redacted<'a>(command: &Command, args: Args<'a>) -> impl ExactSizeIterator<Item = &'a [u8]> + use<'a> {
    let name = command.name;
    let is_secret = move |word: usize| match name {
        "auth" => word >= 1,
        "hello" => (word.saturating_sub(2)..word).any(|earlier| args.is(earlier, "AUTH")),
        "acl|setuser" | "acl|getuser" | "acl|deluser" => word >= 2,
        "acl|dryrun" => word >= 4,
        // Where a word was left out, a password stands in the place of a name.
        "config|set" if word.is_multiple_of(2) => word >= 4 && !config::is_known(&args[word]),
        "config|set" => word >= 3 && config::is_secret(&args[word - 1]),
        _ => false,
    };
    (0..args.len()).map(move |word| if is_secret(word) { b"(redacted)" } else { args.at(word) })
}
