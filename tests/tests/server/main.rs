//! The server and its command line, through the real binary.

mod backup;
mod bank;
mod cli;
mod concurrency;
mod config;
mod example;
mod export;
mod import;
mod incremental_backups;
mod interrupted_copies;
mod languages;
mod lifecycle;
mod limits;
mod memory;
mod metrics;
mod model;
mod offline;
mod open_files;
mod pipeline;
mod protocol;
mod python;
mod rates;
mod scan;
mod security;
mod snapshots;
mod support;
mod transactions;
mod tutorial;
mod watch;
mod ycsb;

// Linked for its build flags, which stock RocksDB needs too.
use tierkv as _;
