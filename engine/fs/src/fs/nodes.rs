//! The cached files, by inode. A node keeps its file open, so its inode cannot be reused under it.
//!
//! A node outlives its last handle, since a table is written, closed and opened again to be read.
//! While it is idle anybody may change the file, so its fingerprint is compared on the next open.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use super::{Shared, key_of};
use crate::cache::CachedFile;
use crate::directory::Key;
use crate::error::Result;
use crate::volume::Store;

/// Idle nodes beyond this many are retired, oldest first.
const MOST_IDLE: usize = 256;

/// So are those beyond one part in this many of the process's file descriptors.
const IDLE_SHARE: u64 = 8;

pub(super) struct Node {
    pub file: Arc<CachedFile>,
    /// The directory that it was first opened in.
    pub dir: Key,
    handles: usize,
    /// Counts the times that any node became idle; 0 if this one is waiting for its first use.
    idle_since: u64,
    fingerprint: Option<u64>,
    /// Its name there has been removed. A checkpoint's link must not keep its pages cached.
    is_removed: bool,
}

#[derive(Default)]
pub(super) struct Nodes {
    table: Mutex<BTreeMap<Key, Node>>,
    last_id: AtomicU64,
    clock: AtomicU64,
}

/// Keeps a node from being retired.
pub(super) struct NodeRef {
    pub file: Arc<CachedFile>,
    key: Key,
    shared: Arc<Shared>,
    /// Opened only to restore its pages, ahead of its user.
    pub is_anticipated: bool,
}

impl Nodes {
    pub fn all(&self) -> Vec<Arc<CachedFile>> {
        self.table.lock().values().map(|node| node.file.clone()).collect()
    }

    pub fn get(&self, key: Key) -> Option<Arc<CachedFile>> {
        self.table.lock().get(&key).map(|node| node.file.clone())
    }

    pub fn note_removed(&self, key: Key, dir: Key) {
        if let Some(node) = self.table.lock().get_mut(&key).filter(|node| node.dir == dir) {
            node.is_removed = true;
        }
    }

    /// The file, if somebody has it open.
    pub fn get_open(&self, key: Key) -> Option<Arc<CachedFile>> {
        self.table.lock().get(&key).filter(|node| node.handles > 0).map(|node| node.file.clone())
    }
}

impl Shared {
    fn reference(self: &Arc<Self>, key: Key, node: &mut Node) -> NodeRef {
        node.handles += 1;
        NodeRef { file: node.file.clone(), key, shared: self.clone(), is_anticipated: false }
    }

    /// The node of a file, unless there is none or the file has changed behind it.
    pub(super) fn acquire(self: &Arc<Self>, key: Key) -> Option<NodeRef> {
        let mut table = self.nodes.table.lock();
        let node = table.get_mut(&key)?;
        if node.handles > 0
            || node.fingerprint.is_some() && node.fingerprint == node.file.store.fingerprint().ok()
        {
            return Some(self.reference(key, node));
        }
        let stale = table.remove(&key)?;
        drop(table);
        self.cache().retire(&stale.file);
        None
    }

    /// Another thread may have opened the same file meanwhile; its node then wins.
    pub(super) fn register(self: &Arc<Self>, store: Store, dir: Key) -> Result<NodeRef> {
        let key = key_of(&store.named().stat()?);
        let file = Arc::new(CachedFile::new(self.nodes.last_id.fetch_add(1, SeqCst) + 1, store)?);
        let mut table = self.nodes.table.lock();
        let node = table.entry(key).or_insert(Node {
            file,
            dir,
            handles: 0,
            idle_since: 0,
            fingerprint: None,
            is_removed: false,
        });
        Ok(self.reference(key, node))
    }

    /// Runs `change`, which alters the names of these files, and with them their fingerprints.
    pub(super) fn renaming(
        self: &Arc<Self>,
        keys: &[Key],
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let nodes: Vec<_> = keys.iter().filter_map(|&key| self.acquire(key)).collect();
        let outcome = change();
        nodes.iter().for_each(|node| self.cache().seal(&node.file));
        outcome
    }

    pub(super) fn retire_idle(&self, mut is_unwanted: impl FnMut(&Node) -> bool) {
        let mut table = self.nodes.table.lock();
        let retired: Vec<_> =
            table.extract_if(.., |_, node| node.handles == 0 && is_unwanted(node)).collect();
        drop(table);
        retired.iter().for_each(|(_, node)| self.cache().retire(&node.file));
    }

    /// Lets go of idle files that somebody else has deleted, which frees their space.
    pub(super) fn retire_deleted(&self) {
        self.retire_idle(|node| is_deleted(&node.file));
    }

    fn retire_surplus(&self) {
        let table = self.nodes.table.lock();
        let idle = table.values().filter(|node| node.handles == 0 && node.idle_since > 0);
        let idle = idle.map(|node| (node.idle_since, node.file.store.open_files())).collect();
        drop(table);
        if let Some(newest) = newest_to_go(idle, descriptor_limit() / IDLE_SHARE) {
            self.retire_idle(|node| (1..=newest).contains(&node.idle_since));
        }
    }
}

pub(super) fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Takes each node's `idle_since` and open files, and gives the `idle_since` of the newest surplus.
fn newest_to_go(mut idle: Vec<(u64, u64)>, most_files: u64) -> Option<u64> {
    idle.sort_unstable();
    let mut held = 0;
    for (newer, (since, files)) in idle.into_iter().rev().enumerate() {
        held += files;
        if newer == MOST_IDLE || held > most_files {
            return Some(since);
        }
    }
    None
}

pub(super) fn is_deleted(file: &CachedFile) -> bool {
    file.store.named().stat().is_ok_and(|stat| stat.links == 0)
}

impl Drop for NodeRef {
    fn drop(&mut self) {
        let Self { shared, key, file, .. } = self;
        let mut table = shared.nodes.table.lock();
        let Some(node) = table.get_mut(key) else { return };
        node.handles -= 1;
        if node.handles > 0 {
            return;
        }
        node.fingerprint = file.store.fingerprint().ok();
        if node.is_removed
            || node.fingerprint.is_none()
            || file.healthy().is_err()
            || is_deleted(file)
        {
            table.remove(key);
            drop(table);
            return shared.cache().retire(file);
        }
        if !self.is_anticipated {
            node.idle_since = shared.nodes.clock.fetch_add(1, SeqCst) + 1;
            let is_worth_a_look = node.idle_since.is_multiple_of(16);
            drop(table);
            if is_worth_a_look {
                shared.retire_surplus();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::newest_to_go;

    #[test]
    fn idle_nodes_are_bounded_by_their_number_and_their_descriptors() {
        let idle = |count: u64, files: u64| Vec::from_iter((1..=count).map(|since| (since, files)));
        assert_eq!(newest_to_go(idle(256, 1), u64::MAX), None);
        assert_eq!(newest_to_go(idle(300, 1), u64::MAX), Some(44));
        assert_eq!(newest_to_go(idle(100, 5), 128), Some(75));
    }
}
