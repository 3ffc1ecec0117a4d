//! Carries the stream's name and offset across a restart, in the snapshot that a shutdown writes.

use std::sync::Arc;

use crossbeam_channel::Sender;

use super::Replication;
use super::history::{History, random_id};
use crate::runtime::Ctx;
use crate::runtime::services::StreamPosition;

impl Replication {
    /// A replica's stream is at the cut already. A primary's gets there at a mark, once earlier batches have handed in
    /// their effects.
    pub(super) fn send_position(self: Arc<Self>, ctx: &Ctx<'_>, sender: Sender<StreamPosition>) {
        let state = self.state.lock();
        // The script cache does not outlast the process.
        if !state.history.is_recorded() || state.link.is_some() && state.history.has_scripts {
            return;
        }
        let (was_primary, at_cut) = (state.link.is_none(), position(&state.history));
        drop(state);
        ctx.shared.journal.after(ctx.ticket(), move |sinks| {
            let mut state = self.state.lock();
            if was_primary && state.feeding {
                // Should the server stay up, what follows begins with a SELECT.
                self.start_feeding(&mut state, sinks);
            }
            let at_mark = position(&state.history);
            let is_exact = if was_primary { state.feeding } else { !state.feeding && at_mark.offset == at_cut.offset };
            if is_exact && at_mark.id == at_cut.id {
                let _ = sender.send(at_mark);
            }
        });
    }

    pub(super) fn resume_stream(self: Arc<Self>, ctx: &Ctx<'_>, StreamPosition { id, offset, db }: StreamPosition) {
        log::info!("The snapshot stands at offset {offset} of the replication stream {id}");
        let mut state = self.state.lock();
        state.history.begin(id, offset, ctx.config().repl_backlog_size);
        state.history.db = db;
        if state.link.is_none() {
            // The old stream may have gone on beyond the snapshot, so only its part up to there is ours.
            state.history.rename(random_id());
            drop(state);
            ctx.shared.journal.after(ctx.ticket(), move |sinks| self.start_feeding(&mut self.state.lock(), sinks));
        }
    }
}

fn position(history: &History) -> StreamPosition {
    StreamPosition { id: history.id.clone(), offset: history.offset, db: history.db }
}
