//! Checks, through a real database and from many threads, that the record cache is invisible.
//!
//! Each group of keys has one writer, which moves all of the group to its next version at once: by
//! a put, a batch, or for some versions a deletion. A read must see a version no older than the last
//! acknowledged, or seen by anyone, before it began, and no newer than the last begun when it ended.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use bytes::Bytes;

use crate::api::batch::Batch;
use crate::api::db::Db;
use crate::base::range::KeyRange;
use crate::options::Options;
use crate::parts::records::Sabotage;

struct Group {
    prefix: String,
    keys: Vec<String>,
    begun: AtomicU64,
    /// The newest version that was acknowledged or seen.
    settled: AtomicU64,
}

fn is_deletion(version: u64) -> bool {
    version.is_multiple_of(5) || version.is_multiple_of(13)
}

impl Group {
    fn write(&self, db: &Db, version: u64) {
        self.begun.store(version, SeqCst);
        let mut batch = Batch::new();
        if version.is_multiple_of(5) {
            batch.delete_range(KeyRange::prefix(&self.prefix));
        } else {
            for key in &self.keys {
                // A value that the same batch replaces must never be seen.
                batch.put(key.clone(), u64::MAX.to_be_bytes().to_vec());
                match is_deletion(version) {
                    true => batch.delete(key.clone()),
                    false => batch.put(key.clone(), version.to_be_bytes().to_vec()),
                };
            }
        }
        match &self.keys[..] {
            [key] if !is_deletion(version) => db.put(key, version.to_be_bytes()).unwrap(),
            _ => db.write(&batch).unwrap(),
        };
        self.settled.fetch_max(version, SeqCst);
    }

    fn read(&self, db: &Db, random: &mut fastrand::Rng) -> Result<(), String> {
        let oldest = self.settled.load(SeqCst);
        let values: Vec<Option<Bytes>> = match random.bool() {
            true => db.multi_get(&self.keys).unwrap(),
            false => vec![db.get(&self.keys[random.usize(..self.keys.len())]).unwrap()],
        };
        let allowed = oldest..=self.begun.load(SeqCst);
        if values.iter().any(|value| *value != values[0]) {
            return Err(format!("half a batch: {values:?}"));
        }
        let version = match &values[0] {
            Some(value) => Some(u64::from_be_bytes(value[..].try_into().unwrap())),
            None => allowed.clone().find(|&version| is_deletion(version)),
        };
        let version = version.filter(|version| allowed.contains(version));
        let version =
            version.ok_or_else(|| format!("read {:?}, not one of {allowed:?}", values[0]))?;
        self.settled.fetch_max(version, SeqCst);
        Ok(())
    }
}

/// Returns the cache's hits, or the first violation.
fn check(sabotage: Option<Sabotage>, versions: u64) -> Result<u64, String> {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(dir.path(), Options::new().memory(64 << 20)).unwrap();
    if let Some(sabotage) = sabotage {
        db.engine.records.sabotage.set(sabotage).unwrap();
    }
    let groups = [1, 2, 4].map(|size| Group {
        prefix: format!("{size}/"),
        keys: (0..size).map(|key| format!("{size}/{key}")).collect(),
        begun: 0.into(),
        settled: 0.into(),
    });
    let (violation, done) = (OnceLock::new(), AtomicBool::new(false));
    let read = |group: &Group, random: &mut _| {
        if let Err(error) = group.read(&db, random) {
            let _ = violation.set(error);
        }
    };
    thread::scope(|scope| {
        let (db, groups, violation, done, read) = (&db, &groups, &violation, &done, &read);
        for seed in 0..3 {
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                while !done.load(SeqCst) {
                    read(&groups[random.usize(..groups.len())], &mut random);
                }
            });
        }
        let writers = groups.each_ref().map(|group| {
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(group.keys.len() as u64);
                for version in (1..=versions).take_while(|_| violation.get().is_none()) {
                    group.write(db, version);
                    (0..random.u8(..3)).for_each(|_| read(group, &mut random));
                    // Every read of a memtable goes through all of its range deletions.
                    if version.is_multiple_of(500) {
                        db.flush().unwrap();
                    }
                }
            })
        });
        let finished = writers.map(|writer| writer.join());
        done.store(true, SeqCst);
        finished.into_iter().for_each(Result::unwrap);
    });
    violation.into_inner().map_or(Ok(db.stats().record_cache.hits), Err)
}

#[test]
fn no_reader_sees_a_stale_value_or_half_a_batch() {
    let versions = std::env::var("TIERKV_HISTORY_VERSIONS").map_or(3000, |it| it.parse().unwrap());
    assert!(check(None, versions).unwrap() > 100, "the cache was hardly used");
}

#[test]
fn the_check_fails_when_invalidation_is_broken() {
    for sabotage in [Sabotage::SkipUpdates, Sabotage::IgnoreRanges, Sabotage::TrustOldTickets] {
        // It stops at the first violation, so this many versions are written only if there is none.
        assert!(check(Some(sabotage), 1_000_000).is_err(), "{sabotage:?} went unnoticed");
    }
}
