//! The section of INFO that says which commands and scripts make shards run one at a time.

use crate::lua::Program;
use crate::observe::fields;
use crate::runtime::Ctx;
use std::sync::atomic::Ordering::Relaxed;

/// How many scripts and functions are listed: those with the most loans.
const MAX_PROGRAMS: usize = 64;

fn each_program(ctx: &Ctx, mut visit: impl FnMut(&str, &[u8], &Program)) {
    ctx.shared.scripts.cache.scripts().iter().for_each(|script| visit("script", &script.sha, &script.program));
    let libraries = ctx.scripting.libraries();
    libraries.functions().for_each(|function| visit("function", function.name.as_bytes(), &function.program));
}

pub fn loans(ctx: &Ctx, out: &mut String) {
    let (stats, mut programs) = (&ctx.shared.stats, Vec::new());
    each_program(ctx, |kind, name, program| {
        if let counts @ [(1..), _] = program.loans.each_ref().map(|count| count.load(Relaxed)) {
            programs.push((counts, format!("{kind}_loanstat_{}", name.escape_ascii())));
        }
    });
    programs.sort_by(|a, b| b.cmp(a));
    let commands = ctx.shared.table.rows().iter().filter_map(|row| {
        let loans = Some(stats.total(|core| &core.commands[row.derived.id].loans)).filter(|&loans| loans > 0)?;
        Some((
            [loans, stats.total(|core| &core.commands[row.derived.id].loans_of_all)],
            format!("loanstat_{}", row.name),
        ))
    });
    for ([loans, of_all], name) in commands.chain(programs.into_iter().take(MAX_PROGRAMS)) {
        fields!(out, { name: format_args!("loans={loans},all_shards={of_all}") });
    }
}

pub fn reset_script_loans(ctx: &Ctx) {
    each_program(ctx, |_, _, program| program.loans.iter().for_each(|count| count.store(0, Relaxed)));
}
