//! Values that are kept apart from their keys, in RocksDB's blob files.
//!
//! A flush writes them there, in the order of their keys, and compaction then moves only references.
//! A file goes once nothing refers to it. To bring that about, upkeep runs a `pass`: a compaction
//! that takes the living values out of some files, which are its `victims`.

mod blob_reader;
mod pacer;
mod pass;
mod placements;
mod traffic;
pub(crate) mod victims;

pub(crate) use self::pacer::Pacer;
pub(crate) use self::pass::{FamilySieves, Pass, Passes};
pub(crate) use self::placements::{PLACEMENT_FILE, Placed, Placements};
pub(crate) use self::traffic::Traffic;

/// How a namespace is tuned for the values that it has now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Layout {
    /// Whether its blob options are ours to set. If not, the next two are false.
    pub is_managed: bool,
    pub separates: bool,
    pub compresses: bool,
    /// Its tables are mostly references, and far smaller than its blob files.
    pub holds_keys: bool,
    /// It shares the memtables' memory with so many that its flushes are tiny.
    pub is_one_of_many: bool,
}
