//! Guards that prove a frame's state, and so the right to its bytes.

use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use super::arena::Arena;
use super::frame::Frame;
use super::state::{Seen, WritebackStart};
use crate::page::PAGE_SIZE;

/// A frame, about which nothing is known yet.
#[derive(Clone, Copy)]
pub(crate) struct FrameRef<'a> {
    pub frame: &'a Frame,
    /// Its position in its pool.
    pub index: u32,
    bytes: NonNull<[u8; PAGE_SIZE]>,
}

impl<'a> FrameRef<'a> {
    #[inline]
    pub(super) fn new(arena: &'a Arena, index: u32) -> Self {
        Self { frame: &arena.descriptors()[index as usize], index, bytes: arena.page(index) }
    }

    #[inline]
    pub fn try_pin(self) -> Result<Pinned<'a>, Seen> {
        self.frame.state.try_pin().map(|()| Pinned(self))
    }

    pub fn try_freeze(self) -> Option<Locked<'a>> {
        self.frame.state.try_freeze().then(|| Locked(self))
    }

    /// Only the holder of the set's lock calls this, for a frame on the free queue.
    pub(super) fn occupy(self) -> Locked<'a> {
        assert!(self.state().is_free());
        self.frame.state.occupy();
        Locked(self)
    }

    pub fn state(self) -> Seen {
        self.frame.state.peek()
    }

    /// Sleeps until the frame leaves a state in which somebody is using it. May return early.
    pub fn wait(self, seen: Seen) {
        self.frame.state.wait(seen);
    }

    /// Starts fetching the bytes at `offset`, so that their miss overlaps the descriptor's.
    #[inline]
    pub fn prefetch(self, offset: usize) {
        let start = self.bytes.as_ptr().cast::<i8>().wrapping_add(offset);
        #[cfg(target_arch = "x86_64")]
        for line in 0..4 {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: a prefetch is a hint; it cannot fault and reads nothing.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(line * 64)) };
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = start;
    }
}

/// A frame that keeps its page and its bytes for as long as this lives.
pub(crate) struct Pinned<'a>(FrameRef<'a>);

impl<'a> Pinned<'a> {
    #[inline]
    pub fn at(&self) -> FrameRef<'a> {
        self.0
    }

    #[inline]
    pub fn bytes(&self) -> &[u8; PAGE_SIZE] {
        // SAFETY: bytes change only through `Locked`, which cannot exist beside a pin.
        unsafe { self.0.bytes.as_ref() }
    }

    /// Takes the frame for this thread alone, waiting only for other pins. If another thread has it
    /// or is writing it back, gives up the pin too.
    pub fn try_lock(self) -> Result<Locked<'a>, FrameRef<'a>> {
        let at = self.0;
        if !at.frame.state.try_upgrade() {
            return Err(at);
        }
        std::mem::forget(self);
        Ok(Locked(at))
    }

    /// The same, but waits for that other thread before giving `None`. The frame may hold another
    /// page by then.
    pub fn lock(self) -> Option<Locked<'a>> {
        let at = match self.try_lock() {
            Ok(locked) => return Some(locked),
            Err(at) => at,
        };
        let seen = at.state();
        if seen.is_busy() || seen.is_writing() {
            at.wait(seen);
        }
        None
    }

    /// On success the frame counts as clean, and writers wait until `end_writeback`.
    pub fn start_writeback(&self) -> WritebackStart {
        self.0.frame.state.start_writeback()
    }

    pub fn cancel_writeback(self) {
        self.0.frame.state.cancel_writeback();
    }

    pub fn end_writeback(self) {
        self.0.frame.state.end_writeback();
    }
}

impl Drop for Pinned<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.frame.state.unpin();
    }
}

/// A frozen frame, which one thread has to itself.
pub(crate) struct Locked<'a>(FrameRef<'a>);

impl<'a> Locked<'a> {
    pub fn at(&self) -> FrameRef<'a> {
        self.0
    }

    pub fn bytes(&self) -> &[u8; PAGE_SIZE] {
        // SAFETY: the frame is frozen with no pins, and this is its only guard.
        unsafe { self.0.bytes.as_ref() }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8; PAGE_SIZE] {
        // SAFETY: as above, and the guard is borrowed mutably.
        unsafe { self.0.bytes.as_mut() }
    }

    /// Says whether the frame was clean.
    pub fn set_dirty(&mut self) -> bool {
        self.0.frame.state.set_dirty()
    }

    pub(super) fn assign(&mut self, file: u64, page: u64) {
        self.0.frame.assign(file, page);
        self.0.frame.state.wake();
    }

    pub(super) fn vacate(self) {
        let frame = ManuallyDrop::new(self).0.frame;
        frame.assign(0, 0);
        frame.state.vacate();
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.0.frame.state.unlock();
    }
}
