//! Making a file durable, and changing its length.

use std::sync::atomic::Ordering::SeqCst;

use super::write::check_len;
use super::{Cache, CachedFile};
use crate::error::Result;
use crate::io::outlast_shortage;
use crate::page::PAGE_BYTES;
use crate::xarray::Entry;

impl Cache {
    /// Makes every write that has returned, and the length, durable.
    pub fn sync(&self, file: &CachedFile) -> Result<()> {
        let _syncing = file.syncing.lock();
        file.unsynced.store(false, SeqCst);
        let len = self.flush(file)?;
        let volatile_from = file.volatile_from.swap(u64::MAX, SeqCst);
        file.store.sync(&*self.disk, len).map_err(|error| self.fail(file, volatile_from, error))
    }

    /// Leaves the device with everything that was written, when the last writer goes. A striped
    /// file's length is in its descriptor, which may only speak of durable bytes, so that is synced.
    pub fn finish_writing(&self, file: &CachedFile) -> Result<()> {
        match (file.unsynced.load(SeqCst), file.store.is_striped()) {
            (false, _) => file.healthy(),
            (true, true) => self.sync(file),
            (true, false) => {
                let _syncing = file.syncing.lock();
                self.flush(file).map(drop)
            }
        }
    }

    /// With `syncing` held. Says how long the file was when this began.
    fn flush(&self, file: &CachedFile) -> Result<u64> {
        // Writers raise the length just after they mark the page, so every page below it is found.
        let len = file.len();
        let postponed = file.postponed.now();
        self.write_back_all(file);
        file.healthy()?;
        if let Some(shortage) = file.postponed.since(postponed) {
            return Err(self.fail(file, u64::MAX, shortage));
        }
        let _length_stands_still = file.resizing.write();
        // Pages beyond a striped file's length are never read, so its padding can stay.
        let most = if file.store.is_striped() {
            file.len().next_multiple_of(PAGE_BYTES)
        } else {
            file.len()
        };
        file.store.fit(len, most).map_err(|error| self.fail(file, u64::MAX, error))?;
        file.store.end_preallocation(most);
        Ok(len)
    }

    /// Cuts off what a crash left beyond a striped file's length, before a writer could expose it.
    pub fn begin_writing(&self, file: &CachedFile) -> Result<()> {
        let _syncing = file.syncing.lock();
        let _resizing = file.resizing.write();
        if file.store.is_striped() && !file.unsynced.load(SeqCst) {
            file.store.fit(0, file.len())?;
        }
        Ok(())
    }

    pub fn set_len(&self, file: &CachedFile, len: u64) -> Result<()> {
        check_len(file, 0, len)?;
        let _syncing = file.syncing.lock();
        let _appending = file.appending.lock();
        let _resizing = file.resizing.write();
        file.healthy()?;
        if len == file.len() {
            return Ok(());
        }
        // A cut that has begun has to wait for descriptors, so it begins only if there is one.
        if len < file.len() {
            file.store.named().check_for_descriptor()?;
        }
        self.unseal(file)?;
        file.unsynced.store(true, SeqCst);
        if file.len.swap(len, SeqCst) < len {
            return Ok(());
        }
        let (last_page, kept) = (len / PAGE_BYTES, (len % PAGE_BYTES) as usize);
        self.purge(file, len.div_ceil(PAGE_BYTES)..u64::MAX);
        if kept > 0
            && let Some(mut held) = self.lock(file, last_page).and_then(|it| self.checked(file, it))
        {
            self.drop_copy_below(&held, file);
            held.frame.bytes_mut()[kept..].fill(0);
            if let Entry::Value(slot) = held.entry {
                self.lower().write_in_place(slot, file, last_page, held.frame.bytes());
            }
        }
        file.tenant.note_change(last_page);
        file.stored_len.fetch_min(len, SeqCst);
        file.rewrites.fetch_add(1, SeqCst);
        outlast_shortage(|| file.store.truncate(len))
            .map_err(|error| self.fail(file, last_page, error))
    }
}
