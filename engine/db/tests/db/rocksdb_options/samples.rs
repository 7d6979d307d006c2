//! A value for each option of RocksDB. Spaces part the options, and `table.` begins a table's.

/// Each of these sets is opened as one. No value is the default.
pub const ACCEPTED: [&str; 5] = [SIZES, SWITCHES, ALTERNATIVES, UNCOMPRESSED, IGNORED];

const SIZES: &str = "\
    bgerror_resume_retry_interval=500000 bytes_per_sync=65536 compaction_readahead_size=12288 \
    daily_offpeak_time_utc=01:00-02:00 db_host_id=elsewhere db_write_buffer_size=9000000 \
    delayed_write_rate=99000000 delete_obsolete_files_period_micros=0 \
    follower_catchup_retry_count=3 follower_catchup_retry_wait_ms=3 \
    follower_refresh_catchup_period_ms=3 info_log_level=WARN_LEVEL keep_log_file_num=7 \
    log_file_time_to_roll=60 log_readahead_size=65536 lowest_used_cache_tier=kVolatileTier \
    manifest_preallocation_size=8192 max_background_compactions=17 max_background_jobs=17 \
    max_bgerror_resume_count=0 max_compaction_trigger_wakeup_seconds=60 \
    max_file_opening_threads=1 max_log_file_size=123456 max_manifest_file_size=1234 \
    max_manifest_space_amp_pct=7 max_open_files=77 max_subcompactions=2 max_total_wal_size=7654321 \
    max_write_batch_group_size_bytes=4096 metadata_write_temperature=kWarm \
    rate_limiter_bytes_per_sec=1000000000 read_io_executor_threads=2 stats_dump_period_sec=0 \
    stats_history_buffer_size=4096 stats_persist_period_sec=0 table_cache_numshardbits=1 \
    wal_bytes_per_sync=4096 wal_write_temperature=kHot writable_file_max_buffer_size=4096 \
    write_thread_max_yield_usec=1 write_thread_slow_yield_usec=1 \
    arena_block_size=12288 blob_compaction_readahead_size=65536 blob_direct_write_partitions=2 \
    blob_compression_type=kZSTD blob_file_size=65536 blob_file_starting_level=1 \
    blob_garbage_collection_age_cutoff=0.77 blob_garbage_collection_force_threshold=0.77 \
    block_protection_bytes_per_key=8 bloom_locality=1 bottommost_compression=kZSTD \
    bottommost_file_compaction_delay=7 compaction_pri=kRoundRobin compression=kSnappyCompression \
    default_temperature=kWarm default_write_temperature=kWarm last_level_temperature=kCold \
    hard_pending_compaction_bytes_limit=77000000000 inplace_update_num_locks=7 \
    level0_file_num_compaction_trigger=3 level0_slowdown_writes_trigger=27 \
    level0_stop_writes_trigger=47 max_bytes_for_level_base=777777 max_bytes_for_level_multiplier=7 \
    max_bytes_for_level_multiplier_additional=1:2:1:2:1 max_compaction_bytes=7777777 \
    max_sequential_skip_in_iterations=2 max_successive_merges=7 max_write_buffer_number=7 \
    memtable_avg_op_scan_flush_trigger=77777 memtable_huge_page_size=2097152 \
    memtable_max_range_deletions=77 memtable_op_scan_flush_trigger=777777 \
    memtable_prefix_bloom_size_ratio=0.07 memtable_protection_bytes_per_key=8 min_blob_size=77 \
    min_tombstones_for_range_conversion=2 min_write_buffer_number_to_merge=2 num_levels=5 \
    periodic_compaction_seconds=77777 prepopulate_blob_cache=kFlushOnly \
    preserve_internal_time_seconds=7777 read_triggered_compaction_threshold=0.07 \
    sample_for_compression=7 soft_pending_compaction_bytes_limit=7000000000 \
    target_file_size_base=77777 target_file_size_multiplier=2 ttl=777777 uncache_aggressiveness=77 \
    verify_output_flags=3075 write_buffer_size=7777777 \
    table.block_restart_interval=7 table.block_size=777 table.block_size_deviation=7 \
    table.checksum=kCRC32c table.data_block_hash_table_util_ratio=0.5 table.format_version=6 \
    table.index_block_restart_interval=7 table.initial_auto_readahead_size=4096 \
    table.max_auto_readahead_size=65536 table.metadata_block_size=777 \
    table.num_file_reads_for_auto_readahead=7 table.read_amp_bytes_per_bit=8 \
    table.super_block_alignment_size=65536 table.super_block_alignment_space_overhead_ratio=8 \
    table.uniform_cv_threshold=0.5 table.metadata_cache_options.top_level_index_pinning=kAll \
    table.metadata_cache_options.partition_pinning=kNone \
    table.metadata_cache_options.unpartitioned_pinning=kFlushedAndSimilar \
    compression_opts.checksum=true compression_opts.enabled=true compression_opts.level=2 \
    compression_opts.max_compressed_bytes_per_kb=777 compression_opts.max_dict_buffer_bytes=77777 \
    compression_opts.max_dict_bytes=777 compression_opts.parallel_threads=2 \
    compression_opts.strategy=1 compression_opts.use_zstd_dict_trainer=false \
    compression_opts.window_bits=-12 compression_opts.zstd_max_train_bytes=7777 \
    bottommost_compression_opts={checksum=true;enabled=true;level=2;strategy=1;window_bits=-12;\
    max_compressed_bytes_per_kb=777;max_dict_buffer_bytes=77777;max_dict_bytes=777;\
    parallel_threads=2;use_zstd_dict_trainer=false;zstd_max_train_bytes=7777} \
    blob_compression_opts={checksum=true;enabled=true;level=2;strategy=1;window_bits=-12;\
    max_compressed_bytes_per_kb=777;max_dict_buffer_bytes=77777;max_dict_bytes=777;\
    parallel_threads=2;use_zstd_dict_trainer=false;zstd_max_train_bytes=7777} \
    compaction_options_fifo={age_for_warm=7;allow_compaction=true;max_data_files_size=7;\
    allow_trivial_copy_when_change_temperature=true;max_table_files_size=7;\
    trivial_copy_buffer_size=7;use_kv_ratio_compaction=true}";

const SWITCHES: &str = "\
    advise_random_on_open=false allow_data_in_errors=true allow_fallocate=false \
    async_wal_precreate=true avoid_flush_during_recovery=true avoid_flush_during_shutdown=true \
    avoid_unnecessary_blocking_io=true background_close_inactive_wals=true \
    compaction_verify_record_count=false create_missing_column_families=true \
    dump_malloc_stats=true enable_pipelined_write=true enable_thread_tracking=true \
    enable_write_thread_adaptive_yield=false enforce_single_del_contracts=false fast_sst_open=true \
    flush_verify_memtable_count=false is_fd_close_on_exec=false open_files_async=true \
    optimize_manifest_for_recovery=true prefix_seek_opt_in_only=true reuse_manifest_on_open=true \
    skip_stats_update_on_db_open=true strict_bytes_per_sync=true track_and_verify_wals=true \
    track_and_verify_wals_in_manifest=true use_adaptive_mutex=true \
    use_direct_io_for_compaction_reads=true use_fsync=true verify_manifest_content_on_close=true \
    verify_sst_unique_id_in_manifest=false enforce_write_buffer_manager_during_recovery=false \
    disable_auto_compactions=true enable_blob_garbage_collection=true \
    force_consistency_checks=false level_compaction_dynamic_level_bytes=false \
    memtable_batch_lookup_optimization=true memtable_whole_key_filtering=false \
    optimize_filters_for_hits=true paranoid_file_checks=true persist_user_defined_timestamps=false \
    report_bg_io_stats=true strict_max_successive_merges=true target_file_size_is_upper_bound=true \
    table.cache_index_and_filter_blocks_with_high_priority=false \
    table.data_block_index_type=kDataBlockBinaryAndHash table.decouple_partitioned_filters=false \
    table.detect_filter_construct_corruption=true table.enable_index_compression=false \
    table.fail_if_no_udi_on_open=true table.index_block_search_type=kAuto \
    table.index_shortening=kNoShortening table.optimize_filters_for_memory=false \
    table.pin_l0_filter_and_index_blocks_in_cache=false table.pin_top_level_index_and_filter=false \
    table.prepopulate_block_cache=kFlushOnly table.separate_key_value_in_data_block=true \
    table.use_delta_encoding=false table.verify_compression=true table.whole_key_filtering=false";

const ALTERNATIVES: &str = "\
    allow_2pc=true allow_concurrent_memtable_write=true atomic_flush=true db_log_dir=/data/text \
    file_checksum_gen_factory=FileChecksumGenCrc32cFactory statistics=BasicStatistics \
    wal_compression=kZSTD WAL_size_limit_MB=7 WAL_ttl_seconds=77 write_dbid_to_manifest=false \
    compaction_style=kCompactionStyleUniversal \
    compression_per_level=kNoCompression:kZlibCompression enable_blob_files=false \
    memtable_factory=skip_list memtable_insert_with_hint_prefix_extractor=capped:4 \
    memtable_verify_per_key_checksum_on_seek=true merge_operator=PutOperator \
    paranoid_memory_checks=true preclude_last_level_data_seconds=7777 prefix_extractor=fixed:10 \
    sst_partitioner_factory={id=SstPartitionerFixedPrefixFactory;length=2} \
    table_properties_collectors={{id=CompactOnDeletionCollector;window_size=77}} \
    table.filter_policy=ribbonfilter:7 table.index_type=kHashSearch table.partition_filters=false \
    table.flush_block_policy_factory=FlushBlockEveryKeyPolicyFactory \
    compaction_options_universal={allow_trivial_move=true;compression_size_percent=77;\
    incremental=true;max_merge_width=7;max_read_amp=7;max_size_amplification_percent=77;\
    min_merge_width=3;reduce_file_locking=false;size_ratio=7;\
    stop_style=kCompactionStopStyleSimilarSize}";

const UNCOMPRESSED: &str = "\
    bottommost_compression=kNoCompression table.block_align=true table.index_type=kBinarySearch \
    table.partition_filters=false table.user_defined_index_factory=trie_index \
    table.use_udi_as_primary_index=true memtable_factory=vector:77 write_buffer_size=65536 \
    compression_opts=-12:3:0";

/// Retired names, and values that ask for what tierkv does anyway.
const IGNORED: &str = "\
    access_hint_on_compaction_start=NONE allow_os_buffer=false base_background_compactions=7 \
    bottommost_temperature=kCold check_flush_compaction_key_order=false \
    compaction_measure_io_stats=true concurrent_prepare=true disable_data_sync=true \
    disableDataSync=true expanded_compaction_factor=7 experimental_allow_mempurge=true \
    experimental_mempurge_policy=kAlways fail_if_options_file_error=false filter_deletes=true \
    hard_rate_limit=7 ignore_max_compaction_bytes_for_input=false \
    level_compaction_dynamic_file_size=false max_grandparent_overlap_factor=7 \
    max_mem_compaction_level=7 max_write_buffer_number_to_maintain=7 memtable_prefix_bloom_bits=7 \
    memtable_prefix_bloom_huge_page_tlb_size=7 memtable_prefix_bloom_probes=7 \
    min_partial_merge_operands=7 new_table_reader_for_compaction_inputs=true preserve_deletes=true \
    purge_redundant_kvs_while_flush=false random_access_max_buffer_size=7 \
    rate_limit_delay_max_milliseconds=7 rate_limiter=none seq_per_batch=true \
    skip_checking_sst_file_sizes_on_db_open=true skip_log_error_on_recovery=true \
    snap_refresh_nanos=7 soft_rate_limit=7 source_compaction_factor=7 use_direct_writes=true \
    verify_checksums_in_compaction=false compaction_options_fifo.ttl=7 \
    table.block_cache_compressed=7M table.hash_index_allow_collision=false \
    table.index_per_partition=7 table.reserve_table_builder_memory=true \
    table.reserve_table_reader_memory=true table.skip_table_builder_flush=true \
    memtable_veirfy_per_key_checksum_on_seek=false memtable=skip_list:7 \
    manual_wal_flush=false paranoid_checks=1 enable_blob_direct_write=0 wal_filter=nullptr \
    compaction_filter_factory=nullptr max_write_buffer_size_to_maintain=0 table.block_cache= \
    comparator=leveldb.BytewiseComparator table_factory=BlockBasedTable";

/// Accepted, but no value shows in the OPTIONS file of a database that can be reopened.
pub const WITHOUT_ALTERNATIVE: &str = "\
    create_if_missing=true error_if_exists=false listeners= compression_manager=BuiltinV2 \
    experimental_mempurge_threshold=1 write_identity_file=false \
    compaction_options_fifo.file_temperature_age_thresholds=";

/// Each is refused, by a message that has these words.
pub const REFUSED: [(&str, &str); 12] = [
    (
        "a kill",
        "enable_blob_direct_write=true blob_direct_write_partition_strategy=x \
      manual_wal_flush=true",
    ),
    (
        "acknowledged write",
        "best_efforts_recovery=true paranoid_checks=false \
      recycle_log_file_num=4 wal_recovery_mode=kPointInTimeRecovery wal_filter=any",
    ),
    ("wrong values", "table.checksum=kNoChecksum"),
    (
        "watchers",
        "unordered_write=true two_write_queues=true inplace_update_support=true \
      persist_stats_to_disk=true",
    ),
    ("must take writes", "disallow_memtable_writes=true"),
    ("bytewise", "comparator=rocksdb.ReverseBytewiseComparator"),
    ("snapshots", "compaction_filter=RemoveEmptyValueCompactionFilter compaction_filter_factory=x"),
    (
        "upkeep",
        "compaction_style=kCompactionStyleFIFO compaction_style=kCompactionStyleNone \
      level0_file_num_compaction_trigger=-1 allow_ingest_behind=true cf_allow_ingest_behind=true",
    ),
    (
        "memory budget",
        "row_cache=1M blob_cache=1M table.block_cache=1M table.no_block_cache=true \
      table.cache_index_and_filter_blocks=false memtable_factory=hash_linkedlist \
      memtable_factory=prefix_hash:7 table.metadata_cache_options.partition_pinning=kAll \
      table.metadata_cache_options.unpartitioned_pinning=kAll \
      max_write_buffer_size_to_maintain=-1 \
      memtable_max_range_deletions=0 table_factory=PlainTable plain_table_factory={}",
    ),
    ("full disk", "max_background_flushes=4"),
    (
        "file layer",
        "use_direct_reads=true use_direct_io_for_flush_and_compaction=true \
      allow_mmap_reads=true allow_mmap_writes=true",
    ),
    ("backups", "wal_dir=/data/logs db_paths=x cf_paths=x env=MockEnv"),
];
