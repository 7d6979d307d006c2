//! The user's own RocksDB option string.
//!
//! It is taken apart, each option is judged, and RocksDB gets a string that is written from the
//! accepted ones. So no spelling can set an option that was not judged.

mod lists;
mod spelling;
mod syntax;
mod verdict;

use self::spelling::Settings;
pub(crate) use self::spelling::TABLE;
pub(crate) use self::syntax::split;
use self::verdict::{Verdict, judge};
use crate::base::error::{Error, Result};

/// Goes into the OPTIONS file, where it says that tierkv was the last to open the database.
pub(crate) const HOST_ID: &str = "tierkv";

/// When on, these call methods that only RocksDB's own memtable has.
const NEED_STOCK_MEMTABLE: [&str; 3] = [
    "allow_concurrent_memtable_write",
    "memtable_verify_per_key_checksum_on_seek",
    "paranoid_memory_checks",
];

/// Options that break no promise.
pub(crate) struct UserOptions(Settings);

impl UserOptions {
    pub fn new(text: &str) -> Result<Self> {
        let mut accepted = Settings::new();
        for (name, value) in spelling::parse(text).map_err(invalid)? {
            match judge(&name, &value) {
                Verdict::Accepted => drop(accepted.insert(name, value)),
                Verdict::Redundant => {}
                Verdict::Refused(reason) => {
                    let message = format!("rocksdb_options may not set {name}={value}: {reason}");
                    return Err(Error::invalid(message));
                }
                Verdict::Unknown => return Err(invalid(format!("there is no option {name}"))),
            }
        }
        Ok(Self(accepted))
    }

    /// Whether it sets `option` or a part of it. The name of a table option begins with [`TABLE`].
    pub fn sets(&self, option: &str) -> bool {
        self.0.keys().any(|name| verdict::after_option(name, option).is_some())
    }

    pub fn need_stock_memtable(&self) -> bool {
        let is_on = |value: &String| matches!(syntax::unbraced(value), "true" | "1");
        self.sets("memtable_factory")
            || NEED_STOCK_MEMTABLE.iter().any(|&name| self.0.get(name).is_some_and(is_on))
    }

    pub fn apply(&self, mut options: rocksdb::Options) -> Result<rocksdb::Options> {
        // The indexes and filters of a deleted table would otherwise stay until the cache is full.
        let own = format!("db_host_id={HOST_ID};uncache_aggressiveness=8;");
        options.get_options_from_string(own + &spelling::join(&self.0)).map_err(invalid)
    }
}

fn invalid(cause: impl std::fmt::Display) -> Error {
    Error::invalid(format!("rocksdb_options: {cause}"))
}
