//! The misses of many callers in flight together, each of which is done when its own reads are.
//!
//! The reads go to buffers of their own, and a page takes a frame only once its bytes are in. So
//! the thread holds no frozen frame between two calls, and may do anything there, such as run a
//! `Get` that closes a file. What cannot be read in this way is handed back, for a fetch that waits.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;

use super::allocate::Claim;
use super::extent::{Extent, Fetched, Piece};
use super::load::Loading;
use super::nowait::{Miss, Misses};
use super::{Access, Cache, CachedFile, Found};
use crate::io::{Buffer, EndedRead, QUEUE_DEPTH, QueuedRead, ReadQueue};
use crate::page::{PAGE_BYTES, PAGE_SIZE};
use crate::slab::Slab;

/// The most ranges and pages of one caller. Larger requests are not worth copying.
const MOST_RANGES: usize = 8;
const MOST_PAGES: u64 = 32;
/// The buffers in flight take no more than this many pages.
const BUFFER_PAGES: u64 = 512;

/// What a caller has been fetched, or else its misses, which need [`Cache::fetch_or_pass`].
pub(crate) type Outcome = Result<Fetched, Misses>;

struct Caller<T> {
    token: T,
    misses: Misses,
    fetched: Fetched,
    awaited: usize,
    has_failed: bool,
}

struct Read {
    file: Arc<CachedFile>,
    extent: Extent,
    /// Its bytes go to its caller, and not into the cache.
    is_record: bool,
    caller: usize,
    /// Later callers that lack the same pages.
    sharers: Vec<usize>,
}

pub(crate) struct InFlight<'a, T> {
    cache: &'a Cache,
    queue: Box<dyn ReadQueue + 'a>,
    callers: Slab<Caller<T>>,
    reads: Slab<Read>,
    buffer_pages: u64,
    unsent: Vec<QueuedRead>,
    ended: Vec<EndedRead>,
    done: VecDeque<(T, Outcome)>,
}

impl<'a, T> InFlight<'a, T> {
    /// `None` if this thread cannot have a queue of reads.
    pub fn new(cache: &'a Cache) -> Option<Self> {
        Some(Self {
            cache,
            queue: cache.disk.read_queue()?,
            callers: Slab::default(),
            reads: Slab::default(),
            buffer_pages: 0,
            unsent: Vec::new(),
            ended: Vec::new(),
            done: VecDeque::new(),
        })
    }

    /// Whether any caller has a read to wait for.
    pub fn is_busy(&self) -> bool {
        self.reads.len() > 0
    }

    pub fn has_room(&self) -> bool {
        self.reads.len() + MOST_RANGES <= QUEUE_DEPTH
            && self.callers.len() + self.done.len() < 2 * QUEUE_DEPTH
            && self.buffer_pages + MOST_PAGES <= BUFFER_PAGES
    }

    /// How many reads the devices have been given, and how many wait for the next exchange.
    pub fn sent_and_unsent(&self) -> (usize, usize) {
        (self.reads.len() - self.unsent.len(), self.unsent.len())
    }

    pub fn waker(&mut self) -> Option<Waker> {
        self.queue.waker()
    }

    /// Takes misses that have been through [`Cache::prepare`].
    pub fn add(&mut self, token: T, misses: Misses) {
        let pages: u64 = misses.0.iter().map(|miss| miss.with_ahead().count() as u64).sum();
        if !self.has_room() || misses.len() > MOST_RANGES || pages > MOST_PAGES {
            return self.done.push_back((token, Err(misses)));
        }
        let caller = self.callers.next_key();
        let (mut awaited, mut has_failed) = (0, false);
        for miss in &misses.0 {
            match self.plan(miss, caller) {
                Some(reads) => awaited += reads,
                None => has_failed = true,
            }
        }
        let fetched = Fetched::default();
        self.callers.insert(Caller { token, misses, fetched, awaited, has_failed });
        self.finish_if_served(caller);
    }

    /// Sends the reads that were added, and sees to those that have ended.
    pub fn exchange(&mut self, wait: bool) {
        let mut ended = std::mem::take(&mut self.ended);
        self.queue.exchange(&mut self.unsent, &mut ended, wait);
        ended.drain(..).for_each(|read| self.end(read));
        self.ended = ended;
    }

    pub fn next_done(&mut self) -> Option<(T, Outcome)> {
        self.done.pop_front()
    }

    /// Says how many reads the miss has to wait for, or `None` if it needs a fetch that waits.
    fn plan(&mut self, miss: &Miss, caller: usize) -> Option<usize> {
        let file = &miss.file;
        if let Some(extent) = miss.record.clone().and_then(|bytes| Extent::of(file, bytes)) {
            self.start(file, extent, true, caller);
            return Some(1);
        }
        let mut missing: Option<Range<u64>> = None;
        for page in miss.with_ahead().filter(|&page| page < file.pages()) {
            match self.cache.find(file, page, 0) {
                Found::Page(..) => {}
                Found::Frozen(..) => return None,
                Found::Nothing => missing = Some(missing.map_or(page, |it| it.start)..page + 1),
            }
        }
        let Some(pages) = missing else { return Some(0) };
        let covers = |read: &&mut Read| {
            let has = read.extent.pages();
            !read.is_record
                && read.file.id == file.id
                && has.start <= pages.start
                && pages.end <= has.end
        };
        if let Some(read) = self.reads.iter_mut().find(covers) {
            read.sharers.push(caller);
            return Some(1);
        }
        let end = file.stored().min(pages.end * PAGE_BYTES);
        (end > (pages.end - 1) * PAGE_BYTES).then_some(())?;
        self.start(file, Extent::of(file, pages.start * PAGE_BYTES..end)?, false, caller);
        Some(1)
    }

    fn start(&mut self, file: &Arc<CachedFile>, extent: Extent, is_record: bool, caller: usize) {
        let part = extent.part(file);
        part.device.reads.add(extent.len);
        self.buffer_pages += extent.pages().count() as u64;
        let (offset, buffer) = (extent.offset, Buffer::zeroed(extent.len));
        let read = Read { file: file.clone(), extent, is_record, caller, sharers: Vec::new() };
        let tag = self.reads.insert(read);
        self.unsent.push(QueuedRead { tag, file: part.handle.file.clone(), offset, buffer });
    }

    fn end(&mut self, EndedRead { tag, buffer, result }: EndedRead) {
        let Read { file, extent, is_record, caller, sharers } = self.reads.remove(tag);
        self.buffer_pages -= extent.pages().count() as u64;
        let Caller { misses, fetched, .. } = self.callers.get_mut(caller);
        let mut is_served = extent.is_whole(&result);
        if is_served && is_record {
            self.cache.count_passed(&extent);
            fetched.push(Piece { file, extent, buffer });
        } else if is_served {
            let install = || self.cache.install(&file, &extent, &buffer[extent.in_buffer()]);
            is_served = self.cache.topology.on_behalf_of(misses.node(), install);
        }
        for key in sharers.into_iter().chain([caller]) {
            let caller = self.callers.get_mut(key);
            caller.awaited -= 1;
            caller.has_failed |= !is_served;
            self.finish_if_served(key);
        }
    }

    fn finish_if_served(&mut self, key: usize) {
        if self.callers.get_mut(key).awaited == 0 {
            let Caller { token, misses, fetched, has_failed, .. } = self.callers.remove(key);
            self.done.push_back((token, if has_failed { Err(misses) } else { Ok(fetched) }));
        }
    }
}

impl Cache {
    /// Copies pages that have been read into frames, and says whether all are cached now.
    fn install(&self, file: &Arc<CachedFile>, extent: &Extent, bytes: &[u8]) -> bool {
        extent.pages().zip(bytes.chunks(PAGE_SIZE)).all(|(page, bytes)| {
            let mut held = match self.claim_to_load(file, page, Access::Random, false) {
                Claim::Won(held) => held,
                Claim::Lost => return matches!(self.find(file, page, 0), Found::Page(..)),
                Claim::NoFrame => return false,
            };
            // Read after the page was inserted: a truncation either shows here or finds the page.
            let valid = file.stored().saturating_sub(page * PAGE_BYTES).min(bytes.len() as u64);
            let (front, rest) = held.frame.bytes_mut().split_at_mut(valid as usize);
            front.copy_from_slice(&bytes[..valid as usize]);
            rest.fill(0);
            let outcome = Ok(extent.is_unchanged(file) && !self.has_lost(held.entry));
            matches!(self.settle(Loading { file, held, outcome }), Ok(Some(_)))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::io::sim::SimDisk;
    use crate::io::{Handle, Open};
    use crate::numa::tests::running_on_the_second_node;
    use crate::options::FsOptions;
    use crate::volume::{DeviceKey, Devices, Part, Store};

    #[test]
    fn a_page_is_placed_on_the_node_of_the_thread_that_missed_it() {
        let (disk, path) = (SimDisk::new(1), Path::new("/file"));
        disk.write_file(path, b"bytes");
        let handle = Handle::open(&disk, path, Open::READ).unwrap().into();
        let device = Devices::default().get(DeviceKey::FileSystem(0), path);
        let store = Store::plain(Part { handle, device }, Open::READ);
        let file = Arc::new(CachedFile::new(1, store, Default::default()).unwrap());
        let options = FsOptions::new().cache_pages(1024);
        let cache = Cache::new(Arc::new(disk), running_on_the_second_node(), &options).unwrap();

        let read = || cache.without_waiting(|| cache.read(&file, &mut [0], 0, Access::Random));
        let mut in_flight = InFlight::new(&cache).unwrap();
        in_flight.add((), cache.topology.on_behalf_of(0, read).1);
        in_flight.exchange(true);
        assert_eq!([cache.dram[0].used(), cache.dram[1].used()], [1, 0]);
        cache.retire(&file);
    }
}
