//! Keeps a core's own shard in ticket order.
//!
//! The shard is here, in a job, resting in its slot, or with another core. While it is away, what is due for it waits.

use super::exchange::Message;
use super::{Core, Job};
use crate::cores::Gates;
use crate::memory::HeapChoice;
use crate::runtime::{Flags, admission};
use crate::store::{Needs, Shard};
use std::collections::VecDeque;

pub struct Home {
    shard: Option<Box<Shard>>,
    /// What the shard needed when it was last here. Whoever makes it need more sends it back.
    pub needs: Needs,
    /// `Run` and `Lend` messages, by ticket.
    due: VecDeque<(u64, Message)>,
    /// Every part below this ticket is in `due`.
    pub horizon: u64,
}

impl Home {
    pub fn new(shard: Box<Shard>) -> Self {
        Self { needs: shard.needs(), shard: Some(shard), due: VecDeque::new(), horizon: 0 }
    }

    #[inline]
    pub fn welcome(&mut self, mut shard: Box<Shard>) {
        (self.needs, shard.heap) = (shard.report_needs(), HeapChoice::current());
        self.shard = Some(shard);
    }

    #[inline]
    pub fn queue(&mut self, ticket: u64, message: Message) {
        let place = self.due.iter().rposition(|(other, _)| *other <= ticket).map_or(0, |before| before + 1);
        self.due.insert(place, (ticket, message));
    }

    /// Whether only a ticket that another core is still sending keeps the shard from working.
    pub fn awaits_horizon(&self) -> bool {
        self.shard.is_some() && !self.due.is_empty()
    }

    pub fn shrink(&mut self) {
        self.due.shrink_to_fit();
    }
}

impl Core {
    /// Hands the shard to what is next in ticket order.
    #[inline]
    pub(super) fn advance(&mut self) {
        let (home, slot) = (&mut self.exchange.home, self.exchange.ports.slot(self.id));
        let Some((ticket, next)) = home.due.front() else { return };
        if home.shard.is_none() {
            home.shard = slot.reclaim();
        }
        if home.shard.is_none() || self.exchange.is_in_job && matches!(next, Message::Run(_)) {
            return self.refuse_behind_script();
        }
        let Some(shard) = home.shard.take_if(|_| *ticket < home.horizon) else { return };
        slot.settle();
        match home.due.pop_front() {
            Some((_, Message::Run(part))) => self.exchange.jobs.push_back(Job::new(part, vec![shard])),
            Some((_, Message::Lend { borrower, serial, .. })) => self.send(borrower, Message::Loan { serial, shard }),
            _ => unreachable!("only these two are queued"),
        }
    }

    /// Leaves the shard for any core to pick up, unless something is due for it.
    #[inline]
    pub(super) fn let_shard_rest(&mut self) {
        let home = &mut self.exchange.home;
        if let Some(shard) = home.shard.take_if(|_| home.due.is_empty() && self.shared.placement.shards > 1) {
            home.shard = self.exchange.ports.slot(self.id).put(shard).err();
        }
    }

    /// Answers BUSY for the parts that were sent to this shard before a script had run for too long.
    fn refuse_behind_script(&mut self) {
        let gates = self.shared.gates.get() & Gates::BUSY;
        if gates.is_empty() {
            return;
        }
        let Err(error) = admission::admit(&self.shared, gates, self.config(), Flags::empty()) else { return };
        let spared = self.shared.scripts.slow.clients();
        for (ticket, message) in std::mem::take(&mut self.exchange.home.due) {
            match message {
                Message::Run(mut part) if part.can_be_refused(&spared) => {
                    part.refuse(&error);
                    self.exchange.ports.slot(self.id).settle();
                    self.send(part.origin, Message::Done(part));
                }
                message => self.exchange.home.due.push_back((ticket, message)),
            }
        }
    }
}
