//! Plain values that every layer shares.

pub(crate) mod allocator;
pub(crate) mod bell;
pub(crate) mod error;
pub(crate) mod limits;
pub(crate) mod mutation;
mod numbers;
pub(crate) mod placement;
pub(crate) mod range;
pub(crate) mod read_set;
pub(crate) mod scheduling;
pub(crate) mod sharding;
pub mod stats;
