//! What the replicas of one node share, beside the thread that writes their logs.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tierkv::replica::Replica;
use tokio::sync::{Notify, Semaphore};

use super::keys::GENERATION;

/// All shards together keep this much of their logs in memory, and have as much on its way to each node.
const BUFFER_BYTES: u64 = 8 << 20;
const LEAST_BUFFER_BYTES: u64 = 16 << 10;

pub struct Commons {
    /// How many replicas of shards the node has. It only sizes buffers.
    pub shards: AtomicU64,
    /// See [`GENERATION`].
    pub(super) generation: AtomicU64,
    /// Hears when a group's makeup or leader has changed.
    pub changed: Notify,
    /// The group that needs the staged tables as they are, also after a restart.
    pub installing: Mutex<Option<u64>>,
    /// These leave threads for the root group, however many shards wait for the disk.
    pub appliers: Semaphore,
    pub deciders: Semaphore,
}

impl Commons {
    pub(super) fn load(replica: &Replica) -> io::Result<Self> {
        let stored = replica.record(&GENERATION).map_err(io::Error::other)?;
        let generation =
            stored.and_then(|it| it.first_chunk().copied()).map_or(0, u64::from_be_bytes);
        Ok(Self {
            shards: 0.into(),
            generation: generation.into(),
            changed: Notify::new(),
            installing: None.into(),
            appliers: Semaphore::new(4),
            deciders: Semaphore::new(8),
        })
    }

    /// One shard's part of `bytes`.
    pub fn share_of(&self, bytes: u64) -> u64 {
        bytes / self.shards.load(Relaxed).max(1)
    }

    /// The size for a shard's buffer that would be `most` if the shard were alone.
    pub fn buffer(&self, most: u64) -> u64 {
        self.share_of(BUFFER_BYTES).max(LEAST_BUFFER_BYTES).min(most)
    }
}
