//! Holds entries in pages of equal slots, and names them by 32-bit handles.
//!
//! Every slot below a page's `used` mark is either a live entry or marked free, so any handle is safe to
//! look at, even a stale one. Entries can move: pages that deletions have left sparse are drained.
//!
//! A new page is a sixteenth of what its size class holds, so a class with few entries costs few bytes. Small pages
//! come from the heap, and those of 64 KB from the pool of huge pages.

use super::entry::{Content, Entry, EntryMut, MAX_ENTRY_BYTES};
use crate::memory::{self, Array, Mover, pool, pool::ENTRY_PAGE_BYTES};
use crate::store::value::Value;
use std::ptr::NonNull;

const SLOT_BITS: u32 = 12;
const MIN_SLOT_BYTES: usize = ENTRY_PAGE_BYTES >> SLOT_BITS;
const MAX_PAGES: usize = (1 << (32 - SLOT_BITS)) - 1;
const NO_SLOT: u16 = u16::MAX;
const NO_PAGE: u32 = u32::MAX;
const GROWTH_SHARE: usize = 16;
const MIN_PAGE_BYTES: usize = 256;
const MAX_HEAP_PAGE_BYTES: usize = 32 * 1024;
/// Free slots up to this many bytes are never worth moving entries for.
const MIN_HOLE_BYTES: usize = 2048;
/// Beyond this the CPU has noticed that the bytes are read in order.
const MAX_PREFETCHED_BYTES: usize = 640;
/// Slot sizes go in steps of four bytes up to this, then in sixteen steps to each doubling.
const FINE_BYTES: usize = 128;
const FINE_CLASSES: usize = FINE_BYTES / 4 + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(pub u32);

impl Handle {
    /// No page has this number.
    pub const NONE: Self = Self(u32::MAX);

    pub fn new(page: usize, slot: usize) -> Self {
        Self((page << SLOT_BITS | slot) as u32)
    }

    #[inline]
    pub fn page(self) -> usize {
        (self.0 >> SLOT_BITS) as usize
    }

    #[inline]
    pub fn slot(self) -> usize {
        (self.0 & ((1 << SLOT_BITS) - 1)) as usize
    }
}

/// The class and slot size for an entry. A multiple of eight stays one.
#[inline]
fn class_of(bytes: usize) -> (usize, usize) {
    if bytes <= FINE_BYTES {
        let slot_bytes = bytes.max(MIN_SLOT_BYTES).next_multiple_of(4);
        return (slot_bytes / 4, slot_bytes);
    }
    let doubling = (bytes - 1).ilog2();
    let steps = bytes.div_ceil(1 << (doubling - 4));
    (FINE_CLASSES + (doubling - FINE_BYTES.ilog2()) as usize * 16 + steps - 17, steps << (doubling - 4))
}

/// What a lookup needs of a page. A released page has `used` 0.
#[derive(Clone, Copy)]
struct Page {
    base: NonNull<u8>,
    slot_bytes: u16,
    used: u16,
    live: u16,
    first_free: u16,
}

impl Page {
    const RELEASED: Self = Self { base: NonNull::dangling(), slot_bytes: 0, used: 0, live: 0, first_free: NO_SLOT };
}

/// What only allocating and freeing need of a page.
#[derive(Default)]
struct PageRecord {
    /// Empty for a page from the pool.
    memory: Array<u8>,
    capacity: u16,
    /// Entries that own memory elsewhere.
    owners: u16,
    /// Its neighbours in its class's list of pages with room, if it is on that.
    links: Option<[u32; 2]>,
}

#[derive(Clone, Copy)]
struct Class {
    /// The first of the pages with room, which new entries go to.
    open: u32,
    live: u32,
}

#[derive(Default)]
pub struct Slab {
    pages: Vec<Page>,
    records: Vec<PageRecord>,
    released: Vec<u32>,
    classes: Vec<Class>,
    draining: Option<usize>,
    /// The page that was last considered for draining.
    considered: usize,
    live_bytes: usize,
    /// Slots that have been used and are free.
    hole_bytes: usize,
    owners: usize,
}

// SAFETY: a slab owns its pages, and all that entries hold is `Send`.
unsafe impl Send for Slab {}

impl Slab {
    /// The slot's address and size, which hold until the slab next changes.
    #[inline(always)]
    pub fn try_locate(&self, handle: Handle) -> Option<(NonNull<u8>, usize)> {
        let page = self.pages.get(handle.page()).filter(|page| handle.slot() < usize::from(page.used))?;
        let slot_bytes = usize::from(page.slot_bytes);
        // SAFETY: slots below `used` lie within the page.
        Some((unsafe { page.base.add(handle.slot() * slot_bytes) }, slot_bytes))
    }

    #[inline(always)]
    fn locate(&self, handle: Handle) -> (NonNull<u8>, usize) {
        self.try_locate(handle).expect("the handle is not stale")
    }

    #[inline]
    pub fn get(&self, handle: Handle) -> Entry<'_> {
        // SAFETY: the slot is below `used`, so it has been set up, and the borrow keeps it as it is.
        unsafe { Entry::new(self.locate(handle).0) }
    }

    #[inline]
    pub fn get_mut(&mut self, handle: Handle) -> EntryMut<'_> {
        let (slot, slot_bytes) = self.locate(handle);
        // SAFETY: the borrow is exclusive, and pages are aligned to eight.
        unsafe { EntryMut::new(slot, slot_bytes) }
    }

    /// Starts loading the entry's first two cache lines, which is all of a small one.
    #[inline(always)]
    pub fn prefetch(&self, handle: Handle) {
        if let Some(page) = self.pages.get(handle.page()) {
            let slot_bytes = usize::from(page.slot_bytes);
            let slot = page.base.as_ptr().wrapping_add(handle.slot() * slot_bytes);
            memory::prefetch(slot);
            memory::prefetch(slot.wrapping_add(slot_bytes.min(65)).wrapping_sub(1));
        }
    }

    /// `prefetch`, and the first few hundred bytes of a longer entry, for a command that is likely to copy its value.
    #[inline(always)]
    pub fn prefetch_with_value(&self, handle: Handle) {
        self.prefetch(handle);
        if let Some(page) = self.pages.get(handle.page()).filter(|page| page.slot_bytes > 128) {
            let slot_bytes = usize::from(page.slot_bytes);
            let slot = page.base.as_ptr().wrapping_add(handle.slot() * slot_bytes);
            for line in 2..=slot_bytes.min(MAX_PREFETCHED_BYTES) / 64 {
                memory::prefetch(slot.wrapping_add(64 * line));
            }
        }
    }

    pub fn page_count(&self) -> usize {
        self.pages.len()
    }

    /// The slots of `page` that can be looked at.
    #[inline]
    pub fn used_slots(&self, page: usize) -> usize {
        self.pages.get(page).map_or(0, |page| usize::from(page.used))
    }

    pub fn page_capacity(&self, page: usize) -> usize {
        self.records[page].capacity.into()
    }

    /// Whether any entry owns memory elsewhere. Without any, dropping the slab need not visit its slots.
    pub fn has_owners(&self) -> bool {
        self.owners > 0
    }

    pub fn page_has_owners(&self, page: usize) -> bool {
        self.records[page].owners > 0
    }

    /// Moves a page out of a chunk of the heap that is being emptied. Handles stay as they are.
    pub fn relocate_page(&mut self, page: usize, mover: &mut Mover) {
        let memory = &mut self.records[page].memory;
        if !memory.is_empty() {
            memory.relocate(mover);
            self.pages[page].base = memory.start();
        }
    }

    #[inline]
    fn count_owner(&mut self, handle: Handle, change: i16) {
        if self.get(handle).owns_memory() {
            let record = &mut self.records[handle.page()];
            record.owners = record.owners.wrapping_add_signed(change);
            self.owners = self.owners.wrapping_add_signed(change.into());
        }
    }

    pub fn live_bytes(&self) -> usize {
        self.live_bytes
    }

    #[inline]
    pub fn insert(&mut self, key: &[u8], content: Content<'_>, epoch: bool, access: u32) -> Handle {
        let handle = self.allocate(content.entry_bytes(key.len()));
        self.get_mut(handle).fill(key, content, epoch, access);
        self.count_owner(handle, 1);
        handle
    }

    /// Frees a live entry. Gives its object, if it had one, and whether its page was released.
    #[inline]
    pub fn remove(&mut self, handle: Handle) -> (Option<Value>, bool) {
        assert!(self.get(handle).is_live());
        self.count_owner(handle, -1);
        let value = self.get_mut(handle).clear();
        (value, self.free(handle))
    }

    /// Moves a live entry to another slot. Gives that, and whether the old page was released.
    pub fn relocate(&mut self, handle: Handle) -> (Handle, bool) {
        assert!(self.get(handle).is_live());
        let (from, slot_bytes) = self.locate(handle);
        let moved = self.allocate(slot_bytes);
        // SAFETY: the slots are distinct and of one size, and `free` forgets the old copy.
        unsafe { self.locate(moved).0.copy_from_nonoverlapping(from, slot_bytes) };
        self.count_owner(moved, 1);
        self.count_owner(handle, -1);
        (moved, self.free(handle))
    }

    /// A slot that the caller sets up at once.
    #[inline]
    fn allocate(&mut self, bytes: usize) -> Handle {
        assert!(bytes <= MAX_ENTRY_BYTES);
        let (class, slot_bytes) = class_of(bytes);
        let index = match self.classes.get(class).map(|class| class.open) {
            None | Some(NO_PAGE) => self.add_page(class, slot_bytes),
            Some(index) => index as usize,
        };
        let mut page = self.pages[index];
        let handle = Handle::new(index, usize::from(page.first_free.min(page.used)));
        if page.first_free == NO_SLOT {
            page.used += 1;
        } else {
            page.first_free = self.get(handle).access() as u16;
            self.count_holes(-(slot_bytes as isize));
        }
        page.live += 1;
        self.pages[index] = page;
        if page.live == self.records[index].capacity {
            self.unlist(class, index);
        }
        self.classes[class].live += 1;
        self.live_bytes += slot_bytes;
        handle
    }

    /// A page counts as in use from the start, and its holes are taken off that.
    #[inline]
    fn count_holes(&mut self, bytes: isize) {
        self.hole_bytes = self.hole_bytes.wrapping_add_signed(bytes);
        memory::count_data(-bytes);
    }

    fn free(&mut self, handle: Handle) -> bool {
        let index = handle.page();
        let mut page = self.pages[index];
        let (class, slot_bytes) = class_of(usize::from(page.slot_bytes));
        self.get_mut(handle).mark_free(u32::from(page.first_free));
        page.first_free = handle.slot() as u16;
        page.live -= 1;
        self.pages[index] = page;
        self.classes[class].live -= 1;
        self.live_bytes -= slot_bytes;
        self.count_holes(slot_bytes as isize);
        if self.records[index].links.is_none() && self.draining != Some(index) {
            self.list(class, index);
        }
        // A class keeps its last open page if that is no larger than a new one would be, so that one key coming and
        // going does not churn pages.
        let is_kept = || {
            self.records[index].links == Some([NO_PAGE; 2])
                && self.page_capacity(index) <= 2 * self.slots_for_new_page(class, slot_bytes)
        };
        let release = page.live == 0 && !is_kept();
        if release {
            self.release(class, index);
        }
        release
    }

    fn slots_for_new_page(&self, class: usize, slot_bytes: usize) -> usize {
        let slots = (self.classes[class].live as usize / GROWTH_SHARE).max(MIN_PAGE_BYTES / slot_bytes).max(1);
        let fills_pool_page = slots * slot_bytes >= ENTRY_PAGE_BYTES;
        if fills_pool_page { ENTRY_PAGE_BYTES / slot_bytes } else { slots.min(MAX_HEAP_PAGE_BYTES / slot_bytes) }
    }

    #[cold]
    fn add_page(&mut self, class: usize, slot_bytes: usize) -> usize {
        let index = self.released.pop().map_or(self.pages.len(), |index| index as usize);
        if index == self.pages.len() {
            assert!(index < MAX_PAGES, "one database has 64 GB of entries on one shard: use more shards");
            self.pages.push(Page::RELEASED);
            self.records.push(PageRecord::default());
        }
        if self.classes.len() <= class {
            self.classes.resize(class + 1, Class { open: NO_PAGE, live: 0 });
        }
        let capacity = self.slots_for_new_page(class, slot_bytes);
        let is_pooled = capacity * slot_bytes > MAX_HEAP_PAGE_BYTES;
        let memory = if is_pooled { Array::default() } else { Array::for_overwriting(capacity * slot_bytes) };
        let base = if is_pooled { pool::ENTRIES.take() } else { memory.start() };
        self.pages[index] = Page { base, slot_bytes: slot_bytes as u16, ..Page::RELEASED };
        self.records[index] = PageRecord { memory, capacity: capacity as u16, ..PageRecord::default() };
        self.list(class, index);
        index
    }

    #[cold]
    fn release(&mut self, class: usize, index: usize) {
        self.draining.take_if(|draining| *draining == index);
        self.unlist(class, index);
        self.give_back(index);
        self.released.push(index as u32);
    }

    /// The page's entries are gone, or own nothing.
    fn give_back(&mut self, index: usize) {
        let page = std::mem::replace(&mut self.pages[index], Page::RELEASED);
        self.count_holes(-((usize::from(page.used - page.live) * usize::from(page.slot_bytes)) as isize));
        if std::mem::take(&mut self.records[index]).memory.is_empty() && page.slot_bytes != 0 {
            // SAFETY: the page came from the pool, and the slab no longer points to it.
            unsafe { pool::ENTRIES.give_back(page.base) };
        }
    }

    fn set_link(&mut self, page: u32, which: usize, to: u32) {
        if let Some(PageRecord { links: Some(links), .. }) = self.records.get_mut(page as usize) {
            links[which] = to;
        }
    }

    fn list(&mut self, class: usize, index: usize) {
        let next = std::mem::replace(&mut self.classes[class].open, index as u32);
        self.records[index].links = Some([NO_PAGE, next]);
        self.set_link(next, 0, index as u32);
    }

    fn unlist(&mut self, class: usize, index: usize) {
        let Some([previous, next]) = self.records[index].links.take() else { return };
        self.set_link(next, 0, previous);
        self.set_link(previous, 1, next);
        if previous == NO_PAGE {
            self.classes[class].open = next;
        }
    }

    /// Whether free slots come to more than one part in `tolerance` of live ones, or a page is half drained.
    pub fn has_holes(&self, tolerance: usize) -> bool {
        self.draining.is_some() || self.hole_bytes > self.live_bytes / tolerance + MIN_HOLE_BYTES
    }

    /// The page to empty next: the sparsest of the next few, if that is at least as sparse as the whole slab.
    pub fn page_to_drain(&mut self) -> Option<usize> {
        const CONSIDERED: usize = 24;
        if self.draining.is_none() {
            let hole_share = |index: &usize| {
                let Page { used, live, .. } = self.pages[*index];
                (usize::from(used - live) << 16) / usize::from(used).max(1)
            };
            let (first, count) = (self.considered, self.pages.len());
            self.considered = (first + CONSIDERED) % count;
            let sparsest = (first..first + CONSIDERED).map(|index| index % count).max_by_key(hole_share)?;
            if hole_share(&sparsest) < ((self.hole_bytes << 16) / (self.hole_bytes + self.live_bytes)).max(1) {
                return None;
            }
            self.unlist(class_of(usize::from(self.pages[sparsest].slot_bytes)).0, sparsest);
            self.draining = Some(sparsest);
        }
        self.draining
    }

    /// Releases the page being drained if it holds nothing.
    pub fn release_if_drained(&mut self) -> bool {
        let Some(index) = self.draining.filter(|&index| self.pages[index].live == 0) else { return false };
        self.release(class_of(usize::from(self.pages[index].slot_bytes)).0, index);
        true
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        for index in 0..self.pages.len() {
            if self.page_has_owners(index) {
                (0..self.used_slots(index)).for_each(|slot| drop(self.get_mut(Handle::new(index, slot)).clear()));
            }
            self.give_back(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_has_one_tight_class() {
        let mut sizes = std::collections::HashMap::new();
        for bytes in 12..=MAX_ENTRY_BYTES {
            let (class, slot_bytes) = class_of(bytes);
            assert!(slot_bytes >= bytes && slot_bytes <= bytes + 4.max(bytes / 16), "{bytes}");
            assert!(bytes % 8 != 0 || slot_bytes % 8 == 0, "{bytes}");
            assert_eq!(class_of(slot_bytes), (class, slot_bytes));
            assert_eq!(*sizes.entry(class).or_insert(slot_bytes), slot_bytes);
        }
    }
}
