//! Holds entries in pages of equal slots, and names them by 32-bit handles.
//!
//! Every slot below a page's `used` mark is either a live entry or marked free, so any handle is safe to
//! look at, even a stale one. Entries can move: pages that deletions have left sparse are drained.

use super::entry::{Content, Entry, EntryMut, MAX_ENTRY_BYTES};
use crate::memory;
use crate::memory::pool::{self, ENTRY_PAGE_BYTES};
use crate::store::value::Value;
use std::ptr::NonNull;

const SLOT_BITS: u32 = 12;
const MIN_SLOT_BYTES: usize = ENTRY_PAGE_BYTES >> SLOT_BITS;
const MAX_PAGES: usize = (1 << (32 - SLOT_BITS)) - 1;
const NO_SLOT: u16 = u16::MAX;
const UNLISTED: u32 = u32::MAX;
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

    #[inline]
    fn is_full(&self) -> bool {
        self.first_free == NO_SLOT && (usize::from(self.used) + 1) * usize::from(self.slot_bytes) > ENTRY_PAGE_BYTES
    }

    fn capacity(&self) -> usize {
        ENTRY_PAGE_BYTES / usize::from(self.slot_bytes)
    }
}

#[derive(Default)]
struct Class {
    /// Pages with room; new entries go to the last.
    open: Vec<u32>,
    free_bytes: usize,
}

#[derive(Default)]
pub struct Slab {
    pages: Vec<Page>,
    /// Each page's position in its class's `open` list.
    positions: Vec<u32>,
    released: Vec<u32>,
    classes: Vec<Class>,
    draining: Option<usize>,
    live_bytes: usize,
    /// Entries that own memory elsewhere. Without any, dropping the slab need not visit its slots.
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
        // SAFETY: the borrow is exclusive, and pages are aligned to 64.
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

    pub fn page_count(&self) -> usize {
        self.pages.len()
    }

    /// The slots of `page` that can be looked at.
    #[inline]
    pub fn used_slots(&self, page: usize) -> usize {
        self.pages.get(page).map_or(0, |page| usize::from(page.used))
    }

    pub fn page_capacity(&self, page: usize) -> usize {
        self.pages[page].capacity()
    }

    pub fn has_owners(&self) -> bool {
        self.owners > 0
    }

    pub fn live_bytes(&self) -> usize {
        self.live_bytes
    }

    #[inline]
    pub fn insert(&mut self, key: &[u8], content: Content<'_>, epoch: bool, access: u32) -> Handle {
        let handle = self.allocate(content.entry_bytes(key.len()));
        self.get_mut(handle).fill(key, content, epoch, access);
        self.owners += usize::from(self.get(handle).owns_memory());
        handle
    }

    /// Frees a live entry. Gives its object, if it had one, and whether its page was released.
    #[inline]
    pub fn remove(&mut self, handle: Handle) -> (Option<Value>, bool) {
        let entry = self.get(handle);
        assert!(entry.is_live());
        self.owners -= usize::from(entry.owns_memory());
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
        (moved, self.free(handle))
    }

    /// A slot that the caller sets up at once.
    #[inline]
    fn allocate(&mut self, bytes: usize) -> Handle {
        assert!(bytes <= MAX_ENTRY_BYTES);
        let (class, slot_bytes) = class_of(bytes);
        let index = match self.classes.get(class).and_then(|class| class.open.last()) {
            Some(&index) => index as usize,
            None => self.add_page(class, slot_bytes),
        };
        let mut page = self.pages[index];
        let handle = Handle::new(index, usize::from(page.first_free.min(page.used)));
        if page.first_free == NO_SLOT {
            page.used += 1;
        } else {
            page.first_free = self.get(handle).access() as u16;
        }
        page.live += 1;
        self.pages[index] = page;
        if page.is_full() {
            self.unlist(class, index);
        }
        self.classes[class].free_bytes -= slot_bytes;
        self.live_bytes += slot_bytes;
        memory::count(slot_bytes as isize);
        handle
    }

    fn free(&mut self, handle: Handle) -> bool {
        let index = handle.page();
        let mut page = self.pages[index];
        let (class, slot_bytes) = class_of(usize::from(page.slot_bytes));
        self.get_mut(handle).mark_free(u32::from(page.first_free));
        page.first_free = handle.slot() as u16;
        page.live -= 1;
        self.pages[index] = page;
        self.classes[class].free_bytes += slot_bytes;
        self.live_bytes -= slot_bytes;
        memory::count(-(slot_bytes as isize));
        let is_draining = self.draining == Some(index);
        if self.positions[index] == UNLISTED && !is_draining {
            self.list(class, index);
        }
        // A class keeps its last open page, so that one key coming and going does not churn pages.
        let release = page.live == 0 && (is_draining || self.classes[class].open.len() > 1);
        if release {
            self.release(class, index);
        }
        release
    }

    #[cold]
    fn add_page(&mut self, class: usize, slot_bytes: usize) -> usize {
        let index = self.released.pop().map_or(self.pages.len(), |index| index as usize);
        if index == self.pages.len() {
            assert!(index < MAX_PAGES, "one database has 64 GB of entries on one shard: use more shards");
            self.pages.push(Page::RELEASED);
            self.positions.push(UNLISTED);
        }
        if self.classes.len() <= class {
            self.classes.resize_with(class + 1, Class::default);
        }
        self.pages[index] = Page { base: pool::ENTRIES.take(), slot_bytes: slot_bytes as u16, ..Page::RELEASED };
        self.classes[class].free_bytes += self.pages[index].capacity() * slot_bytes;
        self.list(class, index);
        index
    }

    #[cold]
    fn release(&mut self, class: usize, index: usize) {
        if self.draining.take_if(|draining| *draining == index).is_none() {
            self.unlist(class, index);
        }
        let page = std::mem::replace(&mut self.pages[index], Page::RELEASED);
        self.classes[class].free_bytes -= page.capacity() * usize::from(page.slot_bytes);
        self.released.push(index as u32);
        // SAFETY: the page held no entry, and its record no longer points to it.
        unsafe { pool::ENTRIES.give_back(page.base) };
    }

    fn list(&mut self, class: usize, index: usize) {
        self.positions[index] = self.classes[class].open.len() as u32;
        self.classes[class].open.push(index as u32);
    }

    fn unlist(&mut self, class: usize, index: usize) {
        let position = std::mem::replace(&mut self.positions[index], UNLISTED);
        let open = &mut self.classes[class].open;
        open.swap_remove(position as usize);
        if let Some(&moved) = open.get(position as usize) {
            self.positions[moved as usize] = position;
        }
    }

    /// The page to empty next, while free slots come to more than one part in `tolerance` of live ones.
    pub fn page_to_drain(&mut self, tolerance: usize) -> Option<usize> {
        if self.draining.is_none() {
            let surplus = |class: &Class| class.free_bytes.saturating_sub(2 * ENTRY_PAGE_BYTES);
            if self.classes.iter().map(surplus).sum::<usize>() <= self.live_bytes / tolerance {
                return None;
            }
            let class = (0..self.classes.len()).max_by_key(|&class| surplus(&self.classes[class]))?;
            let open = &self.classes[class].open;
            let sample = (0..32).map(|_| open[fastrand::usize(..open.len())] as usize);
            let sparsest = sample.min_by_key(|&index| self.pages[index].live)?;
            self.unlist(class, sparsest);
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
            if self.owners > 0 {
                (0..self.used_slots(index)).for_each(|slot| drop(self.get_mut(Handle::new(index, slot)).clear()));
            }
            if self.pages[index].slot_bytes != 0 {
                // SAFETY: the slab is going away, and with it the only pointer to the page.
                unsafe { pool::ENTRIES.give_back(self.pages[index].base) };
            }
        }
        memory::count(-(self.live_bytes as isize));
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
