//! Heirs: pages of a compaction's output that replace hot input.
//!
//! Until the compaction ends, its input serves the reads, so the hot set wants twice its room. An
//! heir is kept as it is written if idle pages can make way for it. The others are only noted, and
//! are loaded in one go into the room that the input leaves.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use super::allocate::Held;
use super::{Cache, CachedFile};
use crate::signal::Signal;

/// Small enough that a reader who wants one of them is not kept waiting.
const BATCH_PAGES: usize = 512;

#[derive(Default)]
pub(crate) struct Heirs {
    /// Files with noted heirs that have begun to be read.
    due: Mutex<Vec<Arc<CachedFile>>>,
    /// Raised when one becomes due, and when frames are freed.
    pub work: Arc<Signal>,
}

impl Cache {
    /// Called for each append that is hot.
    pub(super) fn note_heir(&self, file: &CachedFile, held: &Held<'_>) {
        let (page, mut pages) = (held.page(), file.heirs.lock());
        if pages.last() != Some(&page) && (pages.len() as u64) < self.capacity() {
            pages.push(page);
            file.has_heirs.store(true, SeqCst);
            drop(pages);
            self.pool_of(held.entry).0.protect_if_spare(&held.frame);
        }
    }

    /// Called when a reader misses, which shows that the file has replaced its input.
    pub(super) fn call_heirs(&self, file: &Arc<CachedFile>) {
        if file.has_heirs.load(SeqCst) && file.has_heirs.swap(false, SeqCst) {
            self.heirs.due.lock().push(file.clone());
            self.heirs.work.raise();
        }
    }

    /// Loads one batch, if there is room for it. Says whether there may be more to do at once.
    pub fn load_heirs(&self) -> bool {
        let Some(file) = self.heirs.due.lock().last().cloned().filter(|_| self.has_room()) else {
            return false;
        };
        let mut pages = file.heirs.lock();
        let rest = pages.len().saturating_sub(BATCH_PAGES);
        let batch = pages.split_off(rest);
        drop(pages);
        // Whoever needs the page will hear why it does not load.
        let _ = self.reload(&file, &batch, true);
        if rest == 0 {
            self.forget_heirs(&file);
        }
        true
    }

    pub(super) fn forget_heirs(&self, file: &CachedFile) {
        self.heirs.due.lock().retain(|other| other.id != file.id);
        *file.heirs.lock() = Vec::new();
    }

    /// Readers will have loaded what is still hot of the heirs that found no room.
    pub fn give_up_on_heirs(&self) {
        let due = self.heirs.due.lock().clone();
        due.iter().filter(|_| !self.has_room()).for_each(|file| self.forget_heirs(file));
    }
}
