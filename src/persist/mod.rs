//! Keeps the data across restarts: snapshots and the append-only log, in Redis's formats and without a fork.
//!
//! ```text
//! commands, rules --> keeper thread --> job --> snapshot --> dump.rdb, or the log's base
//! journal --> aof::Appender --> the log
//! start: aof::recover or load --> tasks on the shards
//! ```
//!
//! Cores only encode and copy; every file is read, written and synced by other threads. A file is replaced only by
//! one that is whole and on disk.

pub mod aof;
mod claims;
mod commands;
mod files;
mod info;
mod job;
mod keeper;
mod load;
mod progress;
mod shutdown;
pub mod snapshot;

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::commands::runtime::spawn_thread;
use crate::commands::{Ctx, Gates, Place, Service, Shared};
use crate::config::Config;
use crate::rdb::{Fault, Source};
use aof::Appender;
use claims::Claims;
use files::about;
use job::Kind;
use keeper::{Agenda, Flush};
use snapshot::Snapshots;

pub use commands::COMMANDS;
pub use load::{Loaded, Overdue, check_rdb, load_rdb};
pub use progress::Progress;

pub struct Persistence {
    shared: Arc<Shared>,
    pub snapshots: Arc<Snapshots>,
    pub progress: Progress,
    appender: Arc<Appender>,
    claims: Claims,
    /// Never held while waiting for a core or the disk.
    agenda: Mutex<Agenda>,
    agenda_changed: Condvar,
    /// What the start has loaded, once it has.
    startup: OnceLock<Loaded>,
}

/// The changes to the data since the process started.
pub fn changes(shared: &Shared) -> u64 {
    shared.stats.iter().map(|core| core.keys.changes.get()).sum()
}

/// Whether the data may replace the files.
fn is_whole(shared: &Shared) -> bool {
    !shared.gates.get().intersects(Gates::LOADING | Gates::NOT_WHOLE)
}

impl Persistence {
    /// Claims the files and adds the service. Commands get LOADING from now until the data is loaded.
    pub fn install(shared: &Arc<Shared>) -> io::Result<Arc<Self>> {
        let claims = Claims::default();
        claims.take_for(&shared.config())?;
        shared.set_gates(Gates::LOADING, true);
        let agenda = Agenda { last_save_ms: shared.clock.unix_ms(), ..Agenda::default() };
        let persistence = Arc::new(Self {
            shared: shared.clone(),
            snapshots: Snapshots::new(shared.clone()),
            progress: Progress::default(),
            appender: Appender::start(shared.clone()),
            claims,
            agenda: Mutex::new(agenda),
            agenda_changed: Condvar::new(),
            startup: OnceLock::new(),
        });
        shared.add_service(persistence.clone());
        Ok(persistence)
    }

    /// Loads the log or else the snapshot, while the cores run. An error names the file and must end the process.
    ///
    /// Returns when the load has ended or has turned out to be long. Clients that connect to a small server at once
    /// do not expect LOADING, so accept none before.
    pub fn start_loading(self: &Arc<Self>) -> JoinHandle<io::Result<()>> {
        const LONG_BYTES: u64 = 2 << 20;
        const LONG_TIME: Duration = Duration::from_secs(1);
        let (this, started) = (self.clone(), Instant::now());
        let loader = spawn_thread("mayfly-load", move || this.load());
        while !loader.is_finished()
            && self.progress.loaded_bytes.load(Relaxed) < LONG_BYTES
            && started.elapsed() < LONG_TIME
        {
            std::thread::sleep(Duration::from_millis(1));
        }
        loader
    }

    fn load(self: &Arc<Self>) -> io::Result<()> {
        let (config, started) = (self.shared.config(), Instant::now());
        let from_log = if config.appendonly { self.appender.recover(&self.progress)? } else { None };
        let loaded = from_log.map_or_else(|| self.load_snapshot(&config), Ok)?;
        let seconds = started.elapsed().as_secs_f64();
        if config.appendonly && !self.appender.is_live() {
            self.run_job(&mut self.agenda.lock(), Kind::FirstRewrite, |job| self.rewrite(job)).1?;
        }
        let this = self.clone();
        let keys: usize = self.shared.run(self.shared.placement.all(), move |ctx| {
            this.agenda.lock().saved_changes = changes(ctx.shared);
            this.startup.get_or_init(|| loaded);
            ctx.shared.set_gates(Gates::LOADING, false);
            (0..ctx.keys.databases()).map(|db| ctx.keys.len(db)).sum()
        });
        if keys > 0 {
            log::info!("Loaded {keys} keys in {seconds:.3} s");
        }
        let this = self.clone();
        spawn_thread("mayfly-keeper", move || this.keep());
        Ok(())
    }

    fn load_snapshot(&self, config: &Config) -> io::Result<Loaded> {
        let path = claims::snapshot_path(config);
        let file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Loaded::default()),
            opened => opened.map_err(about(&path))?,
        };
        log::info!("Loading {}", path.display());
        self.progress.begin(self.shared.clock.unix_ms(), file.metadata().map_err(about(&path))?.len());
        let mut source = Source::new(self.progress.meter(file));
        let loaded = load_rdb(&self.shared, &mut source, Overdue::Drop).and_then(|loaded| match source.peek(1) {
            Ok(_) => Err(Fault::Damaged("data after the end mark").at(source.offset())),
            Err(_) => Ok(loaded),
        });
        loaded.map_err(|error| about(&path)(error.into()))
    }

    /// Ends the log as it is, after this batch, which holds every shard. Call it before replacing the data behind the
    /// journal's back: with `appendonly` on, a new log is written as soon as the data is whole.
    pub fn restart_log(&self, ctx: &Ctx<'_>) {
        self.agenda.lock().running(Kind::Rewrite).inspect(|job| job.cancel());
        self.appender.detach(ctx, || ());
    }
}

impl Service for Persistence {
    fn info(&self, ctx: &mut Ctx<'_>, section: &str, out: &mut String) {
        if section == "persistence" {
            self.write_info(ctx, out);
        }
    }

    fn check_config(&self, old: &Config, new: &Config) -> Result<(), String> {
        if self.startup.get().is_none() && (old.appendonly, &old.dir) != (new.appendonly, &new.dir) {
            return Err("the data is still being loaded".into());
        }
        if old.dir != new.dir && old.appendonly {
            return Err("turn appendonly off before changing dir".into());
        }
        self.claims.take_for(new).map_err(|error| error.to_string())
    }

    fn apply_config(&self, ctx: &mut Ctx<'_>, old: &Config) {
        if old.appendonly && !ctx.config().appendonly {
            self.restart_log(ctx);
        }
        self.claims.release_beyond(ctx.config());
        let mut agenda = self.agenda.lock();
        if old.appendonly != ctx.config().appendonly {
            (agenda.rewrite, agenda.rewrites.failures) = (ctx.config().appendonly, 0);
        }
        self.guard_writes(&agenda, ctx.config());
        self.agenda_changed.notify_one();
    }

    fn reset_stats(&self) {
        let mut agenda = self.agenda.lock();
        (agenda.saves.count, agenda.rewrites.count) = (0, 0);
    }

    /// As in Redis, FLUSHALL reaches the snapshot without waiting for a rule.
    fn all_flushed(&self, ctx: &mut Ctx<'_>) {
        if ctx.config().save.is_empty() || !is_whole(ctx.shared) {
            return;
        }
        // Anywhere else it may be one step of a transaction, whose state is not to be saved.
        let claim = (ctx.place == Place::Top).then(|| self.claims.snapshot(ctx.config()));
        let mut agenda = self.agenda.lock();
        match claim {
            Some(Ok(claim)) => {
                agenda.flushed = Some(Flush { claim, head: snapshot::head(ctx), changes: changes(ctx.shared) })
            }
            _ => agenda.save_at_once = true,
        }
        self.agenda_changed.notify_one();
    }
}
