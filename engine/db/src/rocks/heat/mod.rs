//! Which blocks of a compaction's output will be read.
//!
//! The file layer sees that an input block is hot, but not which of its records is, and a merge
//! scatters them. So point reads count their keys here, and the table builder asks about each key.

mod hot_keys;
pub(crate) mod output;

pub(crate) use self::hot_keys::HotKeys;
