//! The flex zone: accessed slots wait here, in order, and are judged only when it overflows.
//!
//! A warm set a little larger than DRAM would otherwise chase itself round the two tiers. Each such
//! bounce widens the zone, until the overflow fits in it and nothing moves. Without bounces the
//! zone narrows again, so that pages which have become hot do get their turn.
//!
//! Readers only push. The sizes belong to the one migrating thread, hence relaxed.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam_queue::ArrayQueue;

/// Room for the accesses between two visits of the migrating thread.
const SLACK: usize = 8 << 10;
const LARGEST: u32 = 256 << 10;
/// How much hotter than usual a page must be, at most, while even the widest zone bounces.
const MOST_CAUTION: u32 = 11;

pub(crate) struct FlexZone {
    queue: ArrayQueue<u32>,
    size: AtomicU32,
    caution: AtomicU32,
    /// In the present period.
    promotions: AtomicU32,
    bounces: AtomicU32,
}

impl FlexZone {
    pub fn new(largest: u32) -> Self {
        Self {
            queue: ArrayQueue::new(largest.min(LARGEST) as usize + SLACK),
            size: 0.into(),
            caution: 0.into(),
            promotions: 0.into(),
            bounces: 0.into(),
        }
    }

    pub fn size(&self) -> u32 {
        self.size.load(Relaxed)
    }

    /// Accesses to add to the usual threshold of heat.
    pub fn caution(&self) -> u32 {
        self.caution.load(Relaxed)
    }

    fn largest(&self, wanted: u32) -> u32 {
        wanted.min((self.queue.capacity() - SLACK) as u32)
    }

    /// Says `false` if there is no room.
    pub fn watch(&self, slot: u32) -> bool {
        self.queue.push(slot).is_ok()
    }

    pub fn next_overflow(&self) -> Option<u32> {
        (self.queue.len() > self.size() as usize).then(|| self.queue.pop()).flatten()
    }

    pub fn note_promotion(&self, bounced: bool, largest: u32) {
        self.promotions.fetch_add(1, Relaxed);
        if bounced {
            self.bounces.fetch_add(1, Relaxed);
            self.size.store((self.size() + 1).min(self.largest(largest)), Relaxed);
        }
    }

    pub fn end_period(&self, largest: u32) {
        let is_bouncing = self.bounces.swap(0, Relaxed) * 8 > self.promotions.swap(0, Relaxed);
        let (size, caution) = (self.size(), self.caution());
        if is_bouncing && size >= self.largest(largest) {
            self.caution.store((caution + 2).min(MOST_CAUTION), Relaxed);
        } else if !is_bouncing {
            self.caution.store(caution.saturating_sub(1), Relaxed);
            self.size.store(size - size.div_ceil(4), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounces_widen_the_zone_and_calm_narrows_it() {
        let zone = FlexZone::new(100);
        (0..3).for_each(|_| zone.note_promotion(true, 100));
        (0..5).for_each(|slot| assert!(zone.watch(slot)));
        assert_eq!([0; 3].map(|_| zone.next_overflow()), [Some(0), Some(1), None]);
        zone.end_period(100);
        assert_eq!(zone.size(), 3);
        zone.end_period(100);
        assert_eq!((zone.size(), zone.next_overflow()), (2, Some(2)));
    }
}
