//! The state word of a frame: its reference count and what may be done to it.
//!
//! | bits | the frame is |
//! |---|---|
//! | none | free |
//! | `LIVE` | clean; readers pin it by raising the count |
//! | `LIVE`, `DIRTY` | newer than the device |
//! | `LIVE`, `WRITING` | being written back; readable, but not writable |
//! | `LIVE`, `BUSY` | frozen: one thread is loading, changing or evicting it |
//!
//! Invariants: no pin is granted while `BUSY` is set, and its holder touches the bytes only once
//! the count is zero. Whoever clears `WAITERS` wakes them all.
//!
//! Taking a pin or the lock is an acquire and dropping one a release, as for a reader-writer lock,
//! which orders every access to the frame's bytes and identity.

use crate::sync::AtomicU32;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};

const PINS: u32 = (1 << 24) - 1;
const LIVE: u32 = 1 << 24;
const BUSY: u32 = 1 << 25;
const DIRTY: u32 = 1 << 26;
const WRITING: u32 = 1 << 27;
const WAITERS: u32 = 1 << 28;

/// A value that the state word once had.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seen(u32);

impl Seen {
    pub fn is_free(self) -> bool {
        self.0 & LIVE == 0
    }

    pub fn is_busy(self) -> bool {
        self.0 & BUSY != 0
    }

    pub fn is_dirty(self) -> bool {
        self.0 & DIRTY != 0
    }

    pub fn is_writing(self) -> bool {
        self.0 & WRITING != 0
    }

    /// Whether the device has what the frame has.
    pub fn is_clean(self) -> bool {
        self.0 & (DIRTY | WRITING) == 0
    }

    pub fn is_evictable(self) -> bool {
        self.0 & !WAITERS == LIVE
    }
}

pub(crate) enum WritebackStart {
    Started,
    /// Clean, or somebody else is writing it back.
    Unneeded,
    /// A writer is waiting for the caller's pin to go.
    Busy,
}

#[derive(Default)]
#[repr(transparent)]
pub(super) struct State(AtomicU32);

impl State {
    #[inline]
    pub fn peek(&self) -> Seen {
        Seen(self.0.load(Acquire))
    }

    #[inline]
    fn update(&self, change: impl FnMut(u32) -> Option<u32>) -> Result<u32, u32> {
        self.0.fetch_update(AcqRel, Acquire, change)
    }

    #[inline]
    pub fn try_pin(&self) -> Result<(), Seen> {
        self.update(|now| (now & (LIVE | BUSY) == LIVE).then_some(now + 1)).map(drop).map_err(Seen)
    }

    #[inline]
    pub fn unpin(&self) {
        let before = self.0.fetch_sub(1, Release);
        if before & (WAITERS | PINS) == WAITERS | 1 {
            self.clear(0);
        }
    }

    /// Freezes a clean frame that nobody is using.
    pub fn try_freeze(&self) -> bool {
        self.update(|now| Seen(now).is_evictable().then_some(now | BUSY)).is_ok()
    }

    /// Freezes a free frame, which the caller has taken from its set.
    pub fn occupy(&self) {
        self.0.fetch_or(LIVE | BUSY, Acquire);
    }

    /// Trades the caller's pin for the lock, and waits for the other pins to go.
    /// If another thread has the lock or is writing the frame back, the pin is kept.
    pub fn try_upgrade(&self) -> bool {
        if self.update(|now| (now & (BUSY | WRITING) == 0).then(|| (now - 1) | BUSY)).is_err() {
            return false;
        }
        loop {
            match self.peek() {
                now if now.0 & PINS == 0 => return true,
                now => self.wait(now),
            }
        }
    }

    /// With the lock held. Says whether the frame was clean.
    pub fn set_dirty(&self) -> bool {
        // Relaxed: unlocking publishes it.
        !self.peek().is_dirty() && self.0.fetch_or(DIRTY, Relaxed) & DIRTY == 0
    }

    pub fn unlock(&self) {
        self.clear(BUSY);
    }

    /// With the lock held: makes the frame free.
    pub fn vacate(&self) {
        self.clear(LIVE | BUSY | DIRTY);
    }

    /// With a pin held, which the caller keeps until after `end_writeback`.
    pub fn start_writeback(&self) -> WritebackStart {
        let start =
            |now| (now & (BUSY | DIRTY | WRITING) == DIRTY).then_some(now ^ (DIRTY | WRITING));
        match self.update(start) {
            Ok(_) => WritebackStart::Started,
            Err(now) if now & BUSY != 0 => WritebackStart::Busy,
            Err(_) => WritebackStart::Unneeded,
        }
    }

    pub fn end_writeback(&self) {
        self.clear(WRITING);
    }

    /// Ends a write-back that has not been made, and leaves the frame dirty.
    pub fn cancel_writeback(&self) {
        // Relaxed: clearing `WRITING` publishes it.
        self.0.fetch_or(DIRTY, Relaxed);
        self.clear(WRITING);
    }

    /// Makes waiters look again, because the frame now stands for another page.
    pub fn wake(&self) {
        if self.peek().0 & WAITERS != 0 {
            self.clear(0);
        }
    }

    fn clear(&self, bits: u32) {
        if self.0.fetch_and(!(bits | WAITERS), Release) & WAITERS != 0 {
            parking::wake_all(&self.0);
        }
    }

    /// Sleeps until the state is no longer `seen`, which must be pinned, busy or being written:
    /// a state that somebody will end. May return early.
    pub fn wait(&self, seen: Seen) {
        // Relaxed: the caller looks again, with an acquire, whatever happens here.
        if self.0.compare_exchange(seen.0, seen.0 | WAITERS, Relaxed, Relaxed).is_ok() {
            parking::wait(&self.0, seen.0 | WAITERS);
        }
    }
}

#[cfg(not(all(test, loom)))]
mod parking {
    use rustix::thread::futex::{self, Flags};

    use super::AtomicU32;

    pub fn wait(word: &AtomicU32, expected: u32) {
        // Every failure means "look again".
        let _ = futex::wait(word, Flags::PRIVATE, expected, None);
    }

    pub fn wake_all(word: &AtomicU32) {
        let _ = futex::wake(word, Flags::PRIVATE, i32::MAX as u32);
    }
}

#[cfg(all(test, loom))]
mod parking {
    use super::AtomicU32;

    pub fn wait(_word: &AtomicU32, _expected: u32) {
        loom::thread::yield_now();
    }

    pub fn wake_all(_word: &AtomicU32) {}
}

#[cfg(all(test, loom))]
mod loom_tests {
    use loom::cell::UnsafeCell;
    use loom::sync::Arc;

    use super::*;

    /// A frame that holds page 1. loom reports any access to `page` that races with another.
    struct Model {
        state: State,
        page: UnsafeCell<u32>,
    }

    impl Model {
        fn new() -> Arc<Self> {
            Arc::new(Self { state: State(AtomicU32::new(LIVE)), page: UnsafeCell::new(1) })
        }

        fn read(&self) -> Option<u32> {
            self.state.try_pin().ok()?;
            // SAFETY: the claim under test.
            let page = self.page.with(|page| unsafe { *page });
            self.state.unpin();
            Some(page)
        }

        fn refill_and_unlock(&self) {
            for step in [0, 2] {
                // SAFETY: the claim under test.
                self.page.with_mut(|page| unsafe { *page = step });
            }
            self.state.unlock();
        }
    }

    #[test]
    fn a_pin_never_overlaps_an_eviction() {
        loom::model(|| {
            let frame = Model::new();
            let readers = [frame.clone(), frame.clone()]
                .map(|frame| loom::thread::spawn(move || frame.read()));
            let evicted = frame.state.try_freeze();
            if evicted {
                frame.refill_and_unlock();
            }
            for reader in readers {
                assert_ne!(reader.join().unwrap(), Some(0));
            }
            assert_eq!(frame.read(), Some(if evicted { 2 } else { 1 }));
        });
    }

    #[test]
    fn a_writer_waits_for_the_pins() {
        loom::model(|| {
            let frame = Model::new();
            let shared = frame.clone();
            let reader = loom::thread::spawn(move || shared.read());
            frame.state.try_pin().unwrap();
            assert!(frame.state.try_upgrade());
            frame.refill_and_unlock();
            assert_ne!(reader.join().unwrap(), Some(0));
            assert!(frame.state.peek().is_evictable());
        });
    }
}
