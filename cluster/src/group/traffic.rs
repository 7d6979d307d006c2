//! How busy a shard is, and where.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;

const SAMPLED_ONE_IN: u64 = 16;
const SAMPLE_KEYS: usize = 64;
/// So much of a key is enough to split by.
const KEY_BYTES: usize = 256;

#[derive(Default)]
pub struct Traffic {
    calls: AtomicU64,
    sample: Mutex<VecDeque<Bytes>>,
}

impl Traffic {
    pub fn note(&self, key: &[u8]) {
        self.calls.fetch_add(1, Relaxed);
        if fastrand::u64(..SAMPLED_ONE_IN) == 0 {
            let mut sample = self.sample.lock();
            sample.truncate(SAMPLE_KEYS - 1);
            sample.push_front(Bytes::copy_from_slice(&key[..key.len().min(KEY_BYTES)]));
        }
    }

    /// The calls since this was last asked, and the keys of some recent ones.
    pub fn take(&self) -> (u64, Vec<Bytes>) {
        (self.calls.swap(0, Relaxed), std::mem::take(&mut *self.sample.lock()).into())
    }
}
