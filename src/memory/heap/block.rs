//! The layout of a heap's memory. A chunk is cut into blocks that follow each other without gaps.
//!
//! ```text
//! chunk        | header | block | block | ... | end tag |
//! used block   | tag | payload                          |
//! free block   | tag | next | previous | ...    | size  |
//! tag          | page within the chunk 8 | - | size 18 | large | previous is free | free |
//! ```
//!
//! A block starts at an odd multiple of four, so its payload is aligned to eight. A *large* block is a run of pages
//! of its own, and its tag has the number of those instead.

use super::Heap;
use crate::memory::pages::PAGE_BYTES;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

pub const TAG_BYTES: usize = 4;
pub const MIN_BLOCK_BYTES: usize = 24;
pub const MAX_CHUNK_BYTES: usize = 256 * PAGE_BYTES;
/// What a chunk needs besides its blocks.
pub const CHUNK_OVERHEAD_BYTES: usize = FIRST_BLOCK + TAG_BYTES;
const FIRST_BLOCK: usize = size_of::<ChunkHeader>() + TAG_BYTES;

const FREE: u32 = 1;
const PREVIOUS_FREE: u32 = 2;
const LARGE: u32 = 4;
const SIZE_MASK: u32 = (1 << 21) - 8;
const PAGE_SHIFT: u32 = 24;

/// Only `heap` and `is_draining` are read without the heap's lock.
pub struct ChunkHeader {
    pub heap: &'static Heap,
    pub len: u32,
    pub live_bytes: AtomicU32,
    /// Its place in the heap's list of chunks.
    pub index: AtomicU32,
    /// Its blocks are being moved out, so its free ones are on no list.
    pub is_draining: AtomicBool,
}

/// A chunk that is in a heap. It must not be used once it has been given back.
#[derive(Clone, Copy, PartialEq)]
pub struct Chunk(pub NonNull<u8>);

impl Chunk {
    /// Makes `len` bytes at `start` a chunk, and gives the one block that fills it. That is not marked yet.
    ///
    /// # Safety
    /// The memory is a run of pages that nothing else uses.
    pub unsafe fn create(start: NonNull<u8>, len: usize, heap: &'static Heap, index: usize) -> (Self, Block) {
        let (live_bytes, index, is_draining) = (0.into(), (index as u32).into(), false.into());
        // SAFETY: header and end tag lie within the run, and are aligned.
        unsafe {
            start.cast().write(ChunkHeader { heap, len: len as u32, live_bytes, index, is_draining });
            Block(start.add(len - TAG_BYTES)).set_tag(0);
        }
        (Self(start), Self(start).first_block())
    }

    #[inline]
    pub fn header(&self) -> &ChunkHeader {
        // SAFETY: `create` has written it.
        unsafe { self.0.cast().as_ref() }
    }

    fn first_block(self) -> Block {
        // SAFETY: a chunk is at least a page long.
        Block(unsafe { self.0.add(FIRST_BLOCK) })
    }

    pub fn blocks(self) -> impl Iterator<Item = Block> {
        std::iter::successors(Some(self.first_block()), |block| Some(block.next()).filter(|next| next.size() > 0))
    }
}

/// The address of a block's tag. Its methods rely on the layout above, and those that write need the heap's lock.
#[derive(Clone, Copy, PartialEq)]
pub struct Block(pub NonNull<u8>);

impl Block {
    /// # Safety
    /// The memory is a run of pages that nothing else uses.
    pub unsafe fn create_large(start: NonNull<u8>, len: usize) -> Self {
        // SAFETY: the run is at least a page long.
        let block = Self(unsafe { start.add(TAG_BYTES) });
        block.set_tag(((len / PAGE_BYTES) as u32) << 3 | LARGE);
        block
    }

    /// Atomic, because freeing a neighbour changes a flag while the block's owner may be reading its size.
    #[inline]
    fn atomic_tag(&self) -> &AtomicU32 {
        // SAFETY: every block starts with an aligned tag.
        unsafe { self.0.cast().as_ref() }
    }

    #[inline]
    fn tag(self) -> u32 {
        self.atomic_tag().load(Relaxed)
    }

    #[inline]
    fn set_tag(self, tag: u32) {
        self.atomic_tag().store(tag, Relaxed);
    }

    #[inline]
    pub fn is_large(self) -> bool {
        self.tag() & LARGE != 0
    }

    #[inline]
    pub fn is_free(self) -> bool {
        self.tag() & FREE != 0
    }

    /// From the tag to the block's end.
    #[inline]
    pub fn size(self) -> usize {
        match self.tag() {
            tag if tag & LARGE != 0 => (tag >> 3) as usize * PAGE_BYTES - TAG_BYTES,
            tag => (tag & SIZE_MASK) as usize,
        }
    }

    /// Not for a large block.
    #[inline]
    pub fn chunk(self) -> Chunk {
        let offset = self.0.addr().get() % PAGE_BYTES + (self.tag() >> PAGE_SHIFT) as usize * PAGE_BYTES;
        // SAFETY: `mark` has recorded how many pages back the chunk starts.
        Chunk(unsafe { self.0.sub(offset) })
    }

    #[inline]
    pub fn at(self, offset: usize) -> Self {
        // SAFETY: callers stay within the block, or go to the tag just after it.
        Self(unsafe { self.0.add(offset) })
    }

    /// After the last block comes the end tag, which reads as a used block of size 0.
    #[inline]
    pub fn next(self) -> Self {
        self.at((self.tag() & SIZE_MASK) as usize)
    }

    #[inline]
    pub fn previous_if_free(self) -> Option<Self> {
        // SAFETY: a free block ends with its size.
        (self.tag() & PREVIOUS_FREE != 0)
            .then(|| unsafe { Self(self.0.sub(self.0.sub(4).cast::<u32>().read() as usize)) })
    }

    /// Makes the next `size` bytes one block. The block before it must be in use.
    #[inline]
    pub fn mark(self, chunk: Chunk, size: usize, is_free: bool) {
        let page = (self.0.addr().get() - chunk.0.addr().get()) / PAGE_BYTES;
        self.set_tag((page as u32) << PAGE_SHIFT | size as u32 | u32::from(is_free));
        if is_free {
            // SAFETY: these are the block's last four bytes.
            unsafe { self.0.add(size - 4).cast().write(size as u32) };
        }
    }

    #[inline]
    pub fn set_previous_free(self, is_free: bool) {
        self.set_tag(self.tag() & !PREVIOUS_FREE | if is_free { PREVIOUS_FREE } else { 0 });
    }

    /// Of a free block that is listed: the next and the previous one in its list.
    #[inline]
    pub fn links(self) -> [Option<Self>; 2] {
        // SAFETY: `set_link` has written both.
        unsafe { self.0.add(TAG_BYTES).cast::<[Option<NonNull<u8>>; 2]>().read() }.map(|link| link.map(Self))
    }

    #[inline]
    pub fn set_link(self, which: usize, to: Option<Self>) {
        // SAFETY: a free block has aligned room for two pointers after its tag.
        unsafe { self.0.add(TAG_BYTES + 8 * (which & 1)).cast().write(to.map(|block| block.0)) };
    }
}
