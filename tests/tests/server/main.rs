//! The server and its command line, through the real binary.

mod backup;
mod bank;
mod cli;
mod concurrency;
mod config;
mod example;
mod interrupted_copies;
mod lifecycle;
mod limits;
mod memory;
mod metrics;
mod model;
mod offline;
mod open_files;
mod pipeline;
mod python;
mod rates;
mod scan;
mod security;
mod snapshots;
mod support;
mod watch;
mod ycsb;

// Linked for its build flags, which stock RocksDB needs too.
use tierkv as _;
