//! The options of a read. The parent module has the safety argument.

use super::{Snapshot, ffi};

pub(super) struct ReadOptions {
    pub raw: *mut ffi::rocksdb_readoptions_t,
}

impl ReadOptions {
    /// Only stores `snapshot`; whoever reads with these options keeps it alive.
    pub fn new(snapshot: Option<*const ffi::rocksdb_snapshot_t>) -> Self {
        // SAFETY: the options were just created, and the snapshot is live in both callers.
        unsafe {
            let raw = ffi::rocksdb_readoptions_create();
            if let Some(snapshot) = snapshot {
                ffi::rocksdb_readoptions_set_snapshot(raw, snapshot);
            }
            Self { raw }
        }
    }

    /// Only stores the bounds too.
    pub fn for_range(
        (start, end): (&[u8], Option<&[u8]>),
        snapshot: Option<&Snapshot>,
        reverse: bool,
        most_skipped: Option<u64>,
    ) -> Self {
        let options = Self::new(snapshot.map(|snapshot| snapshot.raw));
        // SAFETY: the options are live, and these calls read no bound.
        unsafe {
            if reverse {
                let data = start.as_ptr().cast();
                ffi::rocksdb_readoptions_set_iterate_lower_bound(options.raw, data, start.len());
            }
            if let Some(end) = end {
                let data = end.as_ptr().cast();
                ffi::rocksdb_readoptions_set_iterate_upper_bound(options.raw, data, end.len());
            }
            // The user's option string may have set a prefix extractor.
            ffi::rocksdb_readoptions_set_total_order_seek(options.raw, 1);
            if let Some(most) = most_skipped {
                ffi::rocksdb_readoptions_set_max_skippable_internal_keys(options.raw, most.max(1));
            }
        }
        options
    }
}

impl Drop for ReadOptions {
    fn drop(&mut self) {
        // SAFETY: this is the only owner.
        unsafe { ffi::rocksdb_readoptions_destroy(self.raw) }
    }
}
