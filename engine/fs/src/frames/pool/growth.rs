//! Growing as frames are needed, and shrinking on request. The kernel supplies the memory with no
//! lock held, to several threads at once on a large machine, and the frames enter service in order.
//!
//! A virtual machine that hands its free pages back to the host can take 30 ms to fault in one huge
//! page. A flush that waits for that stalls every writer, for pages that nobody may ever read. So
//! after slow growth, written and streamed pages recycle frames for a while. Other reads always grow
//! the cache.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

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

/// A huge page. Threads that race to fault one in each get a copy for a while, and the memory
/// cgroup is charged for them all. So each has one grower, and nobody else touches it before.
const HUGE_PAGE_FRAMES: u32 = 512;

pub(super) fn most_growers(cores: usize) -> u32 {
    (cores / 4).clamp(1, 16) as u32
}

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
        let mut shape = self.shape.lock();
        self.limit.store(frames, Relaxed);
        // What the kernel is supplying beyond the limit comes into service first, and then goes.
        while *shape > frames.max(self.grown()) {
            self.has_grown.wait(&mut shape);
        }
        *shape = frames.min(*shape);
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

    /// Brings more frames into service, unless another thread does so meanwhile. Says whether the
    /// pool grew.
    pub(super) fn grow(&self) -> bool {
        let seen = self.grown();
        if seen >= self.limit() {
            return false;
        }
        let mut claimed = self.shape.lock();
        let frames = loop {
            if self.grown() != seen {
                return true;
            }
            match self.next_step(seen, *claimed) {
                Some(frames) => break frames,
                None if *claimed == seen => return false,
                None => self.has_grown.wait(&mut claimed),
            }
        };
        *claimed = frames.end;
        MutexGuard::unlocked(&mut claimed, || {
            let began = Instant::now();
            self.arena.populate(frames.clone());
            self.pace.note(began.elapsed());
        });
        while self.grown() != frames.start {
            self.has_grown.wait(&mut claimed);
        }
        self.for_each_member(frames.clone(), |set, members, at| self.set_free(set, members, at));
        // Release: see `grown`.
        self.grown.store(frames.end, Release);
        self.has_grown.notify_all();
        true
    }

    /// The frames that one more thread may have supplied, while others wait for `grown..claimed`.
    /// A small pool grows a set at a time, so that it takes no more memory than it needs.
    fn next_step(&self, grown: u32, claimed: u32) -> Option<Range<u32>> {
        let is_shared = self.most_growers > 1 && grown >= UNPACED_FRAMES;
        let may_join = is_shared
            && claimed.is_multiple_of(HUGE_PAGE_FRAMES)
            && (claimed - grown).div_ceil(HUGE_PAGE_FRAMES) < self.most_growers;
        let step = if is_shared { HUGE_PAGE_FRAMES } else { self.set_frames };
        let end = (claimed + 1).next_multiple_of(step).min(self.limit());
        (claimed < end && (claimed == grown || may_join)).then_some(claimed..end)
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

    fn pool_on(cores: usize) -> Pool<()> {
        let pool = Pool::in_dram(12_000, None, crate::Policy::S3Fifo).unwrap();
        pool.commit(12_000).unwrap();
        pool.set_limit(12_000, |_| ());
        Pool { most_growers: most_growers(cores), ..pool }
    }

    #[test]
    fn on_a_large_machine_threads_fault_in_different_huge_pages_at_once() {
        let (small, large) = (pool_on(2), pool_on(16));
        assert_eq!(small.next_step(8192, 8192), Some(8192..8448));
        assert_eq!(small.next_step(8192, 8704), None);
        assert_eq!(large.next_step(0, 512), None, "a small pool takes only what it needs");
        assert_eq!(large.next_step(8192, 8704), Some(8704..9216));
        assert_eq!(large.next_step(8192, 8192 + 4 * 512), None);
        assert_eq!(large.next_step(11_264, 11_776), Some(11_776..12_000));
    }

    #[test]
    fn growers_that_race_with_shrinking_lose_no_frame() {
        let pool = pool_on(64);
        std::thread::scope(|scope| {
            let resizer = scope.spawn(|| {
                for limit in [9000, 12_000, 8200, 11_000].repeat(10) {
                    pool.set_limit(limit, |_| ());
                    assert!(pool.grown() <= limit);
                    while pool.grow() {}
                }
            });
            let resizer = std::sync::Arc::new(resizer);
            for resizer in vec![resizer; 4] {
                let pool = &pool;
                scope.spawn(move || {
                    while !resizer.is_finished() {
                        pool.grow();
                        std::thread::yield_now();
                    }
                });
            }
        });
        assert_eq!((pool.grown(), pool.free.load(Relaxed)), (11_000, 11_000));
    }

    #[test]
    fn only_slow_growth_pauses() {
        let pace = Pace::default();
        pace.note(SLOW);
        assert!(!pace.is_paused());
        pace.note(Duration::MAX);
        assert!(pace.is_paused());
    }
}
