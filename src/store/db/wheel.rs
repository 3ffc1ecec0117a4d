//! A hierarchical timing wheel with 1 ms ticks over the whole 64-bit range.
//!
//! It files *groups*, sixteen neighbouring slab slots each, under a time no later than that of any key in
//! them. So extending a TTL or deleting a key does not touch the wheel, nothing stale can pile up, and a
//! key costs it one byte. When a group comes up its owner looks at the keys and files it again.
//!
//! Invariant: no occupied slot starts before `cursor`, except the one being emptied.

use super::slab::Handle;
use crate::memory;

pub const GROUP_SLOTS: usize = 16;
const GROUP_BITS: u32 = 8;
const LEVELS: usize = 11;
const SLOTS: usize = 64;
/// The list of groups waiting to be filed again after the clock stepped back.
const UNSORTED: usize = LEVELS * SLOTS;
/// Ids from here on are list heads; no group has one.
const HEADS: u32 = 1 << 31;
const MAX_PENDING: usize = 32;
pub const NEVER: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Group(u32);

impl Group {
    #[inline]
    pub fn of(handle: Handle) -> Self {
        Self(handle.0 / GROUP_SLOTS as u32)
    }

    pub fn first(self) -> Handle {
        Handle(self.0 * GROUP_SLOTS as u32)
    }
}

/// A link in a circular list. A group that is not filed is due `NEVER`.
#[derive(Clone, Copy)]
struct Node {
    due_ms: u64,
    previous: u32,
    next: u32,
}

const UNFILED: Node = Node { due_ms: NEVER, previous: 0, next: 0 };

fn empty_list(head: u32) -> Node {
    Node { previous: head, next: head, ..UNFILED }
}

pub enum Step {
    /// This group's time has come, and it is no longer filed.
    Due(Group),
    /// A group moved to a finer level.
    Cascaded,
    Idle,
}

#[derive(Default)]
pub struct Wheel {
    /// For each slab page that has had a deadline, the nodes of its groups.
    pages: Vec<Box<[Node]>>,
    /// By level. One that has no group may have no heads either.
    heads: [Box<[Node]>; LEVELS + 1],
    occupied: [u64; LEVELS + 1],
    cursor_ms: u64,
    /// Groups to be filed together, so that their cache misses overlap, each with its time.
    pending: Vec<(u32, u64)>,
}

impl Wheel {
    #[inline]
    fn node(&self, id: u32) -> &Node {
        match id.checked_sub(HEADS) {
            Some(list) => &self.heads[list as usize / SLOTS][list as usize % SLOTS],
            None => &self.pages[(id >> GROUP_BITS) as usize][usize::from(id as u8)],
        }
    }

    #[inline]
    fn node_mut(&mut self, id: u32) -> &mut Node {
        match id.checked_sub(HEADS) {
            Some(list) => &mut self.heads[list as usize / SLOTS][list as usize % SLOTS],
            None => &mut self.pages[(id >> GROUP_BITS) as usize][usize::from(id as u8)],
        }
    }

    /// Makes sure that `group` comes up at `due_ms` or earlier. `page_slots` is its page's capacity.
    #[inline]
    pub fn schedule(&mut self, group: Group, due_ms: u64, now_ms: u64, page_slots: impl FnOnce() -> usize) {
        let page = group.first().page();
        if self.pages.get(page).is_none_or(|nodes| nodes.is_empty()) {
            self.add_page(page, page_slots(), now_ms);
        }
        if now_ms < self.cursor_ms {
            self.step_back(now_ms);
        }
        if self.pending.len() == MAX_PENDING {
            self.file_pending();
        }
        self.pending.push((group.0, due_ms));
    }

    fn file_pending(&mut self) {
        self.pending.iter().for_each(|&(id, _)| memory::prefetch(std::ptr::from_ref(self.node(id)).cast()));
        while let Some((id, due_ms)) = self.pending.pop() {
            if due_ms < self.node(id).due_ms {
                self.unlink(id);
                self.file(id, due_ms);
            }
        }
    }

    #[cold]
    fn add_page(&mut self, page: usize, slots: usize, now_ms: u64) {
        if self.pages.is_empty() {
            self.cursor_ms = now_ms;
        }
        if self.pages.len() <= page {
            self.pages.resize_with(page + 1, Box::default);
        }
        self.pages[page] = vec![UNFILED; slots.div_ceil(GROUP_SLOTS)].into();
    }

    #[cold]
    fn add_level(&mut self, level: usize) {
        self.heads[level] = (level * SLOTS..(level + 1) * SLOTS).map(|list| empty_list(HEADS + list as u32)).collect();
    }

    /// Frees the levels that have no group.
    pub fn tidy(&mut self) {
        let levels = self.heads.iter_mut().zip(self.occupied);
        levels.filter(|&(_, occupied)| occupied == 0).for_each(|(heads, _)| *heads = Box::default());
    }

    fn first_of(&self, list: usize) -> u32 {
        self.node(HEADS + list as u32).next
    }

    fn occupied_lists(&self) -> impl Iterator<Item = usize> + use<> {
        let occupied = self.occupied;
        (0..=UNSORTED).filter(move |list| occupied[list / SLOTS] >> (list % SLOTS) & 1 != 0)
    }

    /// Forgets the groups of a page that the slab has released.
    pub fn remove_page(&mut self, page: usize) {
        self.file_pending();
        let Some(groups) = self.pages.get(page).map(|nodes| nodes.len()) else { return };
        (0..groups).for_each(|group| self.unlink((page << GROUP_BITS | group) as u32));
        self.pages[page] = Box::default();
    }

    fn file(&mut self, id: u32, due_ms: u64) {
        let at = due_ms.max(self.cursor_ms);
        let level = ((at ^ self.cursor_ms) | 1).ilog2() as usize / 6;
        let slot = (at >> (6 * level)) as usize % SLOTS;
        self.node_mut(id).due_ms = due_ms;
        self.append(level * SLOTS + slot, id, id);
    }

    /// Appends the chain from `first` to `last` to a list.
    fn append(&mut self, list: usize, first: u32, last: u32) {
        if self.heads[list / SLOTS].is_empty() {
            self.add_level(list / SLOTS);
        }
        let tail = std::mem::replace(&mut self.node_mut(HEADS + list as u32).previous, last);
        self.node_mut(tail).next = first;
        self.node_mut(first).previous = tail;
        self.node_mut(last).next = HEADS + list as u32;
        self.occupied[list / SLOTS] |= 1 << (list % SLOTS);
    }

    fn unlink(&mut self, id: u32) {
        let Node { due_ms, previous, next } = std::mem::replace(self.node_mut(id), UNFILED);
        if due_ms == NEVER {
            return;
        }
        self.node_mut(previous).next = next;
        self.node_mut(next).previous = previous;
        if previous == next {
            let list = (next - HEADS) as usize;
            self.occupied[list / SLOTS] &= !(1 << (list % SLOTS));
        }
    }

    /// The clock went back, so slots mean other times: splice them all into one list, to be filed in steps.
    #[cold]
    fn step_back(&mut self, now_ms: u64) {
        for list in self.occupied_lists().filter(|&list| list != UNSORTED) {
            let head = HEADS + list as u32;
            let Node { previous: last, next: first, .. } = std::mem::replace(self.node_mut(head), empty_list(head));
            self.append(UNSORTED, first, last);
        }
        self.occupied[..LEVELS].fill(0);
        self.cursor_ms = now_ms;
    }

    fn start_ms(&self, list: usize) -> u64 {
        if list == UNSORTED {
            return 0;
        }
        let shift = 6 * (list / SLOTS);
        (self.cursor_ms >> shift & !63 | (list % SLOTS) as u64) << shift
    }

    /// The occupied list that starts first, and when.
    fn earliest(&self) -> Option<(u64, usize)> {
        let levels = self.occupied.iter().enumerate().filter(|(_, slots)| **slots != 0);
        let lists = levels.map(|(level, slots)| level * SLOTS + slots.trailing_zeros() as usize);
        lists.map(|list| (self.start_ms(list), list)).min()
    }

    /// When `step` next has work.
    pub fn next_ms(&self) -> u64 {
        let filed_ms = self.earliest().map_or(NEVER, |(start_ms, _)| start_ms);
        self.pending.iter().map(|&(_, due_ms)| due_ms).fold(filed_ms, u64::min)
    }

    pub fn step(&mut self, now_ms: u64) -> Step {
        if now_ms < self.cursor_ms {
            self.step_back(now_ms);
        }
        self.file_pending();
        let Some((start_ms, list)) = self.earliest().filter(|&(start_ms, _)| start_ms <= now_ms) else {
            self.cursor_ms = if self.pages.is_empty() { 0 } else { now_ms };
            return Step::Idle;
        };
        self.cursor_ms = self.cursor_ms.max(start_ms);
        let id = self.first_of(list);
        let due_ms = self.node(id).due_ms;
        self.unlink(id);
        if due_ms <= now_ms {
            return Step::Due(Group(id));
        }
        self.file(id, due_ms);
        Step::Cascaded
    }

    /// The groups in slots that have begun by `now_ms`, and those not filed yet. Some may repeat.
    pub fn begun(&self, now_ms: u64) -> impl Iterator<Item = Group> {
        let lists = self.occupied_lists().filter(move |&list| self.start_ms(list) <= now_ms);
        let filed = lists.flat_map(move |list| {
            let ids = std::iter::successors(Some(self.first_of(list)), |&id| Some(self.node(id).next));
            ids.take_while(|&id| id < HEADS)
        });
        self.pending.iter().map(|&(id, _)| id).chain(filed).map(Group)
    }

    /// Takes out one of the groups that are due soonest, due or not.
    pub fn take_soonest(&mut self) -> Option<Group> {
        self.file_pending();
        let id = self.first_of(self.earliest()?.1);
        self.unlink(id);
        Some(Group(id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeMap;

    #[test]
    fn groups_come_up_exactly_when_due_whatever_the_clock_does() {
        for seed in 0..40 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut wheel, mut model, mut now) = (Wheel::default(), BTreeMap::<u32, u64>::new(), 1u64 << 41);
            for _ in 0..3000 {
                let distance = rng.u64(..) >> rng.u32(1..64);
                match rng.u32(..20) {
                    0 => now += distance >> 24,
                    1 => now -= (distance >> 24).min(now / 2),
                    2 => {
                        let page = rng.u32(..3);
                        wheel.remove_page(page as usize);
                        model.retain(|id, _| id >> GROUP_BITS != page);
                    }
                    3..8 => now += rng.u64(..70),
                    _ => {
                        let id = rng.u32(..3 << GROUP_BITS);
                        wheel.schedule(Group(id), now + distance, now, || 4096);
                        model.entry(id).and_modify(|due| *due = (now + distance).min(*due)).or_insert(now + distance);
                    }
                }
                // Slices may stop anywhere, so sometimes only a few steps run.
                let steps = if rng.bool() { 3 } else { usize::MAX };
                for _ in 0..steps {
                    match wheel.step(now) {
                        Step::Due(Group(id)) => assert!(model.remove(&id).is_some_and(|due| due <= now), "seed {seed}"),
                        Step::Cascaded => {}
                        Step::Idle => {
                            let soonest = model.values().copied().min().unwrap_or(NEVER);
                            assert!(now < wheel.next_ms() && wheel.next_ms() <= soonest, "seed {seed}");
                            break;
                        }
                    }
                }
            }
        }
    }
}
