//! Scores, bounds, weights and places such as `0x10` and ` 1`, which Redis takes and passes on as they came.
//!
//! Valkey and Mayfly refuse them. So a command from a log or a primary runs with them spelt in decimal, which is also
//! how our own log then has it.

use super::Command;
use crate::resp::{Args, OwnedArgs};
use crate::text::float::{parse_c_double, write_double};

/// The command with decimal numbers, if it has any others.
pub(super) fn respell(command: &Command, args: Args<'_>) -> Option<OwnedArgs> {
    let numbers = number_words(command, args)?;
    if !numbers.clone().any(|index| is_foreign(&args[index])) {
        return None;
    }
    let (mut numbers, mut respelt) = (numbers.peekable(), OwnedArgs::default());
    for (index, word) in args.enumerate() {
        let decimal = numbers.next_if_eq(&index).filter(|_| is_foreign(word)).and_then(|_| in_decimal(word));
        respelt.push(decimal.as_deref().unwrap_or(word));
    }
    Some(respelt)
}

/// The indexes of the words that are read as floating-point numbers, in rising order.
fn number_words(command: &Command, args: Args<'_>) -> Option<impl Iterator<Item = usize> + Clone + use<>> {
    // A member may be named like a keyword.
    let is_keyword = |index: usize, keyword| args.is(index, keyword) && !args.is(index - 1, "frommember");
    let find = |from: usize, keyword| (from..args.len()).find(|&index| is_keyword(index, keyword));
    let (mut more, mut step) = (0..0, 1);
    let words = match command.name {
        "zadd" => {
            let is_option = |index| ["nx", "xx", "gt", "lt", "ch", "incr"].iter().any(|option| args.is(index, option));
            step = 2;
            (2..args.len()).find(|&index| !is_option(index))?..args.len()
        }
        "zincrby" => 2..3,
        "zremrangebyscore" => 2..4,
        "zrangestore" => find(5, "byscore").map(|_| 3..5)?,
        "zunionstore" | "zinterstore" => {
            let keys = usize::try_from(args.int(2).ok()?).ok()?;
            // No keyword that may follow the weights reads as a number.
            (keys.checked_add(3)?..args.len()).find(|&index| args.is(index, "weights"))? + 1..args.len()
        }
        "georadius" => 2..5,
        "georadiusbymember" => 3..4,
        "geosearchstore" => {
            let after =
                |keyword, count: usize| find(3, keyword).map(|index| index + 1..args.len().min(index + 1 + count));
            let mut both = [after("fromlonlat", 2).unwrap_or(0..0), after("byradius", 1).or(after("bybox", 2))?];
            both.sort_by_key(|words| words.start);
            let [first, second] = both;
            more = second;
            first
        }
        _ => return None,
    };
    Some(words.step_by(step).chain(more))
}

fn is_foreign(word: &[u8]) -> bool {
    word.iter().any(|byte| matches!(byte, b'x' | b'X' | ..=b' '))
}

/// A bound keeps the mark that excludes it.
fn in_decimal(word: &[u8]) -> Option<Vec<u8>> {
    let (mark, number) = word.split_at(usize::from(word.starts_with(b"(")));
    let mut decimal = mark.to_vec();
    write_double(&mut decimal, parse_c_double(number)?);
    Some(decimal)
}
