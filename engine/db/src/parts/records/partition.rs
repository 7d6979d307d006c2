//! A namespace's part in the record cache: its recent range deletions.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::RwLock;

use crate::base::mutation::FamilyId;

/// A record that has not been read during this many range deletions is taken for deleted.
const REMEMBERED: usize = 64;

/// Longer bounds are shortened to a range that covers theirs.
const BOUND_BYTES: usize = 256;

/// Each record notes the generation at which it was last known good, and is checked against the
/// deletions since then when it is next read. So a deletion costs the same however much is cached.
pub(crate) struct Partition {
    pub(super) id: FamilyId,
    /// Odd while a range deletion is being committed.
    generation: AtomicU64,
    recent: RwLock<Recent>,
}

#[derive(Default)]
struct Recent {
    deletions: VecDeque<Deletion>,
    /// The generation of the last deletion that is no longer listed.
    forgotten: u64,
}

struct Deletion {
    generation: u64,
    start: Box<[u8]>,
    /// Covers keys up to and including all that begin with this, if it was shortened.
    end: Box<[u8]>,
}

impl Deletion {
    fn may_cover(&self, key: &[u8]) -> bool {
        let shortened = self.end.len() == BOUND_BYTES;
        *self.start <= *key && (*key < *self.end || shortened && key.starts_with(&self.end))
    }
}

impl Partition {
    pub fn new(id: FamilyId) -> Self {
        Self { id, generation: AtomicU64::new(0), recent: RwLock::default() }
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    pub(super) fn begin_deletion(&self, start: &[u8], end: &[u8]) {
        let generation = self.generation.fetch_or(1, SeqCst) | 1;
        let shorten = |bound: &[u8]| bound[..bound.len().min(BOUND_BYTES)].into();
        let mut recent = self.recent.write();
        recent.deletions.push_back(Deletion {
            generation,
            start: shorten(start),
            end: shorten(end),
        });
        if recent.deletions.len() > REMEMBERED
            && let Some(oldest) = recent.deletions.pop_front()
        {
            recent.forgotten = oldest.generation;
        }
    }

    pub(super) fn end_deletion(&self) {
        self.generation.store(self.generation().next_multiple_of(2), SeqCst);
    }

    /// Whether `key` has outlived every deletion since `checked_at`, which then moves to `now`.
    #[cold]
    pub(super) fn revalidate(&self, key: &[u8], checked_at: &AtomicU64, now: u64) -> bool {
        // Any value that `checked_at` ever held for this record is true of it, so order is no matter.
        let since = checked_at.load(Relaxed);
        let recent = self.recent.read();
        let mut newer = recent.deletions.iter().rev().take_while(|it| it.generation > since);
        let survived = recent.forgotten <= since && !newer.any(|deletion| deletion.may_cover(key));
        if survived {
            checked_at.store(now, Relaxed);
        }
        survived
    }
}
