//! The one way into the heaps: a vector that is a single pointer, is cloned by counting, and can be moved.
//!
//! ```text
//! | the block's tag | references: u32 | length: u32 | items ... | spare room |
//! ```
//!
//! A change to an array that has clones copies it first. So a snapshot can share a tree of arrays with the key that
//! goes on being written to, at the cost of the arrays that are changed.

use super::heap::{self, Block, TAG_BYTES};
use super::{Mover, out_of_memory};
use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering, fence};

const HEADER_BYTES: usize = TAG_BYTES + size_of::<Header>();

#[repr(C)]
struct Header {
    /// 0 only in `EMPTY`.
    references: AtomicU32,
    len: u32,
}

#[repr(C, align(8))]
struct Empty(Header);

/// What every array without an allocation points to. It is never written.
static EMPTY: Empty = Empty(Header { references: AtomicU32::new(0), len: 0 });

thread_local! {
    static LEFT_BEHIND_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// Counts memory that this thread has let go of, and that stays because a clone has it.
pub fn note_left_behind(bytes: usize) {
    LEFT_BEHIND_BYTES.set(LEFT_BEHIND_BYTES.get().wrapping_add(bytes));
}

/// What this thread has left behind since the last call.
#[inline]
pub fn take_left_behind() -> usize {
    LEFT_BEHIND_BYTES.replace(0)
}

/// At most `u32::MAX` items, aligned to at most eight.
pub struct Array<T>(NonNull<Header>, PhantomData<T>);

// SAFETY: it is an `Arc<[T]>` in all that matters to threads.
unsafe impl<T: Send + Sync> Send for Array<T> {}
// SAFETY: as above.
unsafe impl<T: Send + Sync> Sync for Array<T> {}

impl<T> Default for Array<T> {
    #[inline]
    fn default() -> Self {
        Self(NonNull::from(&EMPTY.0), PhantomData)
    }
}

impl<T> Array<T> {
    /// `None` where the system refuses the memory.
    #[inline]
    pub fn try_with_capacity(capacity: usize) -> Option<Self> {
        const { assert!(align_of::<T>() <= 8 && size_of::<T>() > 0) };
        if capacity == 0 {
            return Some(Self::default());
        }
        let block = heap::allocate(HEADER_BYTES + size_of::<T>() * u32::try_from(capacity).ok()? as usize)?;
        let header = block.at(TAG_BYTES).0.cast();
        // SAFETY: the block has aligned room for a header after its tag.
        unsafe { header.write(Header { references: AtomicU32::new(1), len: 0 }) };
        Some(Self(header, PhantomData))
    }

    #[inline]
    pub fn with_capacity(capacity: usize) -> Self {
        Self::try_with_capacity(capacity).unwrap_or_else(|| out_of_memory(capacity.saturating_mul(size_of::<T>())))
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the header lives as long as any reference to it, and `len` changes only while there is one.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn block(&self) -> Option<Block> {
        // SAFETY: any header but `EMPTY`'s follows a block's tag.
        (self.0 != NonNull::from(&EMPTY.0)).then(|| Block(unsafe { self.0.cast().sub(TAG_BYTES) }))
    }

    /// Where the items start. The spare room after them is initialised, to no particular value.
    #[inline]
    pub fn start(&self) -> NonNull<T> {
        // SAFETY: the items follow the header.
        unsafe { self.0.add(1).cast() }
    }

    #[inline]
    fn is_unique(&self) -> bool {
        self.header().references.load(Ordering::Acquire) == 1
    }

    #[inline]
    pub fn is_shared(&self) -> bool {
        self.header().references.load(Ordering::Acquire) > 1
    }

    /// The bytes that it takes, without what its items hold.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.block().map_or(0, Block::size)
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        (self.heap_bytes().saturating_sub(HEADER_BYTES) / size_of::<T>()).min(u32::MAX as usize)
    }

    /// Drops a clone that was only borrowed, so that nothing counts as left behind.
    pub fn drop_clone(self) {
        let before = LEFT_BEHIND_BYTES.get();
        drop(self);
        LEFT_BEHIND_BYTES.set(before);
    }

    /// Whether compaction wants it out of the place where it is.
    pub fn should_move(&self) -> bool {
        self.block().is_some_and(heap::should_move)
    }

    /// # Safety
    /// The array has no clone, and its first `len` items are initialised. Without an allocation it stays empty.
    #[inline]
    unsafe fn set_len(&mut self, len: usize) {
        if len != self.len() {
            // SAFETY: passed on from the caller.
            unsafe { (*self.0.as_ptr()).len = len as u32 };
        }
    }
}

impl<T: Clone> Array<T> {
    pub fn from_slice(items: &[T]) -> Self {
        let mut array = Self::with_capacity(items.len());
        array.extend_from_slice(items);
        array
    }

    /// Moves the items to a new allocation that has no clone.
    #[inline(never)]
    fn reallocate(&mut self, capacity: usize) {
        let (mut new, len) = (Self::with_capacity(capacity.max(self.len())), self.len());
        if self.is_unique() {
            // SAFETY: both are unique and have room, and the items belong to only one of them afterwards.
            unsafe {
                new.start().copy_from_nonoverlapping(self.start(), len);
                new.set_len(len);
                self.set_len(0);
            }
        } else {
            new.extend_from_slice(self);
        }
        *self = new;
    }

    /// Makes the array its own, with room for `capacity` items in all.
    #[inline]
    pub fn reserve_total(&mut self, capacity: usize) {
        if capacity > self.capacity() || self.is_shared() {
            self.reallocate(capacity.max(self.capacity()));
        }
    }

    /// Gives up the spare room beyond `capacity` items, where that is more than rounding.
    pub fn shrink_to(&mut self, capacity: usize) {
        if self.capacity().saturating_sub(capacity.max(self.len())) * size_of::<T>() >= 32 {
            self.reallocate(capacity);
        }
    }

    #[inline]
    pub fn make_mut(&mut self) -> &mut [T] {
        if self.is_shared() {
            self.reallocate(self.capacity());
        }
        // SAFETY: there is no clone, or else no item.
        unsafe { std::slice::from_raw_parts_mut(self.start().as_ptr(), self.len()) }
    }

    /// The items, if they can be changed without a copy.
    pub fn get_mut(&mut self) -> Option<&mut [T]> {
        (!self.is_shared()).then(|| self.make_mut())
    }

    /// Grows by no more than it has to.
    #[inline]
    pub fn extend_from_slice(&mut self, items: &[T]) {
        let len = self.len();
        self.reserve_total(len + items.len());
        // SAFETY: there is room, and no clone; `items` cannot overlap what is borrowed exclusively.
        unsafe {
            let room = std::slice::from_raw_parts_mut(self.start().add(len).cast().as_ptr(), items.len());
            <[std::mem::MaybeUninit<T>]>::write_clone_of_slice(room, items);
            self.set_len(len + items.len());
        }
    }

    pub fn insert(&mut self, at: usize, item: T) {
        let len = self.len();
        assert!(at <= len);
        self.reserve_total(if len < self.capacity() { len + 1 } else { len + len / 4 + 1 });
        // SAFETY: there is room for one more, and no clone.
        unsafe {
            self.start().add(at + 1).copy_from(self.start().add(at), len - at);
            self.start().add(at).write(item);
            self.set_len(len + 1);
        }
    }

    pub fn push(&mut self, item: T) {
        self.insert(self.len(), item);
    }

    pub fn remove(&mut self, at: usize) -> T {
        let len = self.make_mut().len();
        assert!(at < len);
        // SAFETY: there is no clone, and the item is overwritten or left beyond the length.
        let item = unsafe {
            let item = self.start().add(at).read();
            self.start().add(at).copy_from(self.start().add(at + 1), len - at - 1);
            self.set_len(len - 1);
            item
        };
        if 3 * len + 4 < self.capacity() {
            self.shrink_to(len + len / 4);
        }
        item
    }

    pub fn pop(&mut self) -> Option<T> {
        self.len().checked_sub(1).map(|last| self.remove(last))
    }

    /// Moves the items from `at` on to a new array. Neither keeps spare room.
    pub fn split_off(&mut self, at: usize) -> Self {
        let len = self.make_mut()[at..].len();
        let mut tail = Self::with_capacity(len);
        // SAFETY: neither has a clone, and the items belong to only one of them afterwards.
        unsafe {
            tail.start().copy_from_nonoverlapping(self.start().add(at), len);
            tail.set_len(len);
            self.set_len(at);
        }
        self.shrink_to(at);
        tail
    }

    /// Moves the array if `mover` wants that. Gives the items, for what they hold to be moved, unless a clone has them.
    pub fn relocate(&mut self, mover: &mut Mover) -> Option<&mut [T]> {
        let is_wanted = if self.is_shared() { mover.unshares } else { self.should_move() };
        mover.spend(if is_wanted { self.heap_bytes() } else { 0 });
        if is_wanted {
            self.reallocate(self.capacity());
        }
        self.get_mut()
    }
}

impl Array<u8> {
    /// Pads with zeros or cuts off, and grows by no more than it has to.
    #[inline]
    pub fn resize(&mut self, len: usize) {
        let old_len = self.len();
        self.reserve_total(len);
        // SAFETY: there is room, and no clone.
        unsafe {
            self.start().add(old_len).write_bytes(0, len.saturating_sub(old_len));
            self.set_len(len);
        }
    }

    /// `len` bytes for the caller to overwrite. Until then they are whatever the memory last held.
    #[inline]
    pub fn for_overwriting(len: usize) -> Self {
        Self::try_for_overwriting(len).unwrap_or_else(|| out_of_memory(len))
    }

    #[inline]
    pub fn try_for_overwriting(len: usize) -> Option<Self> {
        let mut array = Self::try_with_capacity(len)?;
        // SAFETY: there is no clone, and a heap's memory is always initialised: it comes from the kernel as zeros.
        unsafe { array.set_len(len) };
        Some(array)
    }
}

impl<T> Deref for Array<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: so many items are initialised, and they change only through a unique array.
        unsafe { std::slice::from_raw_parts(self.start().as_ptr(), self.header().len as usize) }
    }
}

impl<T> Clone for Array<T> {
    #[inline]
    fn clone(&self) -> Self {
        if self.block().is_some() {
            assert!(self.header().references.fetch_add(1, Ordering::Relaxed) < u32::MAX / 2);
        }
        Self(self.0, PhantomData)
    }
}

impl<T> Drop for Array<T> {
    #[inline]
    fn drop(&mut self) {
        #[inline(never)]
        fn release<T>(array: &mut Array<T>, block: Block) {
            let size = block.size();
            if !array.is_unique() && array.header().references.fetch_sub(1, Ordering::Release) > 1 {
                return note_left_behind(size);
            }
            fence(Ordering::Acquire);
            // SAFETY: this was the last reference.
            unsafe {
                NonNull::slice_from_raw_parts(array.start(), array.len()).drop_in_place();
                heap::free(block);
            }
        }
        if let Some(block) = self.block() {
            release(self, block);
        }
    }
}

impl<T: Clone> FromIterator<T> for Array<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let items = items.into_iter();
        let mut array = Self::with_capacity(items.size_hint().0);
        items.for_each(|item| array.push(item));
        array
    }
}

/// One value in a heap, shared and moved like an [`Array`].
#[derive(Clone)]
pub struct Boxed<T>(Array<T>);

impl<T: Clone> Boxed<T> {
    pub fn new(value: T) -> Self {
        Self(Array::from_iter([value]))
    }

    #[inline]
    pub fn make_mut(&mut self) -> &mut T {
        &mut self.0.make_mut()[0]
    }

    pub fn relocate(&mut self, mover: &mut Mover) -> Option<&mut T> {
        self.0.relocate(mover)?.first_mut()
    }

    pub fn box_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}

impl<T> Deref for Boxed<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0[0]
    }
}
