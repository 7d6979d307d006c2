//! S3-FIFO's memory of the pages that left probation unused.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

/// A ring of fingerprints. It has no lock, because a page may be evicted from a set other than its
/// own; it is relaxed, because a wrong answer only misplaces one page.
pub(super) struct Ghosts {
    prints: Box<[AtomicU32]>,
    next: AtomicUsize,
}

fn fingerprint(hash: u64) -> u32 {
    hash as u32 | 1
}

impl Ghosts {
    pub fn new(len: usize) -> Self {
        Self { prints: (0..len.max(1)).map(|_| AtomicU32::new(0)).collect(), next: 0.into() }
    }

    pub fn remember(&self, hash: u64) {
        let at = self.next.fetch_add(1, Relaxed) % self.prints.len();
        self.prints[at].store(fingerprint(hash), Relaxed);
    }

    /// Says whether the page was remembered, and forgets it.
    pub fn recall(&self, hash: u64) -> bool {
        let wanted = fingerprint(hash);
        let found = self.prints.iter().find(|print| print.load(Relaxed) == wanted);
        found.inspect(|print| print.store(0, Relaxed)).is_some()
    }
}
