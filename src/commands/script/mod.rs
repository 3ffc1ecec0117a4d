//! Lua scripts and functions.
//!
//! ```text
//! eval, *_commands    the commands
//! host, busy          nested commands; scripts that run too long
//! scripts, libraries  the sources, one set for the process
//! analysis, reach     which shards a script needs
//! interpreters        one sandboxed `vm` for each core
//! vm, libs            the API that scripts see
//! lua                 the C API, made safe
//! ```

mod analysis;
mod busy;
pub mod eval;
pub mod function_commands;
mod host;
mod interpreters;
pub mod libraries;
mod libs;
mod lua;
mod reach;
pub mod script_commands;
mod scripts;
mod shebang;
mod vm;

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Ctx, Service};

/// A script or a function, with what is known before it runs.
pub struct Program {
    code: Arc<vm::Code>,
    /// A function's position in its library.
    function: Option<usize>,
    /// Absent for a script without a shebang, whose commands are checked one by one instead.
    flags: Option<shebang::ScriptFlags>,
    /// It provably reaches only the keys that it declares.
    confined: bool,
    /// It has upvalues, in which it may keep state between calls.
    stateful: bool,
}

/// Scripting's lines in INFO.
pub struct Report;

impl Service for Report {
    fn reset_stats(&self) {
        scripts::EVICTIONS.store(0, Relaxed);
    }

    fn info(&self, _: &mut Ctx<'_>, section: &str, out: &mut String) {
        let mut line = |name, value: usize| _ = write!(out, "{name}:{value}\r\n");
        if section == "stats" {
            line("evicted_scripts", scripts::EVICTIONS.load(Relaxed));
        } else if section == "memory" {
            let (libraries, (cached, script_bytes)) = (libraries::current(), scripts::usage());
            let library_bytes = libraries.sources().into_iter().map(<[u8]>::len).sum();
            let (largest, total) = interpreters::memory();
            line("used_memory_lua", largest);
            line("used_memory_vm_total", total);
            line("used_memory_scripts_eval", script_bytes);
            line("used_memory_functions", library_bytes);
            line("used_memory_scripts", script_bytes + library_bytes);
            line("number_of_cached_scripts", cached);
            line("number_of_functions", libraries.function_count());
            line("number_of_libraries", libraries.by_name.len());
        }
    }
}
