//! Users and what they may do.
//!
//! ```text
//! User ── Rules ── passwords
//!            └──── Selector, ... ── CommandSet, key patterns, channel patterns
//! ```
//!
//! A connection keeps its `User` while the rules inside are replaced, so a change reaches it at once. Rules
//! change only while every shard is held, and only as a whole: a list with one bad rule changes nothing.

mod absent;
mod check;
mod command_set;
pub mod commands;
mod denials;
mod file;
mod rules;
mod selector;
mod users;

pub use check::{authorize, authorize_nested, log_in};
pub use file::Definitions;
pub use users::{User, Users};

use super::{Ctx, Service};
use crate::config::Config;

/// Follows `requirepass`, and reports refusals to INFO.
impl Service for Users {
    fn info(&self, _: &mut Ctx<'_>, section: &str, out: &mut String) {
        if section == "stats" {
            self.denials.lock().report(out);
        }
    }

    fn reset_stats(&self) {
        self.denials.lock().reset_counts();
    }

    fn apply_config(&self, ctx: &mut Ctx<'_>, old: &Config) {
        if ctx.config().requirepass != old.requirepass {
            let mut rules = self.default_user().rules().clone();
            rules.require(&ctx.config().requirepass);
            self.define(users::DEFAULT, rules);
        }
    }
}
