//! What some plain numbers stand for.

/// A column family's number, which RocksDB never reuses.
pub(crate) type FamilyId = u32;

/// Milliseconds since the Unix epoch.
pub(crate) type Millis = u64;
