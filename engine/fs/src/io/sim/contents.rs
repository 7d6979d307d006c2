//! The bytes of one file: those that reads see, those that are durable, and those in between.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use crate::page::{PAGE_BYTES, PAGE_SIZE};

pub(super) const SECTOR: usize = 512;
/// What persistent memory writes atomically.
pub(super) const WORD: usize = 8;
/// How many overwritten, unsynced versions of a page or a length are remembered.
const VERSIONS: usize = 4;

/// Pages are shared between states and images until they are written.
type Page = Arc<[u8; PAGE_SIZE]>;

static ZEROS: [u8; PAGE_SIZE] = [0; PAGE_SIZE];

#[derive(Clone, Default)]
struct Bytes {
    /// Holes are left out.
    pages: BTreeMap<u64, Page>,
    len: u64,
}

impl Bytes {
    fn page(&self, number: u64) -> &[u8; PAGE_SIZE] {
        self.pages.get(&number).map_or(&ZEROS, |page| page)
    }

    fn page_mut(&mut self, number: u64) -> &mut [u8; PAGE_SIZE] {
        Arc::make_mut(self.pages.entry(number).or_insert_with(|| Arc::new(ZEROS)))
    }

    fn cut(&mut self, len: u64) {
        self.len = len;
        self.pages.split_off(&len.div_ceil(PAGE_BYTES));
        if let Some(page) = self.pages.get_mut(&(len / PAGE_BYTES)) {
            Arc::make_mut(page)[(len % PAGE_BYTES) as usize..].fill(0);
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Contents {
    visible: Bytes,
    durable: Bytes,
    /// The unsynced pages, each with versions that came between the durable and the visible one.
    dirty: BTreeMap<u64, Vec<Page>>,
    /// Likewise for the length.
    lengths: Vec<u64>,
    /// Pages at the start of the file that take space even where they are holes.
    reserved: u64,
}

/// The page numbers that a range of bytes touches.
pub(super) fn pages_of(bytes: Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES) }
}

/// Splits a range of bytes into page numbers and ranges within those pages.
fn pieces(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    pages_of(bytes.clone()).map(move |number| {
        let within = |at: u64| at.saturating_sub(number * PAGE_BYTES).min(PAGE_BYTES) as usize;
        (number, within(bytes.start)..within(bytes.end))
    })
}

fn remember<T>(versions: &mut Vec<T>, version: T) {
    // The oldest ones stay, since they differ most from what reads see.
    versions.truncate(VERSIONS - 1);
    versions.push(version);
}

impl Contents {
    pub fn len(&self) -> u64 {
        self.visible.len
    }

    /// The numbers and bytes of the pages that are not holes.
    pub fn pages(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.visible.pages.iter().map(|(&number, page)| (number, &page[..]))
    }

    /// How many pages of the device the file takes.
    pub fn footprint(&self) -> u64 {
        self.visible.pages.len() as u64 + self.reserved - self.present(0..self.reserved)
    }

    /// How many of `pages` would take new space if they were written.
    pub fn unallocated(&self, pages: Range<u64>) -> u64 {
        let unreserved = pages.start.max(self.reserved)..pages.end.max(self.reserved);
        unreserved.end - unreserved.start - self.present(unreserved)
    }

    fn present(&self, pages: Range<u64>) -> u64 {
        self.visible.pages.range(pages).count() as u64
    }

    pub fn read(&self, buffer: &mut [u8], offset: u64) -> usize {
        let mut done = 0;
        for (number, within) in pieces(offset..self.len().min(offset + buffer.len() as u64)) {
            let piece = &self.visible.page(number)[within];
            buffer[done..][..piece.len()].copy_from_slice(piece);
            done += piece.len();
        }
        done
    }

    pub fn write(&mut self, mut data: &[u8], offset: u64) {
        let end = offset + data.len() as u64;
        if !data.is_empty() && end > self.len() {
            self.set_len(end);
        }
        for (number, within) in pieces(offset..end) {
            let (piece, rest) = data.split_at(within.len());
            self.soil(number);
            self.visible.page_mut(number)[within].copy_from_slice(piece);
            data = rest;
        }
    }

    /// Takes in a page as a mapping has it, and says whether that was news.
    pub fn observe(&mut self, number: u64, page: &[u8]) -> bool {
        let changed = self.visible.page(number) != page;
        if changed {
            self.soil(number);
            self.visible.page_mut(number).copy_from_slice(page);
        }
        changed
    }

    pub fn set_len(&mut self, len: u64) {
        remember(&mut self.lengths, self.visible.len);
        if len < self.len() {
            let cut = self.visible.pages.range(len / PAGE_BYTES..).map(|(&number, _)| number);
            Vec::from_iter(cut).into_iter().for_each(|number| self.soil(number));
            self.reserved = self.reserved.min(len.div_ceil(PAGE_BYTES));
            self.visible.cut(len);
        }
        self.visible.len = len;
    }

    pub fn allocate(&mut self, len: u64) {
        self.reserved = self.reserved.max(len.div_ceil(PAGE_BYTES));
        self.set_len(len.max(self.len()));
    }

    /// Notes that a page is about to change.
    fn soil(&mut self, number: u64) {
        let current = self.visible.pages.get(&number).cloned();
        self.dirty
            .entry(number)
            .and_modify(|versions| remember(versions, current.unwrap_or_else(|| Arc::new(ZEROS))))
            .or_default();
    }

    /// Makes the length and the unsynced ones of `pages` durable.
    pub fn sync(&mut self, pages: Range<u64>) {
        for (number, _) in self.dirty.extract_if(pages, |_, _| true) {
            match self.visible.pages.get(&number) {
                Some(page) => self.durable.pages.insert(number, Arc::clone(page)),
                None => self.durable.pages.remove(&number),
            };
        }
        self.lengths.clear();
        if self.len() < self.durable.len {
            self.durable.cut(self.len());
        }
        self.durable.len = self.len();
    }

    /// Makes exactly these bytes durable, as writing back their cache lines does.
    pub fn fence(&mut self, bytes: Range<u64>) {
        for (number, within) in pieces(bytes) {
            let Some(versions) = self.dirty.get_mut(&number) else { continue };
            let now = &self.visible.page(number)[within.clone()];
            self.durable.page_mut(number)[within.clone()].copy_from_slice(now);
            for version in versions {
                Arc::make_mut(version)[within.clone()].copy_from_slice(now);
            }
        }
    }

    /// Loses part of the unsynced `pages` and calls them all clean, as Linux does. Reads may go on
    /// showing the lost bytes, from the kernel's cache, until the power fails.
    pub fn fail_sync(&mut self, pages: Range<u64>, rng: &mut Rng) {
        let reads_notice = rng.bool();
        let len = self.len();
        for number in self.tear(pages, SECTOR, rng) {
            if reads_notice && number * PAGE_BYTES < len {
                *self.visible.page_mut(number) = *self.durable.page(number);
            }
        }
        self.visible.cut(len);
    }

    /// Keeps any version of each unsynced `piece` of bytes, and any of the unsynced lengths.
    pub fn lose_power(&mut self, piece: usize, rng: &mut Rng) {
        self.tear(0..u64::MAX, piece, rng);
        let len = match rng.u8(..3) {
            0 => self.len(),
            1 => self.durable.len,
            _ => rng.choice(&self.lengths).copied().unwrap_or(self.durable.len),
        };
        self.durable.cut(len);
        self.lengths.clear();
        self.reserved = self.reserved.min(len.div_ceil(PAGE_BYTES));
        self.visible = self.durable.clone();
    }

    /// Writes random parts of the unsynced `pages` to the medium, and returns their numbers.
    fn tear(&mut self, pages: Range<u64>, piece: usize, rng: &mut Rng) -> Vec<u64> {
        // With even odds for every piece, no record of any length would ever come through whole.
        let odds = [0.0, 0.1, 0.5, 0.9, 0.99, 0.999, 1.0];
        let survival = odds[rng.usize(..odds.len())];
        let torn = Vec::from_iter(self.dirty.extract_if(pages, |_, _| true));
        for (number, versions) in &torn {
            let (newest, durable) = (self.visible.page(*number), self.durable.page_mut(*number));
            for start in (0..PAGE_SIZE).step_by(piece) {
                let source = match rng.f64() < survival {
                    true => Some(newest),
                    false => versions.get(rng.usize(..=versions.len() * 2)).map(|page| &**page),
                };
                if let Some(source) = source {
                    durable[start..][..piece].copy_from_slice(&source[start..][..piece]);
                }
            }
        }
        torn.into_iter().map(|(number, _)| number).collect()
    }
}
