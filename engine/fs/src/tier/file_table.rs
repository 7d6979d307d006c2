//! The file table: which file each key stands for. An entry is a key, a fingerprint and a check of
//! the two, 8 bytes each.
//!
//! A file has an entry, or is *sealed*, only while nobody writes to it and the SSD durably has it.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::{RING_OFFSET, Tier};
use crate::error::Result;
use crate::hash::mix_all;

pub(super) const ENTRY_BYTES: usize = 24;

/// What the tier knows about one file.
#[derive(Default)]
pub(crate) struct Tenant {
    /// Random, and never reused; 0 for a file that the tier does not serve.
    key: AtomicU64,
    entry: Mutex<Option<u32>>,
    sealed: AtomicBool,
    /// No page from here on has ever been tagged under this key.
    tagged_pages: AtomicU64,
    /// A page has changed since it was tagged. Its old tag may come back after a power loss, so the
    /// file may be sealed only once all tags have been made durable.
    rewritten: AtomicBool,
}

impl Tenant {
    #[inline]
    pub fn key(&self) -> u64 {
        // Relaxed: it changes only while the file has no slot.
        self.key.load(Relaxed)
    }

    pub fn is_served(&self) -> bool {
        self.key() != 0
    }

    pub fn is_sealed(&self) -> bool {
        self.sealed.load(SeqCst)
    }

    pub fn is_rewritten(&self) -> bool {
        self.rewritten.load(SeqCst)
    }

    pub(super) fn note_tagged(&self, pages: u64) {
        self.tagged_pages.fetch_max(pages, SeqCst);
    }

    /// Called with the page locked, before its bytes change.
    pub fn note_change(&self, page: u64) {
        if page < self.tagged_pages.load(SeqCst) && !self.is_rewritten() {
            self.rewritten.store(true, SeqCst);
        }
    }

    pub fn join_unless_served(&self, key: impl FnOnce() -> u64) {
        let mut entry = self.entry.lock();
        if !self.is_served() {
            *entry = None;
            self.sealed.store(false, SeqCst);
            self.tagged_pages.store(0, SeqCst);
            self.rewritten.store(false, SeqCst);
            self.key.store(key(), SeqCst);
        }
    }

    /// Leaves the entry in the table, for the next attach.
    pub fn part(&self) {
        self.key.store(0, SeqCst);
    }
}

#[derive(Default)]
pub(super) struct Entries {
    used: u32,
    free: Vec<u32>,
}

fn encode(salt: u64, key: u64, fingerprint: u64) -> Vec<u8> {
    [key, fingerprint, mix_all([salt, key, fingerprint])].map(u64::to_le_bytes).concat()
}

impl Tier {
    /// The fingerprints that `recognise` might accept.
    pub fn fingerprints(&self) -> HashSet<u64> {
        let read = |at| u64::from_le_bytes(self.table.read_array(at as usize * ENTRY_BYTES + 8));
        (0..self.recorded_used_entries()).map(read).collect()
    }

    /// Gives each file, with its fingerprint and its length in pages, the key that it had, if it
    /// has not changed. Every other entry is erased.
    pub fn recognise<'a>(&self, files: impl Iterator<Item = (&'a Tenant, u64, u64)>) -> Result<()> {
        let mut files: HashMap<_, _> =
            files.map(|(file, fingerprint, pages)| (fingerprint, (file, pages))).collect();
        let mut entries = Entries { used: self.recorded_used_entries(), free: Vec::new() };
        for at in 0..entries.used {
            let entry: [u8; ENTRY_BYTES] = self.table.read_array(at as usize * ENTRY_BYTES);
            let [key, fingerprint] =
                [0, 1].map(|word| u64::from_le_bytes(entry.as_chunks().0[word]));
            if key != 0
                && entry[..] == encode(self.salt.load(SeqCst), key, fingerprint)
                && let Some((file, pages)) = files.remove(&fingerprint)
            {
                file.join_unless_served(|| key);
                file.note_tagged(pages);
                *file.entry.lock() = Some(at);
                file.sealed.store(true, SeqCst);
            } else {
                self.erase_entry(at);
                entries.free.push(at);
            }
        }
        *self.entries.lock() = entries;
        self.persist_table()
    }

    /// With a full table the file simply starts cold.
    pub fn seal(&self, file: &Tenant, fingerprint: u64) {
        let mut entry = file.entry.lock();
        *entry = entry.or_else(|| self.free_entry());
        if let Some(at) = *entry {
            let bytes = encode(self.salt.load(SeqCst), file.key(), fingerprint);
            self.table.write(at as usize * ENTRY_BYTES, &bytes);
            file.sealed.store(true, SeqCst);
        }
    }

    /// Must succeed before the file changes: a change of times alone may not survive a power loss.
    #[inline]
    pub fn unseal(&self, file: &Tenant) -> Result<()> {
        if file.sealed.load(SeqCst)
            && let Some(at) = *file.entry.lock()
        {
            self.erase_entry(at);
            self.persist_entries(at, 1)?;
            file.sealed.store(false, SeqCst);
        }
        Ok(())
    }

    /// The file's pages have all been dropped.
    pub fn forget(&self, file: &Tenant) {
        if let Some(at) = file.entry.lock().take().filter(|_| file.is_served()) {
            // Durably, or the entry could come back after the file has been changed under a new key.
            self.erase_entry(at);
            if self.persist_entries(at, 1).is_ok() {
                self.entries.lock().free.push(at);
            }
        }
        file.part();
    }

    pub fn persist_table(&self) -> Result<()> {
        self.persist_entries(0, self.entries.lock().used)
    }

    fn persist_entries(&self, first: u32, count: u32) -> Result<()> {
        let (offset, len) = (first as usize * ENTRY_BYTES, count as usize * ENTRY_BYTES);
        match self.table.persist(offset, len) {
            // An entry that cannot be erased might come back, so the next attach must believe none.
            Err(_) if self.table.has_lost(offset, len) => self.erase_header(),
            outcome => outcome,
        }
    }

    fn erase_entry(&self, at: u32) {
        self.table.write(at as usize * ENTRY_BYTES, &[0; ENTRY_BYTES]);
    }

    fn free_entry(&self) -> Option<u32> {
        let mut entries = self.entries.lock();
        entries.free.pop().or_else(|| {
            let at = Some(entries.used).filter(|&at| at < self.geometry.entries)?;
            entries.used += 1;
            self.record_used_entries(entries.used);
            // An entry that the next attach did not look at would escape being erased.
            self.header.persist(0, RING_OFFSET).ok().map(|()| at)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::tests::hex;

    #[test]
    fn an_entry_keeps_its_bytes() {
        assert_eq!(hex(&encode(1, 2, 3)), "02000000000000000300000000000000b362e3fd504773d0");
    }
}
