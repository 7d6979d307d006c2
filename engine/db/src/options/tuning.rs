//! How tables, memtables and compaction are tuned. Not a stable interface: it is public so that
//! benchmarks can give stock RocksDB exactly the same.

use rocksdb::{BlockBasedIndexType, BlockBasedOptions, DBCompressionType, Options};

use crate::base::placement::{ALWAYS_SEPARATE_BYTES, LEAST_SEPARATE_BYTES};
use crate::parts::memory::Plan;
use crate::parts::values::Layout;
use crate::rocks::{self, Setting};

/// What [`tune`] lets memtables take of `memory`.
pub fn memtable_bytes(memory: u64) -> u64 {
    Plan::new(memory).memtables
}

/// Tunes for a process that may use `memory` bytes. The caller chooses a block cache for `table`
/// and installs it with `set_block_based_table_factory`.
pub fn tune(options: &mut Options, table: &mut BlockBasedOptions, memory: u64) {
    tune_for(options, table, &Plan::new(memory));
}

pub(crate) fn tune_for(options: &mut Options, table: &mut BlockBasedOptions, plan: &Plan) {
    // Partitions can be evicted one by one, which bounds memory however large the data grows.
    table.set_bloom_filter(10.0, false);
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    table.set_partition_filters(true);
    table.set_cache_index_and_filter_blocks(true);
    table.set_pin_top_level_index_and_filter(true);
    table.set_pin_l0_filter_and_index_blocks_in_cache(true);

    options.set_write_buffer_size(plan.write_buffer as usize);
    options.set_max_write_buffer_number(Plan::WRITE_BUFFERS as i32);
    options.set_arena_block_size(plan.arena_block() as usize);
    options.set_memtable_whole_key_filtering(true);
    options.set_memtable_prefix_bloom_ratio(0.01);
    options.set_max_total_wal_size(plan.logs());

    // Data is compressed once, where it comes to rest, and not on each level that it passes.
    options.set_compression_type(DBCompressionType::None);
    options.set_bottommost_compression_type(DBCompressionType::Lz4);
    rocks::skip_incompressible(options);
    let (jobs, subcompactions) = background_threads(cores());
    options.set_max_background_jobs(jobs as i32);
    options.set_max_subcompactions(subcompactions as u32);
    options.set_target_file_size_base(plan.table());
    options.set_max_bytes_for_level_base(plan.base_level());
    options.set_max_compaction_bytes(plan.compaction());
    options.set_compaction_readahead_size(plan.compaction_readahead() as usize);

    options.set_enable_blob_files(true);
    options.set_min_blob_size(ALWAYS_SEPARATE_BYTES);
    options.set_enable_blob_gc(true);

    options.set_keep_log_file_num(4);
    options.set_max_log_file_size(1 << 20);
    // RocksDB raises this by itself for a database whose state takes more.
    options.set_max_manifest_file_size(1 << 20);
}

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(2, usize::from)
}

/// How many flushes and compactions run at once, and in how many parts a large compaction does.
pub(crate) fn background_threads(cores: usize) -> (usize, usize) {
    (cores.clamp(2, (cores / 2).clamp(16, 64)), (cores / 8).clamp(1, 8))
}

/// The options of a column family that follow its plan and its layout.
pub(crate) fn family_settings(plan: &Plan, is_default: bool, layout: Layout) -> Vec<Setting> {
    let arena_block = if is_default { plan.arena_block() } else { plan.small_arena_block() };
    let mut numbers = vec![
        ("write_buffer_size", plan.write_buffer),
        ("arena_block_size", arena_block),
        ("blob_file_size", plan.table()),
    ];
    // A flush then makes a tiny table, so many are merged at once, and into a small level.
    let keys = plan.key_table();
    let tree = [
        ("target_file_size_base", plan.table(), keys),
        ("max_bytes_for_level_base", plan.base_level(), 6 * keys),
        ("max_bytes_for_level_multiplier", 10, 6),
        ("max_compaction_bytes", plan.compaction(), 2 * keys),
        ("level0_file_num_compaction_trigger", if layout.is_one_of_many { 8 } else { 4 }, 12),
        ("level0_slowdown_writes_trigger", 20, 40),
        ("level0_stop_writes_trigger", 36, 56),
    ];
    numbers.extend(
        tree.map(|(name, usual, of_keys)| (name, if layout.holds_keys { of_keys } else { usual })),
    );
    let mut settings: Vec<_> = numbers.iter().map(|(name, it)| (*name, it.to_string())).collect();
    if layout.is_managed {
        let least =
            if layout.separates { LEAST_SEPARATE_BYTES as u64 } else { ALWAYS_SEPARATE_BYTES };
        let compression = if layout.compresses { "kLZ4Compression" } else { "kNoCompression" };
        // Every read that misses the record cache would decompress a block of keys.
        let bottom = if layout.holds_keys { "kNoCompression" } else { "kLZ4Compression" };
        settings.push(("bottommost_compression", bottom.to_owned()));
        settings.push(("min_blob_size", least.to_string()));
        settings.push(("blob_compression_type", compression.to_owned()));
    }
    if layout.separates {
        settings.push(("enable_blob_files", true.to_string()));
    }
    settings
}

/// The same, of the whole database.
pub(crate) fn database_settings(plan: &Plan) -> Vec<Setting> {
    vec![
        ("max_total_wal_size", plan.logs().to_string()),
        ("compaction_readahead_size", plan.compaction_readahead().to_string()),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_follow_the_cores() {
        let threads = [1, 2, 8, 32, 64, 256].map(background_threads);
        assert_eq!(threads, [(2, 1), (2, 1), (8, 1), (16, 4), (32, 8), (64, 8)]);
    }
}
