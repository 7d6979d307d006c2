//! Writing into the cache.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::allocate::{Claim, Held};
use super::load::Loading;
use super::tiering::Purpose;
use super::{Access, Cache, CachedFile, streams};
use crate::choices::WriteMode;
use crate::error::{Error, ErrorKind, Result};
use crate::frames::{Admission, Flag};
use crate::page::{MAX_PAGES, Overlap, PAGE_BYTES, PAGE_SIZE, pages_of};
use crate::xarray::{Entry, Mark};

/// A long write looks at the dirty limit this often.
const PAGES_BETWEEN_CHECKS: u64 = 64;

pub(super) fn check_len(file: &CachedFile, offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= MAX_PAGES * PAGE_BYTES).ok_or_else(|| {
        Error::at(ErrorKind::InvalidInput, file.store.path(), "a file can be at most 16 TiB long")
    })
}

impl Cache {
    /// Says where the bytes went.
    pub fn append(&self, file: &Arc<CachedFile>, data: &[u8], access: Access) -> Result<u64> {
        let _appending = file.appending.lock();
        if !file.is_appended_to.load(SeqCst) {
            file.is_appended_to.store(true, SeqCst);
        }
        let offset = file.len();
        self.write(file, data, offset, access).map(|()| offset)
    }

    pub fn write(
        &self,
        file: &Arc<CachedFile>,
        data: &[u8],
        offset: u64,
        access: Access,
    ) -> Result<()> {
        file.healthy()?;
        let pages = pages_of(offset..check_len(file, offset, data.len() as u64)?);
        if data.is_empty() {
            return Ok(());
        }
        let is_direct = self.write_mode == WriteMode::WriteThrough || self.is_bypassed();
        for start in pages.clone().step_by(PAGES_BETWEEN_CHECKS as usize) {
            let resizing = file.resizing.read();
            self.unseal(file)?;
            let written =
                (start..pages.end.min(start + PAGES_BETWEEN_CHECKS)).try_for_each(|page| {
                    let overlap = Overlap::of(page, offset, data.len());
                    self.write_page(
                        file,
                        page,
                        overlap.in_page.start,
                        &data[overlap.in_buffer],
                        access,
                    )
                });
            // After the pages are dirty: a sync that clears this then finds them.
            if !file.unsynced.load(SeqCst) {
                file.unsynced.store(true, SeqCst);
            }
            drop(resizing);
            written?;
            self.balance(file);
        }
        if is_direct {
            let postponed = file.postponed.now();
            self.write_through(file, pages.clone());
            file.postponed.since(postponed).map_or(Ok(()), Err)?;
        }
        if self.is_bypassed() {
            self.drop_clean(file, pages);
        }
        file.healthy()
    }

    fn write_page(
        &self,
        file: &Arc<CachedFile>,
        page: u64,
        start: usize,
        data: &[u8],
        access: Access,
    ) -> Result<()> {
        let admission = streams::emit(access, data.len());
        let is_heir = admission == Admission::Hot;
        let admission = if is_heir { Admission::Normal } else { admission };
        let mut held = loop {
            let mut held = self.hold_to_write(file, page, start..start + data.len(), admission)?;
            file.tenant.note_change(page);
            self.drop_copy_below(&held, file);
            held.frame.bytes_mut()[start..start + data.len()].copy_from_slice(data);
            if let Entry::Value(slot) = held.entry {
                self.lower().write_in_place(slot, file, page, held.frame.bytes());
            }
            if !self.has_lost(held.entry) {
                break held;
            }
            // This fails the file only if the slot held earlier writes.
            self.checked(file, held);
            file.healthy()?;
        };
        if is_heir {
            self.note_heir(file, &held);
        }
        if held.frame.set_dirty() {
            file.index.set_mark(page, Mark::Dirty);
            self.note_dirty(file);
        }
        let end = page * PAGE_BYTES + (start + data.len()) as u64;
        if end > file.len() {
            file.len.fetch_max(end, SeqCst);
            self.write_behind(file, end);
        }
        Ok(())
    }

    /// The page, locked, with its present bytes except perhaps those that will be `replaced`.
    fn hold_to_write<'a>(
        &'a self,
        file: &'a Arc<CachedFile>,
        page: u64,
        replaced: Range<usize>,
        admission: Admission,
    ) -> Result<Held<'a>> {
        loop {
            if let Some(held) = self.lock(file, page) {
                let Some(held) = self.prepare_overwrite(file, held) else {
                    file.healthy()?;
                    continue;
                };
                self.note_overwrite(file, &held, admission);
                return Ok(held);
            }
            let is_append = (page + 1) * PAGE_BYTES > file.len();
            let level = if is_append {
                self.place_unwanted(file, page)
            } else {
                self.place(file, page, Purpose::Overwrite)
            };
            let Claim::Won(mut held) = self.claim(level, (file, page), admission, true) else {
                continue;
            };
            self.note_writer(&held);
            let is_hole = || page * PAGE_BYTES >= file.stored_len.load(SeqCst);
            if replaced.len() == PAGE_SIZE || (matches!(held.entry, Entry::Frame(_)) && is_hole()) {
                held.frame.bytes_mut()[..replaced.start].fill(0);
                held.frame.bytes_mut()[replaced.end..].fill(0);
                return Ok(held);
            }
            let mut loading = [Loading { file, held, outcome: Ok(true) }];
            self.fill(&mut loading);
            let [loading] = loading;
            if let Some(held) = self.settle(loading)? {
                return Ok(held);
            }
        }
    }

    fn note_overwrite(&self, file: &CachedFile, held: &Held<'_>, admission: Admission) {
        let (frame, pool) = (held.frame.at().frame, self.pool_of(held.entry).0);
        for flag in [Flag::Unread, Flag::Transient, Flag::Offered] {
            frame.lower(flag);
        }
        if (held.page() + 1) * PAGE_BYTES <= file.len() {
            pool.touch(frame);
        } else if admission == Admission::Normal && frame.has(Flag::Cold) {
            // Filling the last page is no sign of reuse, but what fills it may be warmer.
            pool.readmit(&held.frame, admission);
        }
    }
}
