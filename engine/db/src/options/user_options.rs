//! The user's own RocksDB option string.

use crate::base::error::{Error, Result};

/// Goes into the OPTIONS file, where it says that tierkv was the last to open the database.
pub(crate) const HOST_ID: &str = "tierkv";

/// Options that may not be set, with the reason.
const REFUSED: &[(&[&str], &str)] = &[
    (
        &[
            "block_cache",
            "no_block_cache",
            "row_cache",
            "blob_cache",
            "cache_index_and_filter_blocks",
        ],
        "the caches are sized from the memory budget",
    ),
    (
        &[
            "use_direct_reads",
            "use_direct_io_for_flush_and_compaction",
            "allow_mmap_reads",
            "allow_mmap_writes",
        ],
        "the file layer decides how files are read and written",
    ),
    (
        &[
            "manual_wal_flush",
            "wal_recovery_mode",
            "paranoid_checks",
            "best_efforts_recovery",
            "recycle_log_file_num",
        ],
        "acknowledged writes could be lost without a word",
    ),
    (
        &["wal_dir", "db_paths", "cf_paths", "env"],
        "files go to the database's directory and its devices",
    ),
    (
        &["max_background_flushes"],
        "flushes run one at a time, so that a failed one can be repeated",
    ),
    (&["comparator"], "keys are ordered bytewise"),
    (
        &["unordered_write", "two_write_queues", "inplace_update_support"],
        "snapshots and watchers rely on the order of writes",
    ),
    (
        &["compaction_filter", "compaction_filter_factory", "kCompactionStyleFIFO"],
        "data would vanish behind the record cache; use a namespace with TTL",
    ),
    (&["table_factory", "plain_table_factory"], "tables are block-based"),
];

pub(super) struct UserOptions(String);

impl UserOptions {
    pub fn new(text: &str) -> Result<Self> {
        for (names, reason) in REFUSED {
            if let Some(name) = words(text).find(|word| names.contains(word)) {
                return Err(Error::invalid(format!(
                    "rocksdb_options may not set {name}: {reason}"
                )));
            }
        }
        Ok(Self(text.trim().to_owned()))
    }

    pub fn sets(&self, option: &str) -> bool {
        words(&self.0).any(|word| word == option)
    }

    /// Memtable options, mempurge and the paranoid memory checks all expect RocksDB's own.
    pub fn need_stock_memtable(&self) -> bool {
        self.0.contains("mem")
    }

    pub fn apply(&self, mut options: rocksdb::Options) -> Result<rocksdb::Options> {
        // The indexes and filters of a deleted table would otherwise stay until the cache is full.
        let text = format!("db_host_id={HOST_ID};uncache_aggressiveness=8;{}", self.0);
        let parsed = options.get_options_from_string(text);
        parsed.map_err(|error| Error::invalid(format!("rocksdb_options: {error}")))
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_')
}
