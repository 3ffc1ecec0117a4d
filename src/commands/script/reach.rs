//! What the command table tells the analysis about a command that a script names.

use super::analysis::KeyRange;
use crate::commands::{Find, KeyFlags, Route, Table};

/// Where the command's keys are, if their positions alone say which shards it needs.
pub fn of_command(table: &Table, name: &[u8], first_argument: Option<&[u8]>) -> Option<Vec<KeyRange>> {
    let mut command = table.get(name)?;
    if command.derived.has_subcommands {
        command = table.get(&[name, b"|", first_argument?].concat())?;
    }
    if !matches!(command.route, Route::Keys | Route::Split(_) | Route::Connection) {
        return None;
    }
    let specs = command.keys.iter().filter(|spec| !spec.flags.contains(KeyFlags::NOT_KEY));
    let ranges = specs.map(|spec| match spec.find {
        Find::Range { first, last, step } => Some(KeyRange { first, last, step }),
        Find::Counted { .. } | Find::Search(_) => None,
    });
    ranges.collect()
}
