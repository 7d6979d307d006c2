//! What `Db` knows of the calls that RocksDB is about to make for it on this thread.

use std::cell::{Cell, RefCell};
use std::ptr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const MOST_AHEAD_BYTES: u64 = 256 << 10;
/// A scan is in one table of each level, and in each table of level 0.
const MOST_TABLES: usize = 48;
/// A table's averages are over about this many entries.
const REMEMBERED_ENTRIES: u64 = 2048;
/// Once they are, only one scan in this many adds to them, since all threads share them.
const SAMPLED_SCANS: u32 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    Unknown,
    /// A point read, whose pages are not worth keeping unless they are soon read again.
    Record,
    /// The same, through tables of keys. Those are wanted again by every other read.
    SeparateRecord,
    /// A forward scan of at most this many entries.
    Scan(u64),
    /// Upkeep looks at something that nobody is likely to read again.
    Survey,
}

/// What the Env is not to do on this thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Restriction {
    /// A read that may not wait opens no table. RocksDB would take a filter that is not cached for
    /// no filter, for as long as the table stays open.
    NoOpening,
    /// The OPTIONS file is not written, which with many namespaces takes a second.
    NoOptionsFile,
}

impl Restriction {
    pub fn during<T>(self, work: impl FnOnce() -> T) -> T {
        struct Lifted(Option<Restriction>);
        impl Drop for Lifted {
            fn drop(&mut self) {
                RESTRICTION.set(self.0);
            }
        }
        let _lifted = Lifted(RESTRICTION.replace(Some(self)));
        work()
    }

    pub(super) fn holds(self) -> bool {
        RESTRICTION.get() == Some(self)
    }
}

thread_local! {
    static INTENT: Cell<Intent> = const { Cell::new(Intent::Unknown) };
    static RESTRICTION: Cell<Option<Restriction>> = const { Cell::new(None) };
    static SCANS: Cell<u32> = const { Cell::new(0) };
    /// For each table that the scan is in: its address, and where the last read of it ended.
    static PLACES: RefCell<Vec<(usize, u64)>> = const { RefCell::new(Vec::new()) };
}

/// Puts back the intent that it replaced, since a scan's visitor may read too.
pub(crate) struct Declared(Intent);

impl Drop for Declared {
    fn drop(&mut self) {
        INTENT.set(self.0);
    }
}

impl Intent {
    #[must_use]
    pub fn declare(self) -> Declared {
        if let Self::Scan(_) = self {
            SCANS.set(SCANS.get().wrapping_add(1));
            let _ = PLACES.try_with(|places| places.borrow_mut().clear());
        }
        Declared(INTENT.replace(self))
    }

    pub(super) fn current() -> Self {
        INTENT.get()
    }
}

/// How much of one table scans have read, for each entry that they wanted from all tables. The
/// figures only size a read, so a racing update may be lost.
#[derive(Default)]
pub(super) struct ScanShare {
    bytes: AtomicU64,
    entries: AtomicU64,
}

impl ScanShare {
    /// Notes an iterator's read. If the scan has just arrived in this table, says how many more
    /// bytes it is likely to want, so that one request can fetch them all.
    pub fn note_read(&self, offset: u64, len: u64) -> u64 {
        let Intent::Scan(wanted) = Intent::current() else { return 0 };
        let (bytes, entries) = (self.bytes.load(Relaxed), self.entries.load(Relaxed));
        let learns = entries < REMEMBERED_ENTRIES / 2 || SCANS.get().is_multiple_of(SAMPLED_SCANS);
        if self.continues(offset, len) {
            if learns {
                self.bytes.store(bytes + len, Relaxed);
            }
            return 0;
        }
        if learns {
            let fade = u32::from(entries > REMEMBERED_ENTRIES);
            self.bytes.store(bytes >> fade, Relaxed);
            self.entries.store((entries >> fade) + wanted, Relaxed);
        }
        // A second request costs much more than a few spare pages.
        let likely = bytes.saturating_mul(wanted).checked_div(entries).unwrap_or(0);
        if likely < len / 2 { 0 } else { (likely + likely / 8 + len / 2).min(MOST_AHEAD_BYTES) }
    }

    fn continues(&self, offset: u64, len: u64) -> bool {
        let table = ptr::from_ref(self).addr();
        let outcome = PLACES.try_with(|places| {
            let mut places = places.borrow_mut();
            if let Some((_, end)) = places.iter_mut().find(|(it, _)| *it == table) {
                return std::mem::replace(end, offset + len) == offset;
            }
            if places.len() < MOST_TABLES {
                places.push((table, offset + len));
            }
            false
        });
        outcome.unwrap_or(false)
    }
}

/// Follows the scans of a blob file, which read it forwards but skip its dead values. The figures
/// only size a read, so a racing update may be lost.
#[derive(Default)]
pub(super) struct BlobStream {
    start: AtomicU64,
    end: AtomicU64,
    loaded_to: AtomicU64,
}

impl BlobStream {
    const NEAR_BYTES: u64 = 32 << 10;
    const LEAST_RUN_BYTES: u64 = 8 << 10;

    /// Notes a read, and says how many more bytes to fetch with it: half as many as it has come.
    pub fn note_read(&self, offset: u64, len: u64) -> u64 {
        let last_end = self.end.swap(offset + len, Relaxed);
        if !(last_end..last_end + Self::NEAR_BYTES).contains(&offset) {
            self.start.store(offset, Relaxed);
            self.loaded_to.store(0, Relaxed);
        }
        let run = offset.saturating_sub(self.start.load(Relaxed));
        if run < Self::LEAST_RUN_BYTES || offset + len <= self.loaded_to.load(Relaxed) {
            return 0;
        }
        let ahead = run.min(MOST_AHEAD_BYTES) / 2;
        self.loaded_to.store(offset + len + ahead, Relaxed);
        ahead
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_scan_reads_a_blob_file_in_few_requests_and_a_short_one_reads_nothing_ahead() {
        let stream = BlobStream::default();
        let requests = |from: u64, values: u64| {
            (0..values).filter(|it| stream.note_read(from + it * 2000, 1000) > 0).count()
        };
        assert_eq!((requests(1 << 30, 4), requests(0, 1000)), (0, 21));
    }

    #[test]
    fn each_table_is_read_ahead_by_its_own_share_of_a_scan() {
        let (large, small) = (ScanShare::default(), ScanShare::default());
        let scan = |entries: u64| {
            let _scan = Intent::Scan(entries).declare();
            let ahead = [large.note_read(0, 4000), small.note_read(0, 4000)];
            (1..=entries / 4).for_each(|block| assert_eq!(large.note_read(block * 4000, 4000), 0));
            ahead
        };
        assert_eq!(scan(40), [0, 0]);
        assert_eq!(scan(80), [92_000, 0]);
        assert_eq!(scan(8000), [MOST_AHEAD_BYTES, 0]);
        assert_eq!(large.note_read(0, 4000), 0);
    }
}
