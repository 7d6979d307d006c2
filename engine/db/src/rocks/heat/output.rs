//! The hot bytes of the table and the blob file that this thread is compacting into.
//!
//! RocksDB's table builder reports each key and block here, and appends them a moment later.

use std::cell::Cell;

/// What follows each block: its compression and its checksum.
const TRAILER_BYTES: u64 = 5;

/// Places are offsets in the table.
#[derive(Clone, Copy, Default)]
struct Table {
    block_start: u64,
    block_is_hot: bool,
    /// Where the last finished block ends, or earlier if it was compressed.
    data_end: u64,
    /// Hot blocks that may not have been appended yet.
    hot_start: u64,
    hot_end: u64,
    appended: u64,
}

thread_local! {
    static TABLE: Cell<Option<Table>> = const { Cell::new(None) };
    /// How many of the next bytes that go to a blob file may be those of a hot value.
    static HOT_BLOB_BYTES: Cell<u64> = const { Cell::new(0) };
}

/// A key joins the block that starts at `offset`.
pub(crate) fn add_key(offset: u64, is_hot: bool) {
    let mut table = TABLE.get().unwrap_or_default();
    table.block_start = offset;
    table.block_is_hot |= is_hot;
    table.hot_end = table.hot_end.min(offset);
    TABLE.set(Some(table));
}

/// The block is finished, and has `bytes` before compression.
pub(crate) fn end_block(bytes: u64) {
    let Some(mut table) = TABLE.get() else { return };
    table.data_end = table.block_start + bytes + TRAILER_BYTES;
    if std::mem::take(&mut table.block_is_hot) {
        if table.hot_end <= table.appended + TRAILER_BYTES {
            table.hot_start = table.block_start;
        }
        table.hot_end = table.data_end;
    }
    TABLE.set(Some(table));
}

pub(crate) fn end_table() {
    TABLE.set(None);
}

/// Whether the next `len` bytes of the table are hot, if its builder reports here. The index and
/// the filter, which follow the blocks, are hot if any block is.
pub(crate) fn append(len: u64) -> Option<bool> {
    let mut table = TABLE.get()?;
    let start = table.appended;
    table.appended += len;
    TABLE.set(Some(table));
    let follows_blocks = start >= table.data_end && table.hot_end > 0;
    Some(follows_blocks || (start < table.hot_end && table.appended > table.hot_start))
}

/// A hot value of `bytes` is about to follow what waits in the blob file's buffer of one page.
pub(crate) fn add_hot_blob(bytes: u64) {
    HOT_BLOB_BYTES.set(bytes + tierkv_fs::PAGE_SIZE as u64);
}

/// Whether the next `len` bytes of the blob file are hot.
pub(crate) fn append_blobs(len: u64) -> bool {
    HOT_BLOB_BYTES.replace(HOT_BLOB_BYTES.get().saturating_sub(len)) > 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_blocks_with_a_hot_key_and_the_index_are_hot() {
        let block = |number: u64, is_hot| {
            add_key(number * 4100, false);
            add_key(number * 4100, is_hot);
            end_block(4095);
            append(4100)
        };
        let blocks = [block(0, false), block(1, true), block(2, false), block(3, false)];
        assert_eq!(blocks, [false, true, false, false].map(Some));
        assert_eq!(append(9000), Some(true));
        end_table();
        assert_eq!((append(1), block(0, false), append(9000)), (None, Some(false), Some(false)));
    }
}
