//! The gRPC interface of tierkv, and an async client for it.
//!
//! ```no_run
//! use tierkv_proto::{Client, Scan};
//!
//! # async fn example() -> tierkv_proto::Result<()> {
//! let client = Client::connect("127.0.0.1:7420").await?;
//! client.put("fruit/apple", "red").await?;
//! assert_eq!(client.get("fruit/apple").await?.unwrap(), "red");
//!
//! let mut fruit = client.scan(Scan::prefix("fruit/").limit(10)).await?;
//! while let Some(entry) = fruit.next().await? {
//!     println!("{:?} is {:?}", entry.key, entry.value);
//! }
//! # Ok(())
//! # }
//! ```
//!
//! [`Client`] covers every method. [`v1`] has the generated messages and stub beneath it.

mod client;
mod error;

pub use client::{
    Backup, Batch, BatchOutcome, Client, ClientBuilder, Entries, KeyRange, Pipeline,
    PipelineReceiver, PipelineSender, Scan, Snapshot, Swap, Transaction, TransactionEntries,
    Watcher,
};
pub use error::{Error, Result};
pub use tonic::Code;

/// The messages and the client stub of the package `tierkv.v1`.
///
/// These follow the .proto file, which may gain fields and kinds. End a message's literal with
/// `..Default::default()`, and give a `match` on a kind a wildcard arm.
pub mod v1 {
    tonic::include_proto!("tierkv.v1");

    /// The package as an encoded `FileDescriptorSet`, for gRPC reflection.
    pub const FILE_DESCRIPTOR_SET: &[u8] =
        include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
}
