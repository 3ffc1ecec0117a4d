//! Enters commands in COMMANDLOG.
//!
//! A duration is known in the frame around a handler. Sizes are not looked at there, so that they cost a request
//! nothing: the engine reports them for a run whose totals reach a threshold, as it delivers the replies. Only
//! the commands that EXEC or a script runs, and those that have been blocked, are measured where they run.

use super::{Command, Flags, Shared};
use crate::clients::Client;
use crate::config::Config;
use crate::observe::{LogKind, LoggedCommand};
use crate::resp::Args;

/// A command that has run.
pub struct Finished<'a> {
    pub client: &'a Client,
    pub command: &'a Command,
    pub args: Args<'a>,
}

impl Finished<'_> {
    /// Enters the command in a log if `amount` reaches that log's threshold.
    #[inline]
    pub fn note(&self, shared: &Shared, config: &Config, kind: LogKind, amount: usize) {
        if kind.is_reached(config, amount) {
            self.enter(shared, config, kind, amount);
        }
    }

    /// `reply_bytes` is 0 for a command that has had no reply.
    #[inline]
    pub fn note_sizes(&self, shared: &Shared, config: &Config, reply_bytes: usize) {
        self.note(shared, config, LogKind::LargeRequest, self.args.encoded_len());
        if reply_bytes > 0 {
            self.note(shared, config, LogKind::LargeReply, reply_bytes);
        }
    }

    #[cold]
    fn enter(&self, shared: &Shared, config: &Config, kind: LogKind, amount: usize) {
        let Self { client, command, args } = *self;
        if !command.flags.contains(Flags::SKIP_COMMANDLOG) {
            let (words, now_ms) = (command.redacted(args), shared.clock.unix_ms());
            let logged = LoggedCommand { words, word_count: args.len(), client, now_ms, amount };
            shared.stats.command_log.add(kind, config, logged);
        }
    }
}
