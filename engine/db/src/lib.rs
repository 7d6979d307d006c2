//! An embedded key-value database: RocksDB on a user-space page cache.
