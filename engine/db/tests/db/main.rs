//! The embedded database, through its public interface. One scenario a module.

mod adoption;
mod backup;
mod caching;
mod conditions;
mod damaged_logs;
mod dead_entries;
mod expiry;
mod history;
mod lifetime;
mod limits;
mod memory;
mod memtable;
mod model;
mod namespaces;
mod reads;
mod rocksdb_options;
mod space;
mod stock;
mod support;
mod transactions;
mod upkeep;
mod values;
mod watch;
