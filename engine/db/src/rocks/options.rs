//! Options that the `rocksdb` crate cannot set.

use std::ffi::{c_char, c_int};

use rocksdb::{AsRawPtr, Options};

use super::ffi::{self, c_string, reconfigure};
use crate::base::error::Result;

/// A memtable is flushed once it has this many, since overlapping ones take memory and time in
/// proportion to the square of their number.
pub(crate) const MOST_RANGE_DELETIONS: usize = 200;

/// Uses the memtable of `memtable.cc`, which is only for the bytewise comparator.
pub(crate) fn use_prefix_memtable(options: &mut Options) {
    // SAFETY: the options are live, and borrowed mutably.
    unsafe { ffi::tierkv_use_prefix_memtable(options.as_raw_ptr()) }
}

/// Tries to compress only one block in ten while most turn out not to shrink.
pub(crate) fn skip_incompressible(options: &mut Options) {
    // SAFETY: the options are live, and borrowed mutably.
    unsafe { ffi::tierkv_skip_incompressible(options.as_raw_ptr()) }
}

/// Has a memtable flushed once it has too many range deletions, also while a log is replayed.
pub(crate) fn limit_range_deletions(options: &mut Options) {
    // SAFETY: the options are live, and borrowed mutably.
    unsafe {
        let most = MOST_RANGE_DELETIONS as u32;
        ffi::rocksdb_options_set_memtable_max_range_deletions(options.as_raw_ptr(), most);
    }
}

/// Does what `WriteBatch::flatten_ranges` does to each batch that is replayed from a log.
pub(crate) fn flatten_on_replay(options: &mut Options) {
    // SAFETY: the options are live, and borrowed mutably.
    unsafe { ffi::tierkv_flatten_on_replay(options.as_raw_ptr(), MOST_RANGE_DELETIONS) }
}

/// Allows one flush at a time, and leaves compactions the share of the jobs that they had.
///
/// When a flush of two memtables fails after a later flush has finished, RocksDB deletes the later
/// table but still installs it. A full disk would then stop writes for good.
pub(crate) fn flush_one_at_a_time(options: &mut Options) {
    // SAFETY: the options are live, and borrowed mutably.
    unsafe {
        let options = options.as_raw_ptr();
        if ffi::rocksdb_options_get_max_background_compactions(options) < 0 {
            let jobs = ffi::rocksdb_options_get_max_background_jobs(options);
            ffi::rocksdb_options_set_max_background_compactions(options, jobs - (jobs / 4).max(1));
        }
        ffi::rocksdb_options_set_max_background_flushes(options, 1);
    }
}

/// Sets the merge operator that an OPTIONS file describes, if it is one of RocksDB's own.
pub(crate) fn set_builtin_merge_operator(options: &mut Options, description: &str) -> bool {
    ffi::c_string(description).is_ok_and(|description| {
        // SAFETY: both pointers are live for the call.
        unsafe {
            ffi::tierkv_set_builtin_merge_operator(options.as_raw_ptr(), description.as_ptr())
        }
    })
}

/// The name of an option, and its value as RocksDB spells it.
pub(crate) type Setting = (&'static str, String);

/// Gives `call` a count, and that many terminated names and values, which live until it returns.
/// RocksDB writes an OPTIONS file for each call, and refuses one that changes nothing.
pub(super) fn change_options(
    settings: &[Setting],
    call: impl FnOnce(c_int, *const *const c_char, *const *const c_char, *mut *mut c_char),
) -> Result<()> {
    if settings.is_empty() {
        return Ok(());
    }
    let texts = settings.iter().map(|(name, value)| Ok((c_string(*name)?, c_string(&**value)?)));
    let texts: Vec<_> = texts.collect::<Result<_>>()?;
    let (names, values): (Vec<_>, Vec<_>) =
        texts.iter().map(|(name, value)| (name.as_ptr(), value.as_ptr())).unzip();
    reconfigure(|error| call(settings.len() as c_int, names.as_ptr(), values.as_ptr(), error))
}
