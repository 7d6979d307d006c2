//! Growing a set at a time, as frames are needed, and shrinking on request.
//!
//! A virtual machine that hands its free pages back to the host can take 30 ms to fault in one huge
//! page. A flush that waits for that stalls every writer, for pages that nobody may ever read. So
//! after slow growth, written and streamed pages recycle frames for a while. Other reads always grow
//! the cache.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{CHOICES, FrameRef, Members, Pool, Queue, Reach, Tenancy};
use crate::hash::mix_all;

/// Up to 32 MiB, the pool grows whatever that costs.
const UNPACED_FRAMES: u32 = 8192;
/// Whoever finds no free frame grows the pool, so recycling keeps ahead of racing threads.
const KEPT_FREE: u32 = 8;
/// Zeroing a huge page takes a fifth of this.
const SLOW: Duration = Duration::from_millis(1);
/// Writers spend one part in this many of their time on slow growth.
const PATIENCE: u32 = 30;

#[derive(Default)]
pub(super) struct Pace(Mutex<Option<Instant>>);

impl Pace {
    pub fn note(&self, took: Duration) {
        if took > SLOW {
            *self.0.lock() = Some(Instant::now() + took.min(200 * SLOW) * PATIENCE);
        }
    }

    pub fn is_paused(&self) -> bool {
        self.0.lock().is_some_and(|until| Instant::now() < until)
    }
}

impl<F> Pool<F> {
    /// Whether the pool could grow, but had better not just now.
    fn is_pacing(&self) -> bool {
        (UNPACED_FRAMES..self.limit()).contains(&self.grown()) && self.pace.is_paused()
    }

    /// Frees a frame for such a page if the pool would otherwise grow, and growing is slow just now.
    pub fn pace_growth(&self, hash: u64, tenancy: &impl Tenancy<F>) {
        if self.free.load(Relaxed) > KEPT_FREE || !self.is_pacing() {
            return;
        }
        let recycle = |step: u64| {
            let (set, _) = self.home(mix_all([hash, step]))?;
            let mut members = self.set(set).members.lock();
            self.evict_from(set, &mut members, Reach::Unread, tenancy).ok()
        };
        if let Some(frame) = (0..u64::from(4 * CHOICES)).find_map(recycle) {
            self.release(frame);
        }
    }

    /// Allows a limit of so many frames.
    pub fn commit(&self, frames: u64) -> std::io::Result<()> {
        self.arena.commit(frames)
    }

    /// Sets how far the pool may grow. If it is larger already, `vacate` must free each frame that
    /// it is given. One thread at a time.
    pub fn set_limit(&self, frames: u32, mut vacate: impl FnMut(FrameRef<'_>)) {
        let frames = frames.min(self.arena.committed());
        let shape = self.shape.lock();
        self.limit.store(frames, Relaxed);
        let surplus = frames..self.grown.fetch_min(frames, Relaxed);
        self.for_each_member(surplus.clone(), |set, members, at| {
            if members.queues.queue_of(at) == Queue::Free {
                self.count_taken(set, members);
            }
            members.queues.move_to(at, Queue::Retired);
        });
        drop(shape);
        for at in surplus.clone().map(|index| self.at(index)) {
            while !at.state().is_free() {
                vacate(at);
            }
        }
        let _shape = self.shape.lock();
        if !surplus.is_empty() && self.grown() <= surplus.start {
            // SAFETY: these frames and all later ones are free and retired, and only `grow`, which
            // needs `shape`, brings them back.
            unsafe { self.arena.release(surplus) };
        }
    }

    /// Brings the next set, or what the limit leaves of it, into service, unless another thread
    /// has just done so. Says whether the pool grew.
    pub(super) fn grow(&self) -> bool {
        let start = self.grown();
        if start >= self.limit() {
            return false;
        }
        let _shape = self.shape.lock();
        if self.grown() != start {
            return true;
        }
        let end = (start + 1).next_multiple_of(self.set_frames).min(self.limit()).max(start);
        // Before anybody can touch them: threads that race to fault in one huge page each get a
        // copy for a while, and the memory cgroup is charged for them all.
        let began = Instant::now();
        self.arena.populate(start..end);
        self.pace.note(began.elapsed());
        self.for_each_member(start..end, |set, members, at| self.set_free(set, members, at));
        // Release: see `grown`.
        self.grown.store(end, Release);
        end > start
    }

    fn for_each_member(
        &self,
        frames: Range<u32>,
        mut visit: impl FnMut(u32, &mut Members<F>, u16),
    ) {
        for (set, at) in frames.map(|index| self.place(index)) {
            visit(set, &mut self.set(set).members.lock(), at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_slow_growth_pauses() {
        let pace = Pace::default();
        pace.note(SLOW);
        assert!(!pace.is_paused());
        pace.note(Duration::MAX);
        assert!(pace.is_paused());
    }
}
