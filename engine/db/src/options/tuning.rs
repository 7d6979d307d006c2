//! How tables, memtables and compaction are tuned. Not a stable interface: it is public so that
//! benchmarks can give stock RocksDB exactly the same.

use rocksdb::{BlockBasedIndexType, BlockBasedOptions, DBCompressionType, Options};

use crate::parts::memory::Plan;
use crate::rocks::{self, NamedSize};

/// Values this large go to blob files. Compaction then neither copies nor holds them, and small
/// keys never share a block with one.
pub(crate) const MIN_BLOB_BYTES: u64 = 256 << 10;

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
    let cores = std::thread::available_parallelism().map_or(2, usize::from);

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
    options.set_max_background_jobs(cores.clamp(2, 16) as i32);
    options.set_target_file_size_base(plan.table());
    options.set_max_bytes_for_level_base(plan.base_level());
    options.set_max_compaction_bytes(plan.compaction());
    options.set_compaction_readahead_size(plan.compaction_readahead() as usize);

    options.set_enable_blob_files(true);
    options.set_min_blob_size(MIN_BLOB_BYTES);
    options.set_enable_blob_gc(true);

    options.set_keep_log_file_num(4);
    options.set_max_log_file_size(1 << 20);
    // RocksDB raises this by itself for a database whose state takes more.
    options.set_max_manifest_file_size(1 << 20);
}

/// The options of a column family that [`tune`] takes from the budget, for when that changes.
pub(crate) fn family_sizes(plan: &Plan, is_default: bool) -> [NamedSize; 5] {
    [
        ("write_buffer_size", plan.write_buffer),
        (
            "arena_block_size",
            if is_default { plan.arena_block() } else { plan.small_arena_block() },
        ),
        ("max_bytes_for_level_base", plan.base_level()),
        ("target_file_size_base", plan.table()),
        ("max_compaction_bytes", plan.compaction()),
    ]
}

/// The same, of the whole database.
pub(crate) fn database_sizes(plan: &Plan) -> [NamedSize; 2] {
    [
        ("max_total_wal_size", plan.logs()),
        ("compaction_readahead_size", plan.compaction_readahead()),
    ]
}
