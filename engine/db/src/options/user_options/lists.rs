//! The verdict on each option of RocksDB 11.8. A name that is not here is refused.
//!
//! Lists are names with spaces between them. The tests fail if RocksDB saves an option that is in
//! none of them.

use self::Allowed::{AtLeast, Nothing, OneOf, Unchanged};

/// The values that keep every promise.
#[derive(Clone, Copy)]
pub(super) enum Allowed {
    Nothing,
    /// Only these, and tierkv's own setting stays as it is.
    Unchanged(&'static [&'static str]),
    OneOf(&'static [&'static str]),
    AtLeast(i128),
}

const OFF: Allowed = Unchanged(&["false", "0"]);
const ON: Allowed = Unchanged(&["true", "1"]);
const ZERO: Allowed = Unchanged(&["0"]);
const UNSET: Allowed = Unchanged(&["nullptr", ""]);

const LOST_SILENTLY: &str = "acknowledged writes could be lost without a word";
const CACHES: &str = "the caches are sized from the memory budget";
const BLOCK_BASED: &str = "only block-based tables stay within the memory budget";

/// Options that can break a promise: their names, the values that do not, and the promise.
pub(super) const RESTRICTED: &[(&str, Allowed, &str)] = &[
    (
        "enable_blob_direct_write",
        OFF,
        "a kill would lose unflushed writes, since their values bypass the log",
    ),
    (
        "manual_wal_flush",
        OFF,
        "a kill would lose the acknowledged writes that are still in the log's buffer",
    ),
    ("best_efforts_recovery", OFF, LOST_SILENTLY),
    ("paranoid_checks", ON, LOST_SILENTLY),
    ("recycle_log_file_num", ZERO, LOST_SILENTLY),
    ("wal_recovery_mode", Nothing, LOST_SILENTLY),
    ("wal_filter", UNSET, "every acknowledged write must be replayed after a crash"),
    (
        "block_based_table_factory.checksum",
        OneOf(&["kCRC32c", "kxxHash", "kxxHash64", "kXXH3"]),
        "without a checksum, a damaged table would give wrong values instead of an error",
    ),
    (
        "unordered_write two_write_queues inplace_update_support",
        OFF,
        "snapshots and watchers rely on the order of writes",
    ),
    (
        "persist_stats_to_disk",
        OFF,
        "RocksDB's own writes would take sequence numbers that were given to callers and watchers",
    ),
    (
        "write_identity_file",
        Unchanged(&["true", "1", "false", "0"]),
        "the file is always written, since it tells watchers a restart from a restore",
    ),
    (
        "disallow_memtable_writes",
        OFF,
        "every namespace must take writes, and replay them after a crash",
    ),
    ("comparator", Unchanged(&["leveldb.BytewiseComparator"]), "keys are ordered bytewise"),
    (
        "memtable_factory",
        OneOf(&["SkipListFactory", "skip_list", "VectorRepFactory", "vector"]),
        "hashed memtables can miss keys, and each scan copies their index outside the memory \
         budget",
    ),
    (
        "compaction_filter compaction_filter_factory",
        UNSET,
        "data would vanish behind snapshots and the record cache; use a namespace with TTL",
    ),
    (
        "compaction_style",
        OneOf(&["kCompactionStyleLevel", "kCompactionStyleUniversal"]),
        "upkeep needs levelled or universal compaction: FIFO deletes live data, and with none \
         writes stop for good",
    ),
    (
        "level0_file_num_compaction_trigger",
        AtLeast(0),
        "upkeep needs level 0 to be compacted, or writes stop for good",
    ),
    (
        "allow_ingest_behind cf_allow_ingest_behind",
        OFF,
        "upkeep could never remove deletions, so reads would slow down for good",
    ),
    ("row_cache blob_cache block_based_table_factory.block_cache", UNSET, CACHES),
    ("block_based_table_factory.no_block_cache", OFF, CACHES),
    ("block_based_table_factory.cache_index_and_filter_blocks", ON, CACHES),
    (
        "block_based_table_factory.metadata_cache_options.partition_pinning \
         block_based_table_factory.metadata_cache_options.unpartitioned_pinning",
        OneOf(&["kFallback", "kNone", "kFlushedAndSimilar"]),
        "pinned indexes and filters would grow with the data, past the memory budget",
    ),
    (
        "max_write_buffer_size_to_maintain",
        ZERO,
        "flushed memtables would stay in memory, where the memory budget cannot free them",
    ),
    (
        "memtable_max_range_deletions",
        AtLeast(1),
        "with no limit, overlapping range deletions outgrow the memory budget",
    ),
    (
        "use_direct_reads use_direct_io_for_flush_and_compaction allow_mmap_reads \
         allow_mmap_writes",
        OFF,
        "the file layer decides how files are read, written and synced",
    ),
    (
        "wal_dir db_paths cf_paths env",
        UNSET,
        "files go to the database's directory and its devices, where striping and backups find \
         them",
    ),
    (
        "max_background_flushes",
        Unchanged(&["1", "-1"]),
        "flushes run one at a time, so that writes can resume after a full disk",
    ),
    ("table_factory", Unchanged(&["BlockBasedTable", ""]), BLOCK_BASED),
    ("plain_table_factory", Nothing, BLOCK_BASED),
    (
        "blob_direct_write_partition_strategy",
        Nothing,
        "it serves only enable_blob_direct_write, with which a kill would lose unflushed writes",
    ),
];

/// Options of the whole database that may have any value.
pub(super) const DATABASE: &str = "\
    advise_random_on_open allow_2pc allow_concurrent_memtable_write allow_data_in_errors \
    allow_fallocate async_wal_precreate atomic_flush avoid_flush_during_recovery \
    avoid_flush_during_shutdown avoid_unnecessary_blocking_io background_close_inactive_wals \
    bgerror_resume_retry_interval bytes_per_sync compaction_readahead_size \
    compaction_verify_record_count create_if_missing create_missing_column_families \
    daily_offpeak_time_utc db_host_id db_log_dir db_write_buffer_size delayed_write_rate \
    delete_obsolete_files_period_micros dump_malloc_stats enable_pipelined_write \
    enable_thread_tracking enable_write_thread_adaptive_yield enforce_single_del_contracts \
    enforce_write_buffer_manager_during_recovery error_if_exists fast_sst_open \
    flush_verify_memtable_count follower_catchup_retry_count follower_catchup_retry_wait_ms \
    follower_refresh_catchup_period_ms info_log_level is_fd_close_on_exec keep_log_file_num \
    listeners log_file_time_to_roll log_readahead_size lowest_used_cache_tier \
    manifest_preallocation_size max_background_compactions max_background_jobs \
    max_bgerror_resume_count max_compaction_trigger_wakeup_seconds max_file_opening_threads \
    max_log_file_size max_manifest_file_size max_manifest_space_amp_pct max_open_files \
    max_subcompactions max_total_wal_size max_write_batch_group_size_bytes \
    metadata_write_temperature open_files_async optimize_manifest_for_recovery \
    prefix_seek_opt_in_only rate_limiter_bytes_per_sec read_io_executor_threads \
    reuse_manifest_on_open skip_stats_update_on_db_open stats_dump_period_sec \
    stats_history_buffer_size stats_persist_period_sec strict_bytes_per_sync \
    table_cache_numshardbits track_and_verify_wals track_and_verify_wals_in_manifest \
    use_adaptive_mutex use_direct_io_for_compaction_reads use_fsync \
    verify_manifest_content_on_close verify_sst_unique_id_in_manifest wal_bytes_per_sync \
    wal_compression WAL_size_limit_MB WAL_ttl_seconds wal_write_temperature \
    writable_file_max_buffer_size write_dbid_to_manifest write_thread_max_yield_usec \
    write_thread_slow_yield_usec";

/// The same, of a column family.
pub(super) const FAMILY: &str = "\
    arena_block_size blob_compaction_readahead_size blob_compression_type \
    blob_direct_write_partitions blob_file_size blob_file_starting_level \
    blob_garbage_collection_age_cutoff blob_garbage_collection_force_threshold \
    block_protection_bytes_per_key bloom_locality bottommost_compression \
    bottommost_file_compaction_delay compaction_pri compression compression_per_level \
    default_temperature default_write_temperature disable_auto_compactions enable_blob_files \
    enable_blob_garbage_collection force_consistency_checks \
    hard_pending_compaction_bytes_limit inplace_update_num_locks last_level_temperature \
    level0_slowdown_writes_trigger level0_stop_writes_trigger \
    level_compaction_dynamic_level_bytes max_bytes_for_level_base \
    max_bytes_for_level_multiplier max_bytes_for_level_multiplier_additional \
    max_compaction_bytes max_sequential_skip_in_iterations max_successive_merges \
    max_write_buffer_number memtable_avg_op_scan_flush_trigger \
    memtable_batch_lookup_optimization memtable_huge_page_size memtable_op_scan_flush_trigger \
    memtable_prefix_bloom_size_ratio memtable_protection_bytes_per_key \
    memtable_verify_per_key_checksum_on_seek memtable_whole_key_filtering min_blob_size \
    min_tombstones_for_range_conversion min_write_buffer_number_to_merge num_levels \
    optimize_filters_for_hits paranoid_file_checks paranoid_memory_checks \
    periodic_compaction_seconds persist_user_defined_timestamps \
    preclude_last_level_data_seconds prepopulate_blob_cache preserve_internal_time_seconds \
    read_triggered_compaction_threshold report_bg_io_stats sample_for_compression \
    soft_pending_compaction_bytes_limit strict_max_successive_merges \
    table_properties_collectors target_file_size_base target_file_size_is_upper_bound \
    target_file_size_multiplier ttl uncache_aggressiveness verify_output_flags \
    write_buffer_size";

/// The same, of the block-based table.
pub(super) const TABLE: &str = "\
    block_align block_restart_interval block_size block_size_deviation \
    cache_index_and_filter_blocks_with_high_priority data_block_hash_table_util_ratio \
    data_block_index_type decouple_partitioned_filters detect_filter_construct_corruption \
    enable_index_compression fail_if_no_udi_on_open format_version \
    index_block_restart_interval index_block_search_type index_shortening index_type \
    initial_auto_readahead_size max_auto_readahead_size metadata_block_size \
    metadata_cache_options metadata_cache_options.top_level_index_pinning \
    num_file_reads_for_auto_readahead optimize_filters_for_memory partition_filters \
    pin_l0_filter_and_index_blocks_in_cache pin_top_level_index_and_filter \
    prepopulate_block_cache read_amp_bytes_per_bit separate_key_value_in_data_block \
    super_block_alignment_size super_block_alignment_space_overhead_ratio uniform_cv_threshold \
    use_delta_encoding use_udi_as_primary_index verify_compression whole_key_filtering";

/// Structs whose fields may have any value, with those fields.
pub(super) const STRUCTS: [(&str, &str); 3] = [
    (
        "compression_opts bottommost_compression_opts blob_compression_opts",
        "checksum enabled level max_compressed_bytes_per_kb max_dict_buffer_bytes \
         max_dict_bytes parallel_threads strategy use_zstd_dict_trainer window_bits \
         zstd_max_train_bytes",
    ),
    (
        "compaction_options_universal",
        "allow_trivial_move compression_size_percent incremental max_merge_width max_read_amp \
         max_size_amplification_percent min_merge_width reduce_file_locking size_ratio \
         stop_style",
    ),
    (
        "compaction_options_fifo",
        "age_for_warm allow_compaction allow_trivial_copy_when_change_temperature \
         file_temperature_age_thresholds max_data_files_size max_table_files_size \
         trivial_copy_buffer_size ttl use_kv_ratio_compaction",
    ),
];

/// Options that may name any object, whose properties RocksDB checks.
pub(super) const OBJECTS: &str = "\
    block_based_table_factory.filter_policy \
    block_based_table_factory.flush_block_policy_factory \
    block_based_table_factory.user_defined_index_factory compression_manager \
    file_checksum_gen_factory memtable_insert_with_hint_prefix_extractor merge_operator \
    prefix_extractor sst_partitioner_factory statistics";

/// Names that RocksDB still takes in an option string, and ignores there.
pub(super) const RETIRED: &str = "\
    access_hint_on_compaction_start allow_os_buffer base_background_compactions \
    bottommost_temperature check_flush_compaction_key_order compaction_measure_io_stats \
    concurrent_prepare disable_data_sync disableDataSync expanded_compaction_factor \
    experimental_allow_mempurge experimental_mempurge_policy experimental_mempurge_threshold \
    fail_if_options_file_error filter_deletes hard_rate_limit \
    ignore_max_compaction_bytes_for_input level_compaction_dynamic_file_size \
    max_grandparent_overlap_factor max_mem_compaction_level \
    max_write_buffer_number_to_maintain memtable_prefix_bloom_bits \
    memtable_prefix_bloom_huge_page_tlb_size memtable_prefix_bloom_probes \
    min_partial_merge_operands new_table_reader_for_compaction_inputs preserve_deletes \
    purge_redundant_kvs_while_flush random_access_max_buffer_size \
    rate_limit_delay_max_milliseconds rate_limiter seq_per_batch \
    skip_checking_sst_file_sizes_on_db_open skip_log_error_on_recovery snap_refresh_nanos \
    soft_rate_limit source_compaction_factor use_direct_writes verify_checksums_in_compaction";

/// The same, of the block-based table.
pub(super) const RETIRED_TABLE: &str = "\
    block_cache_compressed hash_index_allow_collision index_per_partition \
    reserve_table_builder_memory reserve_table_reader_memory skip_table_builder_flush";
