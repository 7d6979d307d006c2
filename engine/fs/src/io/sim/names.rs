//! Directories: their visible entries, their durable entries, and the changes in between.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;

use fastrand::Rng;

/// Identifies a file or directory. Unlike an inode number, it is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Id(pub u64);

/// A directory and a name in it.
pub(super) type Name = (Id, OsString);

/// Edits that happen together or not at all: each name gets a new target, or is removed.
pub(super) type Change = Vec<(Name, Option<Id>)>;

#[derive(Clone, Default)]
pub(super) struct Names {
    visible: BTreeMap<Name, Id>,
    durable: BTreeMap<Name, Id>,
    unsynced: Vec<Change>,
}

fn apply(entries: &mut BTreeMap<Name, Id>, change: &Change) {
    for (name, target) in change {
        match target {
            Some(id) => entries.insert(name.clone(), *id),
            None => entries.remove(name),
        };
    }
}

fn entries_of(entries: &BTreeMap<Name, Id>, dir: Id) -> impl Iterator<Item = (&OsString, Id)> {
    let from_dir = entries.range((dir, OsString::new())..);
    from_dir.take_while(move |(name, _)| name.0 == dir).map(|(name, &id)| (&name.1, id))
}

impl Names {
    pub fn get(&self, name: &Name) -> Option<Id> {
        self.visible.get(name).copied()
    }

    pub fn list(&self, dir: Id) -> impl Iterator<Item = (&OsString, Id)> {
        entries_of(&self.visible, dir)
    }

    pub fn change(&mut self, change: Change) {
        apply(&mut self.visible, &change);
        self.unsynced.push(change);
    }

    /// Makes the changes to `dir` durable, with the earlier ones that they build on.
    pub fn sync(&mut self, dir: Id) {
        let mut needed = BTreeSet::new();
        let (mut synced, mut left) = (Vec::new(), Vec::new());
        for change in self.unsynced.drain(..).rev() {
            if change.iter().any(|(name, _)| name.0 == dir || needed.contains(name)) {
                needed.extend(change.iter().map(|(name, _)| name.clone()));
                synced.push(change);
            } else {
                left.push(change);
            }
        }
        synced.iter().rev().for_each(|change| apply(&mut self.durable, change));
        self.unsynced.extend(left.into_iter().rev());
    }

    /// Keeps any of the unsynced changes, but none that builds on a lost one, and empties the
    /// directories that are `volatile`.
    pub fn lose_power(&mut self, rng: &mut Rng, volatile: impl Fn(Id) -> bool) {
        let survival = [0.0, 0.5, 0.5, 0.9, 1.0][rng.usize(..5)];
        let mut lost = BTreeSet::new();
        for change in self.unsynced.drain(..) {
            if rng.f64() < survival && change.iter().all(|(name, _)| !lost.contains(name)) {
                apply(&mut self.durable, &change);
            } else {
                lost.extend(change.into_iter().map(|(name, _)| name));
            }
        }
        self.durable.retain(|name, _| !volatile(name.0));
        self.visible = self.durable.clone();
    }

    /// Forgets the directories that no power loss could bring back under `root`, and returns all
    /// that one could.
    pub fn retain_reachable(&mut self, root: Id) -> BTreeSet<Id> {
        let mut reachable = BTreeSet::new();
        let mut pending = vec![root];
        pending.extend(self.unsynced.iter().flatten().filter_map(|&(_, target)| target));
        while let Some(id) = pending.pop() {
            if reachable.insert(id) {
                pending.extend(entries_of(&self.durable, id).map(|(_, child)| child));
            }
        }
        self.visible.retain(|name, _| reachable.contains(&name.0));
        self.durable.retain(|name, _| reachable.contains(&name.0));
        reachable
    }

    /// The target of every visible name.
    pub fn targets(&self) -> impl Iterator<Item = Id> {
        self.visible.values().copied()
    }
}
