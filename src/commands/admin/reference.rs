//! Generates docs/commands.md from the command table.

use super::command::category_names;
use crate::generated::code;
use crate::runtime::Table;

const INTRODUCTION: &str = "\
# Commands

Every command that Mayfly serves, with the categories that ACL rules name. `[a]` is optional and `<a | b>` is a choice.
They behave as in Valkey 9.1, except where [compatibility](compatibility.md) says otherwise. That page also lists the
ones that come from Redis 8.
";

pub fn page(table: &Table) -> String {
    let mut rows: Vec<_> = table.rows().iter().filter(|row| !row.derived.has_subcommands || row.arity == -1).collect();
    rows.sort_by_key(|row| (row.group, row.name));
    let mut page = INTRODUCTION.to_owned();
    for group in rows.chunk_by(|one, next| one.group == next.group) {
        let (initial, rest) = group[0].group.describe().0.split_at(1);
        page += &format!("\n## {}{}\n\n", initial.to_uppercase(), rest.replace('-', " "));
        page += "| Command | What it does | ACL categories |\n| --- | --- | --- |\n";
        for row in group {
            let usage = format!("{} {}", row.name.to_uppercase().replace('|', " "), row.syntax);
            let categories = category_names(row).collect::<Vec<_>>().join(" ");
            page += &format!("| {} | {} | {} |\n", code(usage.trim_end()), row.summary, code(&categories));
        }
    }
    page
}
