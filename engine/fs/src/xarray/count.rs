//! Counting the nodes of many trees together.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use super::node::Node;

/// What a node takes from an allocator with size classes.
pub(crate) const NODE_BYTES: u64 = size_of::<Node>().next_multiple_of(128) as u64;

/// Clones share the count. Relaxed: it is a statistic.
#[derive(Clone, Default)]
pub struct NodeCount(Arc<AtomicI64>);

impl NodeCount {
    /// The nodes that are linked into the trees.
    pub fn get(&self) -> u64 {
        // One thread may unlink a node before another has counted it.
        self.0.load(Relaxed).max(0) as u64
    }

    pub(super) fn add(&self, nodes: i64) {
        self.0.fetch_add(nodes, Relaxed);
    }
}
