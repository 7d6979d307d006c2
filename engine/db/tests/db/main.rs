//! The embedded database, through its public interface. One scenario a module.

mod backup;
mod caching;
mod conditions;
mod damaged_logs;
mod expiry;
mod limits;
mod memory;
mod memtable;
mod model;
mod namespaces;
mod reads;
mod stock;
mod support;
mod watch;
