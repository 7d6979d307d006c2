//! One writer's own record of what it wrote and what was acknowledged.
//!
//! A writer's batches are numbered, touch only its own keys, and each stores its number in the
//! writer's head key. The head therefore says which prefix of them a database must hold exactly.

use std::collections::BTreeMap;

use fastrand::Rng;
use tierkv::{Batch, Bytes, KeyRange, Namespace};

use crate::machine::noise;

const KEYS: u8 = 200;

/// By namespace and key.
type State = BTreeMap<(usize, String), Bytes>;

enum Change {
    Put(usize, String, Bytes),
    Delete(usize, String),
    DeleteRange(usize, String, String),
}

struct Written {
    changes: Vec<Change>,
    /// Set by an acknowledgement that counts.
    sequence: Option<u64>,
}

pub struct Ledger {
    prefix: String,
    /// What the last recovery showed, and how many batches that was.
    base: (State, usize),
    written: Vec<Written>,
}

/// The sequence numbers on either side of the point at which a crash cut a writer's batches.
pub struct Cut {
    pub last_kept: Option<u64>,
    pub first_lost: Option<u64>,
}

impl Ledger {
    pub fn new(writer: usize) -> Self {
        Self { prefix: format!("writer{writer}/"), base: Default::default(), written: Vec::new() }
    }

    fn head(&self) -> String {
        format!("{}head", self.prefix)
    }

    /// Records a new batch as attempted.
    pub fn next_batch(&mut self, namespaces: &[Namespace], rng: &mut Rng) -> Batch {
        let mut changes = Vec::new();
        for _ in 0..rng.usize(1..4) {
            let (namespace, number) = (rng.usize(..namespaces.len()), rng.u8(..KEYS));
            let [key, end] = [number, number + 5].map(|it| format!("{}{it:03}", self.prefix));
            changes.push(match rng.u16(..400) {
                0..4 => Change::DeleteRange(namespace, key, end),
                4..40 => Change::Delete(namespace, key),
                // A blob, and sometimes larger than the ring.
                40 => Change::Put(namespace, key, noise(rng.u64(..), rng.usize(..100_000)).into()),
                _ => Change::Put(namespace, key, noise(rng.u64(..), rng.usize(..1500)).into()),
            });
        }
        let number = self.base.1 + self.written.len() + 1;
        changes.push(Change::Put(0, self.head(), number.to_string().into()));
        let mut batch = Batch::new();
        for change in &changes {
            match change {
                Change::Put(at, key, value) => {
                    batch.namespace(&namespaces[*at]).put(key.clone(), value.clone())
                }
                Change::Delete(at, key) => batch.namespace(&namespaces[*at]).delete(key.clone()),
                Change::DeleteRange(at, start, end) => batch
                    .namespace(&namespaces[*at])
                    .delete_range(KeyRange::new(start.clone(), end.clone())),
            };
        }
        self.written.push(Written { changes, sequence: None });
        batch
    }

    pub fn acknowledge(&mut self, sequence: u64) {
        self.written.last_mut().expect("a batch was attempted").sequence = Some(sequence);
    }

    /// Checks that the database holds a prefix of the batches, each whole, and goes on from there.
    pub fn recover(&mut self, namespaces: &[Namespace]) -> Result<Cut, String> {
        let mut found = State::new();
        for (at, namespace) in namespaces.iter().enumerate() {
            for entry in namespace.scan(KeyRange::prefix(self.prefix.clone())) {
                let entry = entry.map_err(|error| format!("unreadable: {error}"))?;
                found.insert((at, String::from_utf8_lossy(&entry.key).into()), entry.value);
            }
        }
        let head = found.get(&(0, self.head())).map(|text| String::from_utf8_lossy(text).parse());
        let head: usize = head.unwrap_or(Ok(0)).map_err(|_| "a head holds a wrong value")?;
        let kept = head.checked_sub(self.base.1).ok_or("lost what an earlier recovery showed")?;
        let written = std::mem::take(&mut self.written);
        let (kept, lost) = written.split_at_checked(kept).ok_or("kept what was never written")?;
        let state = &mut self.base.0;
        for change in kept.iter().flat_map(|batch| &batch.changes) {
            match change {
                Change::Put(at, key, value) => _ = state.insert((*at, key.clone()), value.clone()),
                Change::Delete(at, key) => _ = state.remove(&(*at, key.clone())),
                Change::DeleteRange(at, start, end) => {
                    state.retain(|key, _| key.0 != *at || !(start..end).contains(&&key.1));
                }
            }
        }
        if let Some(key) =
            found.keys().chain(state.keys()).find(|it| found.get(it) != state.get(it))
        {
            return Err(format!("{key:?} is not as batch {head} left it"));
        }
        self.base.1 = head;
        Ok(Cut {
            last_kept: kept.iter().filter_map(|batch| batch.sequence).max(),
            first_lost: lost.iter().filter_map(|batch| batch.sequence).min(),
        })
    }
}
