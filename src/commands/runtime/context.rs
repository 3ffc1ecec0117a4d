//! What a handler is given, and the frame around every call of one: statistics, errors, the log, events.

use super::{Blocked, Caller, CoreStats, Gates, Notice, Session, Shared, Task, Transaction};
use crate::commands::{Command, Flags, KeyFlags, Route, acl};
use crate::config::Config;
use crate::resp::{Args, Error, Reply, Result};
use crate::store::{Expiry, Keyspace, Scope};
use std::sync::Arc;
use std::time::Instant;

/// One in this many calls of a quick command is timed.
const TIMING_SAMPLE: u64 = 64;

/// What a command is running within.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Top,
    Transaction,
    Script,
    /// A log or a primary's stream.
    Replay,
}

/// What a core keeps between the contexts that it makes.
pub struct Workspace {
    pub shared: Arc<Shared>,
    pub core: usize,
    pub keys: Keyspace,
    config_version: u64,
}

impl Workspace {
    pub fn new(shared: Arc<Shared>, core: usize) -> Self {
        let scope = Scope::new(shared.config(), shared.stats[core].keys.clone());
        Self { keys: Keyspace::new(shared.placement, scope), core, shared, config_version: u64::MAX }
    }

    /// Catches up with changed settings. The copy is the core's own, so no cache line is shared.
    #[inline]
    pub fn refresh_config(&mut self) {
        let version = self.shared.config_version();
        if std::mem::replace(&mut self.config_version, version) != version {
            self.keys.scope.config = Arc::new(Config::clone(&self.shared.config()));
        }
    }

    #[inline]
    pub fn config(&self) -> &Config {
        &self.keys.scope.config
    }
}

pub struct Ctx<'a> {
    pub keys: &'a mut Keyspace,
    pub reply: Reply,
    pub shared: &'a Arc<Shared>,
    pub caller: &'a Caller,
    pub stats: &'a CoreStats,
    pub gates: Gates,
    pub ticket: u64,
    pub place: Place,
    /// Present for the routes that say so.
    pub session: Option<Box<Session>>,
    /// Present for EXEC.
    pub transaction: Option<Box<Transaction>>,
    /// Set by a command that has to wait.
    pub blocked: Option<Blocked>,
    /// To be posted once this batch's replies may leave.
    pub wakes: Vec<Notice>,
    /// To be given tickets before this batch's replies leave.
    pub follow_ups: Vec<Task>,
    /// Serves the core's sockets once. A script calls it while it keeps the core for too long.
    pub pump: Option<&'a mut dyn FnMut()>,
    /// The key on which a blocked command is being run again.
    pub(super) serving: Option<Box<[u8]>>,
    observed: bool,
    replaying: bool,
}

impl<'a> Ctx<'a> {
    #[inline]
    pub fn new(workspace: &'a mut Workspace, ticket: u64, now_ms: i64) -> Self {
        workspace.refresh_config();
        let Workspace { shared, core, keys, .. } = workspace;
        keys.scope.now_ms = now_ms;
        let mut ctx = Self {
            keys,
            reply: Reply::default(),
            caller: &shared.internal,
            stats: &shared.stats[*core],
            shared,
            gates: Gates::empty(),
            ticket,
            place: Place::Top,
            session: None,
            transaction: None,
            blocked: None,
            wakes: Vec::new(),
            follow_ups: Vec::new(),
            pump: None,
            serving: None,
            observed: false,
            replaying: false,
        };
        ctx.refresh();
        ctx
    }

    /// Catches up with gates and settings that the running command has changed.
    #[inline]
    pub fn refresh(&mut self) {
        self.gates = self.shared.gates.get();
        self.observed = Self::is_observed(self.gates, self.config());
        let expiry = if self.replaying { Expiry::Ignore } else { self.gates.expiry() };
        let loading = self.gates.contains(Gates::LOADING);
        let listened = self.gates.contains(Gates::SUBSCRIBERS) && !loading;
        self.keys.scope.prepare(expiry, self.shared.journal.is_active() && !loading, listened);
    }

    /// Whether somebody wants to see every command, whole and timed.
    #[inline]
    pub fn is_observed(gates: Gates, config: &Config) -> bool {
        gates.contains(Gates::MONITORS) || (0..1000).contains(&config.slowlog_log_slower_than)
    }

    #[inline]
    pub fn config(&self) -> &Config {
        &self.keys.scope.config
    }

    /// Replaces the settings, unless a service refuses them. Every shard must be held.
    pub fn set_config(&mut self, config: Config) -> Result<(), String> {
        let services = self.shared.services();
        services.iter().try_for_each(|service| service.check_config(self.config(), &config))?;
        let old = std::mem::replace(&mut self.keys.scope.config, Arc::new(config.clone()));
        self.shared.publish_config(config);
        services.iter().for_each(|service| service.apply_config(self, &old));
        self.refresh();
        Ok(())
    }

    /// The time of this batch, in Unix milliseconds. It stands still while the batch runs.
    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.keys.now_ms()
    }

    /// The connection's session, which scripts and logs do not have.
    pub fn session(&mut self) -> Result<&mut Session> {
        let session = self.session.as_deref_mut().filter(|_| self.place != Place::Script);
        session.ok_or(Error::fixed("ERR This command needs a client connection"))
    }

    /// Runs a command, which the caller has admitted, and writes its reply or error. Gives whether it
    /// succeeded. Scripts and transactions call it too.
    #[inline(always)]
    pub fn call(&mut self, command: &Command, args: Args<'_>) -> bool {
        let calls = &self.stats.commands[command.derived.id].calls;
        let earlier = calls.get();
        calls.set(earlier + 1);
        let sampled = command.derived.quick && !self.observed && earlier >= TIMING_SAMPLE;
        if sampled && !earlier.is_multiple_of(TIMING_SAMPLE) {
            self.invoke(command, args)
        } else {
            self.invoke_timed(command, args.afresh(), if sampled { TIMING_SAMPLE } else { 1 })
        }
    }

    #[inline(never)]
    fn invoke_timed(&mut self, command: &Command, args: Args<'_>, weight: u64) -> bool {
        // Monitors see a script before the commands that it calls, and anything else once it has run.
        let (monitored, early) = (self.gates.contains(Gates::MONITORS), command.flags.contains(Flags::SKIP_MONITOR));
        if monitored && early {
            self.feed_monitors(command, args);
        }
        let start = Instant::now();
        let succeeded = self.invoke(command, args);
        let took = start.elapsed();
        let durations = self.stats.commands[command.derived.id].durations_ns.get_or_init(Box::default);
        durations.record(took.as_nanos() as u64, weight);
        self.note_duration(command, args, took);
        if monitored && !early {
            self.feed_monitors(command, args);
        }
        succeeded
    }

    /// `call` without counting it.
    #[inline(always)]
    pub fn invoke(&mut self, command: &Command, args: Args<'_>) -> bool {
        let mark = self.reply.mark();
        let result = (command.run)(self, args.afresh());
        if self.keys.scope.unsettled {
            self.settle_command(command, args.afresh());
        }
        let Err(error) = result else { return true };
        self.reply.bytes.truncate(mark);
        self.stats.commands[command.derived.id].failed.add(1);
        self.fail(&error);
        false
    }

    /// Writes and counts an error reply.
    #[cold]
    pub fn fail(&mut self, error: &Error) {
        self.stats.count_error(error);
        self.reply.error(error);
    }

    #[inline(never)]
    fn settle_command(&mut self, command: &Command, args: Args<'_>) {
        if matches!(command.route, Route::Split(_)) && self.keys.scope.is_verbatim() {
            self.keys.log_as(command.words(args));
        }
        self.settle(args);
    }

    /// Logs and announces what has been changed since the last command ended.
    #[inline]
    pub fn settle(&mut self, request: Args<'_>) {
        self.keys.settle(request);
        if !self.keys.scope.events.is_empty() {
            self.publish_events();
        }
    }

    /// Settles what was changed outside any command.
    #[inline(never)]
    fn settle_rest(&mut self) {
        self.settle(Args::new(&[], &[]));
    }

    /// Ends a request or a task.
    #[inline(always)]
    pub fn finish_request(&mut self) {
        if self.keys.scope.unsettled {
            self.settle_rest();
        }
        if !self.keys.scope.ready.is_empty() {
            self.serve_waiters();
        }
    }

    /// Ends the context's work on its shards.
    #[inline]
    pub fn finish(&mut self) {
        if self.config().maxmemory > 0 {
            self.keys.shards().for_each(|shard| self.shared.pressure.update(shard, self.config().maxmemory_policy));
        }
    }

    /// The caller as it is now: AUTH inside a transaction changes it for the commands that follow.
    #[inline]
    pub fn acting(&self) -> &Caller {
        self.session.as_ref().map_or(self.caller, |session| &session.caller)
    }

    /// Whether the caller's user may run a nested command.
    #[inline]
    pub fn authorize(&self, command: &Command, args: Args<'_>) -> Result {
        if self.replaying || self.acting().user.is_unrestricted() {
            return Ok(());
        }
        acl::authorize_nested(self.shared, self.acting(), command, args, self.place)
    }

    /// Whether the server's state lets a nested command with these flags run.
    pub fn admit(&self, flags: Flags) -> Result {
        if self.replaying { Ok(()) } else { self.shared.admit(self.gates - Gates::BUSY, self.config(), flags) }
    }

    /// Whether the command comes from a log or a primary, where limits must not refuse it.
    pub fn is_replaying(&self) -> bool {
        self.replaying
    }

    /// How far a command may grow a string. What another server has already accepted is not held to our setting.
    pub fn longest_string(&self) -> usize {
        if self.replaying { u32::MAX as usize } else { self.config().proto_max_bulk_len }
    }

    pub fn holds_all(&self) -> bool {
        self.keys.held().iter().count() == self.shared.placement.shards
    }

    /// Whether the shards that a nested command needs are held.
    pub fn holds(&self, command: &Command, args: Args<'_>) -> bool {
        let placement = &self.shared.placement;
        match command.route {
            _ if placement.shards == 1 => !self.keys.held().is_empty(),
            Route::All | Route::Admin | Route::Transaction => self.holds_all(),
            Route::AllIf(needs_all) if needs_all(self.shared, args) => self.holds_all(),
            _ => command.key_words(args).all(|(word, spec)| {
                spec.flags.contains(KeyFlags::NOT_KEY) || self.keys.held().contains(placement.shard_of(&args[word]))
            }),
        }
    }

    /// Runs a command from a log or a primary, in a task that holds every shard: nothing expires, nothing
    /// is refused, and no policy applies. SELECT lasts until the task ends. MULTI and EXEC are the caller's.
    pub fn replay(&mut self, args: Args<'_>) -> Result {
        if !self.replaying {
            (self.replaying, self.place) = (true, Place::Replay);
            self.refresh();
        }
        let command = self.shared.table.resolve(args).map_err(|unknown| unknown.error)?;
        self.reply.bytes.clear();
        if self.call(command, args) { Ok(()) } else { Err(Error::new(self.reply.bytes[1..].trim_ascii_end())) }
    }
}
