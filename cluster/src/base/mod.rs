//! Formats, and the terms that all layers share.

pub mod codec;
pub mod cursor;
pub mod extent;
pub mod hooks;
pub mod request;
pub mod status;
pub mod types;

/// What nodes store and send.
#[allow(missing_docs, reason = "the .proto file explains them")]
pub mod pb {
    tonic::include_proto!("tierkv.peer.v1");
}

/// The highest version of the cluster's formats that this program understands.
pub const VERSION: u32 = 1;

/// The group that holds the roster, and all data that is not sharded.
pub const ROOT: u64 = 0;

/// The most shards that a cluster has. The root group stores their list whole at each change.
pub const MOST_SHARDS: usize = 4096;
