//! Bringing missing pages in from the devices, many to a request and many requests to a batch.

use std::io::IoSliceMut;
use std::ops::Range;
use std::sync::Arc;

use super::allocate::{Claim, Held};
use super::tiering::Purpose;
use super::writeback::run_len;
use super::{Access, Cache, CachedFile, Found};
use crate::error::Result;
use crate::frames::{Admission, Flag};
use crate::io::{Op, Request, complete};
use crate::page::{PAGE_BYTES, PAGE_SIZE};
use crate::xarray::Entry;

/// The most pages that one thread loads at a time.
const BATCH_PAGES: u64 = 4096;

/// A claimed page on its way in.
pub(super) struct Loading<'a> {
    pub file: &'a CachedFile,
    pub held: Held<'a>,
    /// `false` if the request failed only because of a lost slot, and should be made again.
    pub outcome: Result<bool>,
}

impl Cache {
    fn batch_pages(&self) -> usize {
        (self.capacity() / 4).clamp(1, BATCH_PAGES) as usize
    }

    /// Loads what is missing of `wanted` and of `ahead` more pages. The first comes back still
    /// locked, so that even a cache of one frame makes progress; `None` if another thread has it,
    /// or if it needs another slot.
    pub(super) fn load<'a>(
        &'a self,
        file: &'a Arc<CachedFile>,
        wanted: Range<u64>,
        ahead: u64,
        access: Access,
    ) -> Result<Option<Held<'a>>> {
        let end = (wanted.end + ahead).min(file.pages()).max(wanted.start + 1);
        let mut batch = Vec::new();
        for page in (wanted.start..end).take(self.batch_pages()) {
            match self.claim_to_load(file, page, access, batch.is_empty()) {
                Claim::Won(held) => batch.push(Loading { file, held, outcome: Ok(true) }),
                Claim::Lost if batch.is_empty() => return Ok(None),
                Claim::Lost => {}
                Claim::NoFrame => break,
            }
        }
        let read_ahead = batch.iter().filter(|it| it.held.page() >= wanted.end).count();
        self.counters.read_ahead.add(read_ahead as u64);
        self.fill(&mut batch);
        // Whoever wants one of the others will meet its error when trying again.
        let mut loaded = batch.into_iter().map(|loading| self.settle(loading));
        let first = loaded.next().unwrap_or(Ok(None));
        loaded.for_each(drop);
        first
    }

    pub(super) fn claim_to_load(
        &self,
        file: &Arc<CachedFile>,
        page: u64,
        access: Access,
        may_wait: bool,
    ) -> Claim<'_> {
        if file.index.load(page).is_some() {
            return Claim::Lost;
        }
        let level = match access {
            Access::Normal | Access::Random | Access::Record => {
                self.place(file, page, Purpose::Read)
            }
            Access::Metadata => self.local_dram(),
            _ => self.place_unwanted(file, page),
        };
        let claim = self.claim(level, (file, page), Admission::Normal, may_wait);
        if let Claim::Won(held) = &claim {
            held.frame.at().frame.raise(Flag::Unread);
            held.frame.at().frame.set(Flag::Transient, access.is_single_pass());
        }
        claim
    }

    /// Makes the ranges cached, in as few batches as the cache's size allows.
    pub fn load_all<'a>(
        &'a self,
        ranges: impl Iterator<Item = (&'a Arc<CachedFile>, Range<u64>)>,
    ) -> Result<()> {
        let mut batch = Vec::new();
        let mut in_other_hands = Vec::new();
        let mut outcome = Ok(());
        let pages = ranges.flat_map(|(file, pages)| {
            (pages.start..pages.end.min(file.pages())).map(move |page| (file, page))
        });
        // More than the cache holds would only evict itself.
        for (file, page) in pages.take(self.capacity() as usize) {
            loop {
                match self.claim_to_load(file, page, Access::Random, batch.is_empty()) {
                    Claim::Won(held) => batch.push(Loading { file, held, outcome: Ok(true) }),
                    Claim::Lost => in_other_hands.push((file, page)),
                    Claim::NoFrame => {
                        outcome = outcome.and(self.load_batch(&mut batch));
                        continue;
                    }
                }
                break;
            }
            if batch.len() >= self.batch_pages() {
                outcome = outcome.and(self.load_batch(&mut batch));
            }
        }
        outcome = outcome.and(self.load_batch(&mut batch));
        for (file, page) in in_other_hands {
            while let Found::Frozen(_, at, seen) = self.find(file, page, 0) {
                at.wait(seen);
            }
        }
        outcome
    }

    /// Loads pages that were hot before a restart, for as long as DRAM has room for them.
    pub fn reload(&self, file: &Arc<CachedFile>, pages: &[u64], reused: bool) -> Result<()> {
        let admission = if reused { Admission::Hot } else { Admission::Normal };
        let mut batch = Vec::new();
        for page in pages
            .iter()
            .copied()
            .filter(|&page| page < file.pages() && file.index.load(page).is_none())
        {
            if !self.has_room() {
                break;
            }
            if let Claim::Won(held) = self.claim(self.local_dram(), (file, page), admission, false)
            {
                batch.push(Loading { file, held, outcome: Ok(true) });
            }
        }
        self.counters.reloaded.add(batch.len() as u64);
        self.load_batch(&mut batch)
    }

    fn load_batch<'a>(&'a self, batch: &mut Vec<Loading<'a>>) -> Result<()> {
        self.fill(batch);
        batch.drain(..).map(|loading| self.settle(loading).map(drop)).fold(Ok(()), Result::and)
    }

    /// Publishes a filled page, or takes a failed one out again.
    pub(super) fn settle<'a>(
        &self,
        Loading { file, held, outcome }: Loading<'a>,
    ) -> Result<Option<Held<'a>>> {
        if !matches!(outcome, Ok(true)) {
            self.discard(file, held);
            return outcome.map(|_| None);
        }
        if let Entry::Value(slot) = held.entry {
            self.lower().tier.tag(slot, &file.tenant, held.page(), held.frame.bytes());
        }
        Ok(Some(held))
    }

    /// The kernel's own access to a bad slot raises no signal, so it takes a store to find which.
    #[cold]
    fn find_lost_slots(&self, run: &mut [Loading<'_>]) -> bool {
        run.iter_mut().for_each(|loading| loading.held.frame.bytes_mut().fill(0));
        let lost = run.iter().filter(|loading| self.has_lost(loading.held.entry)).count();
        self.lower.get().inspect(|lower| lower.damaged.add(lost as u64));
        lost > 0
    }

    /// Reads the pages' bytes. A hole beyond what was ever written back needs no request.
    pub(super) fn fill(&self, batch: &mut [Loading<'_>]) {
        // Read after the pages were inserted: a truncation either shows here or finds the pages.
        // It may also grow again before the bytes arrive, which must not make old ones valid.
        let stored_before: Vec<_> = batch.iter().map(|loading| loading.file.stored()).collect();
        let mut runs = Vec::new();
        let mut requests = Vec::new();
        let mut rest = &mut *batch;
        let mut position = 0;
        while let Some(&Loading { file, .. }) = rest.first() {
            let stored_pages = stored_before[position].div_ceil(PAGE_BYTES);
            let pages = rest.iter().take_while(|it| it.file.id == file.id).map(|it| it.held.page());
            let len = run_len(file, pages.take_while(|&page| page < stored_pages));
            let run;
            (run, rest) = rest.split_at_mut(len.max(1));
            if len == 0 {
                run[0].held.frame.bytes_mut().fill(0);
            } else {
                let location = file.store.locate(run[0].held.page());
                let part = &file.store.parts[location.lane];
                part.device.reads.add(len * PAGE_SIZE);
                let buffers = run.iter_mut().map(|it| IoSliceMut::new(it.held.frame.bytes_mut()));
                requests.push(Request::new(
                    &*part.handle.file,
                    location.offset,
                    Op::Read(buffers.collect()),
                ));
                runs.push((position..position + len, part));
            }
            position += len.max(1);
        }
        complete(&*self.disk, &mut requests);
        let results: Vec<_> = requests.into_iter().map(|request| request.result).collect();
        for ((run, part), result) in runs.into_iter().zip(results) {
            let Err(cause) = result else { continue };
            if self.find_lost_slots(&mut batch[run.clone()]) {
                batch[run].iter_mut().for_each(|loading| loading.outcome = Ok(false));
                continue;
            }
            for loading in &mut batch[run] {
                let action = format!("read at offset {}", loading.held.page() * PAGE_BYTES);
                loading.outcome = Err(loading.file.store.failure(part, &action, &cause));
            }
        }
        for (loading, stored) in batch.iter_mut().zip(stored_before) {
            let page = loading.held.page();
            let valid = stored.saturating_sub(page * PAGE_BYTES).min(PAGE_BYTES);
            loading.held.frame.bytes_mut()[valid as usize..].fill(0);
            if let Err(error) = loading.file.check_stored(page) {
                loading.outcome = Err(error);
            }
        }
    }
}
