//! The slowest recent commands.

use super::Ctx;
use crate::commands::Command;
use crate::resp::Args;
use std::time::Duration;

#[derive(Default)]
pub struct SlowLog;

impl Ctx<'_> {
    /// Called after each command that was timed.
    pub(super) fn note_duration(&self, _command: &Command, _args: Args<'_>, _took: Duration) {}

    /// Called before each command while a client monitors.
    pub(super) fn feed_monitors(&self, _command: &Command, _args: Args<'_>) {}
}
