//! Sends batches out under their tickets, and keeps this core's shard in ticket order.
//!
//! A shard is at home, in a job, or on loan. While it is away, what is due for it waits. A loan is
//! granted at the borrower's ticket on every shard involved, so borrowers cannot deadlock.

use super::batch::{Batch, Extra, Op, OpFlags, Part};
use super::buffers::MAX_SPARE_BYTES;
use super::queues::Ports;
use super::{Core, Job};
use crate::cores::Gates;
use crate::runtime::{Chunk, Flags, Shared, Task, admission};
use crate::store::{Needs, Shard, ShardSet};
use std::collections::VecDeque;

/// The most batches with tickets that a core has in flight. Clients' requests get half.
pub const MAX_BATCHES: usize = 64;
const SPARE_BATCHES: usize = 4;

pub enum Message {
    Run(Box<Part>),
    Lend { ticket: u64, borrower: usize, serial: u64 },
    Loan { serial: u64, shard: Box<Shard> },
    Return(Box<Shard>),
    Done(Box<Part>),
}

enum Outgoing {
    Push(usize, Message),
    /// Ends a ticket, and wakes the cores that it went to.
    Publish(u64, ShardSet),
}

pub struct Exchange {
    ports: Ports,
    home: Option<Box<Shard>>,
    /// What the home shard needed when it last came back.
    pub needs: Needs,
    /// `Run` and `Lend` messages for the home shard, by ticket.
    due: VecDeque<(u64, Message)>,
    /// Every part below this ticket is in `due`.
    horizon: u64,
    jobs: VecDeque<Job>,
    /// Oldest first.
    pub batches: VecDeque<Box<Batch>>,
    #[expect(clippy::vec_box, reason = "the boxes move to `batches` and back")]
    spare: Vec<Box<Batch>>,
    next_serial: u64,
    /// The size of the requests in `batches`.
    request_bytes: usize,
    pub tasks: VecDeque<Task>,
    outgoing: VecDeque<Outgoing>,
    incoming: Vec<Message>,
    pub chunk: Chunk,
    pub maintenance_in_flight: bool,
    #[cfg(test)]
    pub ignores_horizon: bool,
}

impl Exchange {
    pub fn new(shared: &Shared, id: usize, ports: Ports) -> Self {
        let shard = Shard::new(id, shared.placement.seed);
        Self {
            ports,
            needs: shard.needs(),
            home: Some(shard),
            due: VecDeque::new(),
            horizon: 0,
            jobs: VecDeque::new(),
            batches: VecDeque::new(),
            spare: Vec::new(),
            next_serial: 0,
            request_bytes: 0,
            tasks: VecDeque::new(),
            outgoing: VecDeque::new(),
            incoming: Vec::new(),
            chunk: Chunk::default(),
            maintenance_in_flight: false,
            #[cfg(test)]
            ignores_horizon: false,
        }
    }

    pub fn new_batch(&mut self, shards: usize) -> Box<Batch> {
        self.spare.pop().unwrap_or_else(|| Batch::new(shards))
    }

    /// Keeps the batch for the next turn if the spare ones then stay within `budget` bytes.
    pub fn recycle(&mut self, mut batch: Box<Batch>, budget: usize) {
        self.maintenance_in_flight &= !batch.is_maintenance;
        self.request_bytes -= std::mem::take(&mut batch.request_bytes);
        let fits = || budget >= MAX_SPARE_BYTES || batch.capacity_bytes() * (self.spare.len() + 1) <= budget;
        if self.spare.len() < SPARE_BATCHES && fits() {
            batch.clear();
            self.spare.push(batch);
        }
    }

    /// Frees the spare batches and the queues. Gives whether there were any batches.
    pub fn drop_spares(&mut self) -> bool {
        self.ports.close_queues();
        self.due.shrink_to_fit();
        self.jobs.shrink_to_fit();
        self.batches.shrink_to_fit();
        self.outgoing.shrink_to_fit();
        self.incoming.shrink_to_fit();
        !std::mem::take(&mut self.spare).is_empty()
    }

    fn batch(&mut self, serial: u64) -> &mut Batch {
        let index = self.batches.binary_search_by_key(&serial, |batch| batch.serial);
        &mut self.batches[index.expect("a batch stays until its parts are back")]
    }

    /// `budget` is that of the core's buffers.
    pub fn has_room_for_requests(&self, budget: usize) -> bool {
        self.batches.len() < 2 || self.batches.len() < MAX_BATCHES / 2 && self.request_bytes < 2 * budget
    }

    pub fn has_room_for_tasks(&self) -> bool {
        self.batches.len() < MAX_BATCHES
    }

    pub fn has_jobs(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// Whether only a ticket that another core is still sending keeps the shard from working.
    pub fn awaits_horizon(&self) -> bool {
        self.home.is_some() && !self.due.is_empty()
    }
}

impl Core {
    /// Takes a ticket for a batch, if it needs one, and queues its messages for `send_one`.
    pub(super) fn submit(&mut self, mut batch: Box<Batch>) {
        let exchange = &mut self.exchange;
        batch.serial = exchange.next_serial;
        exchange.next_serial += 1;
        batch.divide();
        batch.copy_for_other_cores(self.id);
        if !batch.shards.is_empty() {
            let (ticket, now_ms) = exchange.ports.take_ticket(&*self.shared.clock);
            let (origin, serial) = (self.id, batch.serial);
            batch.ticket = Some(ticket);
            for index in batch.part_indexes() {
                let mut part = batch.parts[index].take().unwrap_or_default();
                (part.origin, part.serial, part.ticket, part.now_ms, part.index) =
                    (origin, serial, ticket, now_ms, index);
                part.requests = Some(batch.requests.clone());
                if batch.borrowed.contains(index) {
                    batch.parts[index] = Some(part);
                } else {
                    exchange.outgoing.push_back(Outgoing::Push(index, Message::Run(part)));
                }
            }
            for shard in batch.borrowed.iter() {
                exchange.outgoing.push_back(Outgoing::Push(shard, Message::Lend { ticket, borrower: origin, serial }));
            }
            exchange.outgoing.push_back(Outgoing::Publish(ticket, batch.shards));
            let stats = &self.shared.stats.cores[self.id];
            stats.batches.add(1);
            stats.loans.add(u64::from(!batch.borrowed.is_empty()));
        }
        batch.request_bytes = batch.requests.byte_len();
        exchange.request_bytes += batch.request_bytes;
        exchange.batches.push_back(batch);
    }

    /// Gives each waiting task a batch of its own, so that it is alone at its ticket.
    pub(super) fn submit_tasks(&mut self) {
        while self.exchange.has_room_for_tasks()
            && let Some(task) = self.exchange.tasks.pop_front()
        {
            self.submit_task(task, false);
        }
    }

    pub(super) fn submit_task(&mut self, task: Task, is_maintenance: bool) {
        let mut batch = self.exchange.new_batch(self.shared.placement.shards);
        let shard = task.shards.iter().next().unwrap_or(0) as u16;
        Batch::requests_mut(&mut batch.requests).ops.push(Op { shard, flags: OpFlags::EXTRA, ..Op::EMPTY });
        batch.shards = task.shards;
        if task.shards.only().is_none() {
            batch.borrowed = task.shards;
        }
        batch.extras.push(Extra { task: Some(task), ..Extra::default() });
        batch.is_maintenance = is_maintenance;
        self.exchange.maintenance_in_flight |= is_maintenance;
        self.submit(batch);
    }

    /// Does one step of sending what `submit` queued. False where nothing was left.
    pub(super) fn send_one(&mut self) -> bool {
        match self.exchange.outgoing.pop_front() {
            None => return false,
            Some(Outgoing::Push(to, message)) if to == self.id => self.accept(message),
            Some(Outgoing::Push(to, message)) => self.exchange.ports.push(to, message),
            Some(Outgoing::Publish(ticket, cores)) => {
                self.exchange.ports.publish(ticket);
                cores.iter().filter(|&core| core != self.id).for_each(|core| self.shared.wakeups.wake(core));
            }
        }
        true
    }

    /// Sends a message that no ticket governs.
    fn send(&mut self, to: usize, message: Message) {
        if to == self.id {
            return self.accept(message);
        }
        self.exchange.ports.push(to, message);
        self.shared.wakeups.wake(to);
    }

    pub(super) fn receive(&mut self) {
        // Read before draining, so that all below it is certain to be drained.
        let horizon = self.exchange.ports.horizon();
        let mut incoming = std::mem::take(&mut self.exchange.incoming);
        self.exchange.ports.drain(&mut incoming);
        incoming.drain(..).for_each(|message| self.accept(message));
        self.exchange.incoming = incoming;
        self.exchange.horizon = horizon;
        #[cfg(test)]
        if self.exchange.ignores_horizon {
            self.exchange.horizon = u64::MAX;
        }
        self.read_notices();
        if self.exchange.home.is_none() && !self.exchange.due.is_empty() {
            self.refuse_behind_script();
        }
        self.advance();
    }

    /// Answers BUSY for the parts that were sent to this shard before a script had run for too long.
    fn refuse_behind_script(&mut self) {
        let gates = self.shared.gates.get() & Gates::BUSY;
        let Err(error) = admission::admit(&self.shared, gates, self.config(), Flags::empty()) else { return };
        let spared = self.shared.scripts.slow.clients();
        for (ticket, message) in std::mem::take(&mut self.exchange.due) {
            match message {
                Message::Run(mut part) if part.can_be_refused(&spared) => {
                    part.refuse(&error);
                    self.send(part.origin, Message::Done(part));
                }
                message => self.exchange.due.push_back((ticket, message)),
            }
        }
    }

    fn accept(&mut self, message: Message) {
        let exchange = &mut self.exchange;
        let ticket = match message {
            Message::Run(ref part) => part.ticket,
            Message::Lend { ticket, .. } => ticket,
            Message::Return(shard) => return (exchange.needs, exchange.home) = (shard.needs(), Some(shard)),
            Message::Loan { serial, shard } => {
                let batch = exchange.batch(serial);
                batch.arrived.push(shard);
                if batch.arrived.len() == batch.borrowed.iter().count() {
                    let index = batch.loan_part();
                    let (part, shards) = (batch.parts[index].take(), std::mem::take(&mut batch.arrived));
                    exchange.jobs.push_back(Job { part: part.expect("the loan's part waits here"), shards });
                }
                return;
            }
            Message::Done(mut part) => {
                exchange.tasks.extend(part.deferred.follow_ups.drain(..));
                let (batch, index) = (exchange.batch(part.serial), part.index);
                batch.done.add(&if batch.borrowed.contains(index) { batch.borrowed } else { ShardSet::of(index) });
                batch.was_refused |= std::mem::take(&mut part.was_refused);
                return batch.parts[index] = Some(part);
            }
        };
        let place = exchange.due.iter().rposition(|(other, _)| *other < ticket).map_or(0, |before| before + 1);
        exchange.due.insert(place, (ticket, message));
    }

    /// Hands the home shard to what is next in ticket order.
    fn advance(&mut self) {
        let exchange = &mut self.exchange;
        if exchange.due.front().is_some_and(|(ticket, _)| *ticket < exchange.horizon)
            && let Some(shard) = exchange.home.take()
        {
            match exchange.due.pop_front() {
                Some((_, Message::Run(part))) => exchange.jobs.push_back(Job { part, shards: vec![shard] }),
                Some((_, Message::Lend { borrower, serial, .. })) => {
                    self.send(borrower, Message::Loan { serial, shard })
                }
                _ => unreachable!("only these two are queued"),
            }
        }
    }

    /// The next part that can run here. It owns its shards, so the core can go on turning meanwhile.
    pub fn next_job(&mut self) -> Option<Job> {
        self.exchange.jobs.pop_front()
    }

    /// Sends a job's shards and results home.
    pub fn finish(&mut self, Job { mut part, shards }: Job) {
        shards.into_iter().for_each(|shard| self.send(shard.id, Message::Return(shard)));
        part.requests = None;
        let is_own_maintenance = part.origin == self.id && self.exchange.batch(part.serial).is_maintenance;
        if !is_own_maintenance || self.exchange.needs.freed_slots > 0 {
            self.keep_sweeping();
        }
        self.send(part.origin, Message::Done(part));
        self.advance();
    }
}
