//! The cached files, by inode.
//!
//! A node outlives its last handle, since a table is closed and opened again many times. While it
//! is idle anybody may change the file, so its fingerprint is compared on the next open.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::{Mutex, MutexGuard};

use super::Shared;
use crate::cache::CachedFile;
use crate::directory::Key;
use crate::error::Result;
use crate::volume::Store;

/// How many idle files one turn of the janitor inspects.
const INSPECTIONS: usize = 512;

pub(super) struct Node {
    pub file: Arc<CachedFile>,
    /// The directory that it was first opened in.
    pub dir: Key,
    handles: usize,
    /// Its place in `Table::idle`, while it has no handle.
    idle_since: u64,
    fingerprint: Option<u64>,
    /// Its name there has been removed. A checkpoint's link must not keep its pages cached.
    is_removed: bool,
}

#[derive(Default)]
struct Table {
    nodes: BTreeMap<Key, Node>,
    /// Oldest first.
    idle: BTreeMap<u64, Key>,
    idle_bytes: u64,
    clock: u64,
    /// The last of `idle` that was inspected.
    inspected: u64,
}

impl Table {
    fn wake(&mut self, key: Key) -> Option<&mut Node> {
        let node = self.nodes.get_mut(&key)?;
        if self.idle.remove(&node.idle_since).is_some() {
            self.idle_bytes -= node.file.memory_bytes();
        }
        Some(node)
    }

    fn remove(&mut self, key: Key) -> Option<Node> {
        self.wake(key)?;
        self.nodes.remove(&key)
    }

    fn remove_all(&mut self, keys: Vec<Key>) -> Vec<Node> {
        keys.into_iter().filter_map(|key| self.remove(key)).collect()
    }

    /// Where a node is kept once its inode has gone to another file.
    fn displaced(file: &CachedFile) -> Key {
        (u64::MAX, file.id)
    }
}

#[derive(Default)]
pub(super) struct Nodes {
    table: Mutex<Table>,
    last_id: AtomicU64,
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
        self.table.lock().nodes.values().map(|node| node.file.clone()).collect()
    }

    pub fn get(&self, key: Key) -> Option<Arc<CachedFile>> {
        self.table.lock().nodes.get(&key).map(|node| node.file.clone())
    }

    pub fn note_removed(&self, key: Key, dir: Key) {
        if let Some(node) = self.table.lock().nodes.get_mut(&key).filter(|node| node.dir == dir) {
            node.is_removed = true;
        }
    }

    /// The file, if somebody has it open.
    pub fn get_open(&self, key: Key) -> Option<Arc<CachedFile>> {
        let table = self.table.lock();
        let file = table.nodes.get(&key).filter(|node| node.handles > 0)?.file.clone();
        drop(table);
        (!file.store.is_lost()).then_some(file)
    }
}

impl Shared {
    fn reference(self: &Arc<Self>, table: &mut Table, key: Key) -> Option<NodeRef> {
        let node = table.wake(key)?;
        node.handles += 1;
        let file = node.file.clone();
        self.cache().overhead.note_idle_files(table.idle_bytes);
        Some(NodeRef { file, key, shared: self.clone(), is_anticipated: false })
    }

    /// The node of a file, unless there is none or the file has changed behind it.
    pub(super) fn acquire(self: &Arc<Self>, key: Key) -> Option<NodeRef> {
        let mut table = self.nodes.table.lock();
        let node = table.nodes.get(&key)?;
        let is_current = match node.handles {
            0 => {
                node.fingerprint.is_some() && node.fingerprint == node.file.store.fingerprint().ok()
            }
            _ => !node.file.store.is_lost(),
        };
        if is_current {
            return self.reference(&mut table, key);
        }
        let stale = table.remove(key)?;
        if stale.handles > 0 {
            table.nodes.insert(Table::displaced(&stale.file), Node { is_removed: true, ..stale });
        } else {
            self.retire(table, vec![stale]);
        }
        None
    }

    /// If the file has a node already, that wins, and takes over the store's right to write.
    pub(super) fn register(self: &Arc<Self>, store: Store, dir: Key) -> Result<NodeRef> {
        let key = store.named().stat()?.key();
        let id = self.nodes.last_id.fetch_add(1, SeqCst) + 1;
        let file = Arc::new(CachedFile::new(id, store, self.cache().overhead.nodes.clone())?);
        let mut table = self.nodes.table.lock();
        let node = table.nodes.entry(key).or_insert_with(|| Node {
            file: file.clone(),
            dir,
            handles: 0,
            idle_since: 0,
            fingerprint: None,
            is_removed: false,
        });
        node.file.store.upgrade(&file.store);
        Ok(self.reference(&mut table, key).expect("it is in the table"))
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

    /// Drops the pages of nodes that have been taken out of the table, outside its lock.
    fn retire(&self, table: MutexGuard<'_, Table>, nodes: Vec<Node>) {
        self.cache().overhead.note_idle_files(table.idle_bytes);
        drop(table);
        nodes.iter().for_each(|node| self.cache().retire(&node.file));
    }

    pub(super) fn retire_idle(&self, mut is_unwanted: impl FnMut(&Node) -> bool) {
        let mut table = self.nodes.table.lock();
        let is_chosen = |key: &Key| table.nodes.get(key).is_some_and(&mut is_unwanted);
        let keys = table.idle.values().copied().filter(is_chosen).collect();
        let retired = table.remove_all(keys);
        self.retire(table, retired);
    }

    /// Lets go of some idle files that somebody else has deleted, which frees their space.
    /// Each call goes on where the last one stopped.
    pub(super) fn retire_deleted(&self) {
        let mut table = self.nodes.table.lock();
        let next =
            table.idle.range(table.inspected + 1..).chain(table.idle.range(..=table.inspected));
        let describe = |(&since, key)| Some((since, table.nodes.get(key)?.file.clone()));
        let mut files: Vec<_> = next.take(INSPECTIONS).filter_map(describe).collect();
        table.inspected = files.last().map_or(0, |&(since, _)| since);
        MutexGuard::unlocked(&mut table, || {
            files.retain(|(_, file)| is_deleted(file) || file.store.is_lost());
        });
        let keys = files.iter().filter_map(|(since, _)| table.idle.get(since).copied()).collect();
        let retired = table.remove_all(keys);
        self.retire(table, retired);
    }

    /// After the cache has shrunk.
    pub(super) fn retire_surplus(&self) {
        self.retire_oldest(self.nodes.table.lock());
    }

    fn retire_oldest(&self, mut table: MutexGuard<'_, Table>) {
        let mut retired = Vec::new();
        while table.idle_bytes > self.cache().overhead.room_for_idle_files()
            && let Some((_, &oldest)) = table.idle.first_key_value()
        {
            retired.extend(table.remove(oldest));
        }
        self.retire(table, retired);
    }
}

pub(super) fn is_deleted(file: &CachedFile) -> bool {
    file.store.named().stat().is_ok_and(|stat| stat.links == 0)
}

impl Drop for NodeRef {
    fn drop(&mut self) {
        let Self { shared, key, file, is_anticipated } = self;
        let mut guard = shared.nodes.table.lock();
        let table = &mut *guard;
        let is_in_place = table.nodes.get(key).is_some_and(|node| node.file.id == file.id);
        let key = if is_in_place { *key } else { Table::displaced(file) };
        let Some(node) = table.nodes.get_mut(&key) else { return };
        node.handles -= 1;
        if node.handles > 0 {
            return;
        }
        node.fingerprint = file.store.fingerprint().ok();
        if node.is_removed
            || node.fingerprint.is_none()
            || file.healthy().is_err()
            // Closing it has reported that these pages could not be written.
            || file.has_dirty_pages()
            || *is_anticipated && node.idle_since == 0 && !file.has_pages()
            || is_deleted(file)
        {
            let retired = table.remove(key).into_iter().collect();
            return shared.retire(guard, retired);
        }
        table.clock += 1;
        node.idle_since = table.clock;
        table.idle.insert(table.clock, key);
        table.idle_bytes += file.memory_bytes();
        shared.retire_oldest(guard);
    }
}
