//! What commands and settings ask of persistence. Each request becomes an entry in the scheduler's agenda.

use super::job::Kind;
use super::scheduler::{Flush, SaveOrder};
use super::{Persistence, changes, is_whole, snapshot};
use crate::clients::Waiter;
use crate::config::{Config, ShutdownOptions};
use crate::cores::Gates;
use crate::resp::{Error, Result};
use crate::runtime::services::{PersistenceService, Reporter, SettingsListener, Timing};
use crate::runtime::{Ctx, Place, blocking};
use std::sync::Arc;

const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

impl Persistence {
    /// Fixes the snapshot's moment at this very command, unless the scheduler or a replica is busy with another.
    fn order_save(&self, ctx: &mut Ctx, now: bool) -> SaveOrder {
        self.agenda_changed.notify_one();
        let turn = now.then(|| self.snapshots.try_turn()).flatten();
        SaveOrder { cut: turn.map(|turn| (turn.cut(ctx), changes(ctx.shared))), waiter: None }
    }
}

impl PersistenceService for Persistence {
    fn save(&self, ctx: &mut Ctx<'_>) -> Result {
        let mut agenda = self.agenda.lock();
        if agenda.is_saving() || agenda.save.as_ref().is_some_and(|order| order.waiter.is_some()) {
            return Err(ALREADY_SAVING);
        }
        let waiter =
            blocking::park(ctx, None, |reply| reply.error(&Error::fixed("ERR The save goes on in the background")))?;
        agenda.save = Some(SaveOrder { waiter: Some(waiter), ..self.order_save(ctx, agenda.is_idle()) });
        Ok(())
    }

    fn save_in_background(&self, ctx: &mut Ctx<'_>, may_schedule: bool) -> Result<Timing> {
        let mut agenda = self.agenda.lock();
        let at_once = agenda.is_idle() && ctx.can_block();
        if agenda.is_saving() {
            return Err(ALREADY_SAVING);
        }
        if !at_once && !may_schedule && ctx.can_block() {
            return Err(Error::fixed(
                "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to \
                 schedule a BGSAVE whenever possible.",
            ));
        }
        agenda.save.get_or_insert_with(|| self.order_save(ctx, at_once));
        Ok(if at_once { Timing::Started } else { Timing::Scheduled })
    }

    fn cancel_save(&self) -> Option<Timing> {
        let mut agenda = self.agenda.lock();
        if let Some(job) = agenda.running(Kind::Save).filter(|_| agenda.shutdown.is_none()) {
            job.cancel();
            return Some(Timing::Started);
        }
        agenda.save.take_if(|order| order.waiter.is_none())?;
        Some(if agenda.is_idle() { Timing::Started } else { Timing::Scheduled })
    }

    fn rewrite_log(&self, ctx: &Ctx<'_>) -> Result<Timing> {
        let mut agenda = self.agenda.lock();
        if agenda.is_rewriting() {
            return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
        }
        let timing = if agenda.is_idle() && ctx.can_block() { Timing::Started } else { Timing::Scheduled };
        agenda.rewrite = true;
        self.agenda_changed.notify_one();
        Ok(timing)
    }

    fn note_left_behind(&self, bytes: usize) {
        self.snapshots.note_left_behind(bytes);
    }

    fn last_save_ms(&self) -> i64 {
        self.agenda.lock().last_save_ms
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

    fn request_shutdown(&self, options: ShutdownOptions, waiter: Option<Arc<Waiter>>) {
        let mut agenda = self.agenda.lock();
        if self.startup.get().is_none() {
            log::warn!("Shutting down before the data is loaded; the files stay as they are");
            self.shared.services.exit(0);
        }
        // A runaway script keeps its shards, so no job can be waited for.
        if options.contains(ShutdownOptions::NOSAVE) && self.shared.gates.get().contains(Gates::BUSY) {
            self.sync_log().unwrap_or_else(|error| log::warn!("{error}"));
            self.exit();
        }
        if agenda.shutdown.is_none() || options.contains(ShutdownOptions::NOSAVE) {
            self.cancel_everything(&agenda);
        }
        let shutdown = agenda.shutdown.get_or_insert_default();
        shutdown.options = options;
        shutdown.waiters.extend(waiter);
        self.agenda_changed.notify_one();
    }

    fn abort_shutdown(&self) -> bool {
        let mut agenda = self.agenda.lock();
        agenda
            .shutdown
            .as_mut()
            .map(|shutdown| shutdown.aborted = true)
            .inspect(|()| self.cancel_everything(&agenda))
            .is_some()
    }
}

impl SettingsListener for Persistence {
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
}

impl Reporter for Persistence {
    fn info(&self, ctx: &Ctx<'_>, section: &str, out: &mut String) {
        if section == "persistence" {
            self.write_info(ctx, out);
        }
    }

    fn reset_stats(&self) {
        let mut agenda = self.agenda.lock();
        (agenda.saves.count, agenda.rewrites.count) = (0, 0);
    }
}
