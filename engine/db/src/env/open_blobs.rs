//! The blob files that RocksDB has open for reading, so that a scan can fetch from many at once.

use std::ops::Range;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::RwLock;
use tierkv_fs::{File, Fs};

#[derive(Default)]
pub(crate) struct OpenBlobs(RwLock<HashMap<u64, Weak<File>>>);

impl OpenBlobs {
    pub(super) fn insert(&self, number: u64, file: &Arc<File>) {
        let mut files = self.0.write();
        if files.len() == files.capacity() {
            files.retain(|_, file| file.strong_count() > 0);
        }
        files.insert(number, Arc::downgrade(file));
    }

    /// Loads the bytes of each numbered file in one batch, and says whether any were not cached.
    /// A failure is left for the read that follows.
    pub fn fetch(&self, fs: &Fs, spans: &[(u64, Range<u64>)]) -> bool {
        let open = |(number, bytes): &(u64, Range<u64>)| {
            Some((self.0.read().get(number)?.upgrade()?, bytes.start, bytes.end - bytes.start))
        };
        let (is_all_open, misses) = fs.without_waiting(|| {
            let noted =
                spans.iter().filter_map(open).map(|(file, at, len)| file.prefetch([(at, len)]));
            noted.filter(Result::is_ok).count() == spans.len()
        });
        let has_missed = !is_all_open || !misses.is_empty();
        let _ = fs.fetch(misses);
        has_missed
    }
}
