//! Hears of each key and block that a compaction puts in a table.

use std::ffi::{c_char, c_void};
use std::sync::Arc;

use rocksdb::{AsRawPtr, Options};

use super::ffi;
use crate::rocks::heat::{HotKeys, output};

/// Has compactions under `options` tell [`output`] which blocks hold one of `keys`.
pub(crate) fn report_hot_blocks(options: &mut Options, keys: &Arc<HotKeys>) {
    let state = Arc::into_raw(keys.clone()).cast();
    let callbacks = ffi::TableCallbacks { state, add_key, end_block, end_table, release };
    // SAFETY: the factory owns the reference in `state`, and gives it back through `release`.
    unsafe { ffi::tierkv_watch_tables(options.as_raw_ptr(), callbacks) };
}

unsafe extern "C" fn add_key(
    state: *const c_void,
    key: *const c_char,
    size: usize,
    offset: u64,
    is_blob: bool,
) {
    // SAFETY: a collector passes the reference of its factory, which outlives the compaction, and
    // a key that is valid for the call.
    let (keys, key) = unsafe { (&*state.cast::<HotKeys>(), ffi::bytes(key, size)) };
    // A block of references serves a hundred keys, and so is worth keeping whichever they are.
    output::add_key(offset, is_blob || keys.contains(key));
}

extern "C" fn end_block(bytes: u64) {
    output::end_block(bytes);
}

extern "C" fn end_table() {
    output::end_table();
}

unsafe extern "C" fn release(state: *const c_void) {
    // SAFETY: called once, by the factory's destructor, with the pointer from `Arc::into_raw`.
    drop(unsafe { Arc::from_raw(state.cast::<HotKeys>()) });
}
