//! Hands the effects and messages of finished batches in, and passes on those whose turn has come.
//!
//! Each core shows the lowest of its tickets that is not finished. Whoever raises that past something that waits, or
//! adds something, looks at all cores' and passes on what no unfinished ticket comes before.

use super::Core;
use super::batch::{Batch, HandedIn, Posting};
use crate::clients::Receipt;
use crate::cores::NO_TICKET;
use crate::runtime::Shared;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

impl Core {
    pub(super) fn hand_in_finished(&mut self) {
        let (exchange, shared) = (&mut self.exchange, &*self.shared);
        let (mut lowest_finished, mut oldest) = (NO_TICKET, (NO_TICKET, 0));
        for batch in exchange.batches.iter_mut().filter(|batch| batch.handed_in.is_none()) {
            match batch.ticket {
                Some(ticket) if batch.is_complete() => {
                    batch.handed_in = Some(hand_in(shared, self.id, batch, ticket));
                    lowest_finished = lowest_finished.min(ticket);
                }
                Some(ticket) => oldest = oldest.min((ticket, batch.requests.time_ms.load(Relaxed))),
                None => batch.handed_in = Some(HandedIn::default()),
            }
        }
        let (tickets, (oldest, since_ms)) = (exchange.ports.tickets(), oldest);
        if std::mem::replace(&mut exchange.oldest, oldest) == oldest {
            // The oldest ticket comes before all that has been handed in, and will pass that on when it finishes.
            return;
        }
        tickets.set_oldest(self.id, oldest, since_ms as u64);
        let turn_of =
            |first: u64| (lowest_finished..oldest).contains(&first).then(|| tickets.finished_beyond(first))?;
        while let Some(next) = turn_of(shared.clients.messages.first_waiting()) {
            shared.clients.messages.advance(next);
        }
        while let Some(next) = turn_of(shared.journal.first_waiting()) {
            shared.journal.advance(next);
        }
    }
}

fn hand_in(shared: &Shared, core: usize, batch: &mut Batch, ticket: u64) -> HandedIn {
    let parts = batch.part_indexes().filter_map(|index| batch.parts[index].as_deref());
    let effects: Vec<_> = parts.map(|part| &part.effects).filter(|effects| effects.len() > 0).collect();
    let awaits_journal = !effects.is_empty();
    if awaits_journal {
        shared.journal.hand_in(ticket, &effects);
    }
    let mut messages = Vec::new();
    for index in batch.part_indexes().chain([batch.answers_part()]) {
        batch.parts[index].iter_mut().for_each(|part| messages.append(&mut part.deferred.messages));
    }
    // A listener hears what has been published before its request. If it reads data or changes its subscriptions,
    // that includes the messages of batches that have run and not finished.
    let is_behind = || !messages.is_empty() || shared.clients.messages.first_waiting() <= ticket;
    let listeners_wait =
        batch.runs.iter().any(|run| run.listens && (run.stalls || !run.shards.is_empty() || is_behind()));
    let mut awaits_posting = if listeners_wait { Posting::Listeners } else { Posting::Nobody };
    let wants_receipt = batch.has_invalidations && !batch.runs.is_empty();
    let receipt = wants_receipt.then(|| Arc::new(Receipt { core, wakeups: shared.wakeups.clone() }));
    batch.receipt = receipt.as_ref().map(Arc::downgrade).unwrap_or_default();
    if (listeners_wait || !messages.is_empty()) && shared.clients.messages.hand_in(ticket, messages, receipt) {
        awaits_posting = Posting::Everybody;
    }
    HandedIn { awaits_journal, awaits_posting }
}
