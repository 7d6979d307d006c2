//! Random operations, with restarts, agree with an in-memory model.
//!
//! `TIERKV_MODEL_SEEDS=500` makes a long run.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::Duration;

use fastrand::Rng;
use tierkv::{
    Batch, Bytes, Condition, Db, ErrorKind, KeyRange, NamespaceOptions, Options, Reader, Snapshot,
    Swap, WriteOptions,
};

use crate::support::{FakeClock, block_on, kind, noise, on_devices, scratch};

const STEPS: usize = 1500;
const NAMES: [&str; 3] = ["default", "plain", "expiring"];

/// Each key's value, and the second at which it expires.
type Table = BTreeMap<Bytes, (Bytes, u64)>;

#[derive(Clone, Default)]
struct Model {
    tables: [Table; 3],
    now: u64,
    /// The namespaces that were made again since this snapshot.
    replaced: [bool; 3],
}

impl Model {
    fn get(&self, table: usize, key: &Bytes) -> Option<Bytes> {
        self.tables[table].get(key).filter(|(_, expiry)| self.now < *expiry).map(|it| it.0.clone())
    }

    fn put(&mut self, table: usize, key: Bytes, value: Bytes, ttl: Option<u64>) {
        self.tables[table].insert(key, (value, ttl.map_or(u64::MAX, |ttl| self.now + ttl)));
    }
}

struct Run {
    random: Rng,
    model: Model,
    snapshots: Vec<(Snapshot, Model)>,
    clock: FakeClock,
}

impl Run {
    fn key(&mut self) -> Bytes {
        let length = self.random.usize(..4);
        (0..length).map(|_| [0, b'a', b'b', 0xff][self.random.usize(..4)]).collect()
    }

    fn value(&mut self) -> Bytes {
        let longest = if self.random.u8(..100) == 0 { 400_000 } else { 300 };
        noise(self.random.u64(..), self.random.usize(..longest)).into()
    }

    fn ttl(&mut self, table: usize) -> Option<u64> {
        (table == 2 && self.random.bool()).then(|| self.random.u64(1..6))
    }

    fn range(&mut self) -> KeyRange {
        let (one, other) = (self.key(), self.key());
        match self.random.u8(..4) {
            0 => KeyRange::prefix(one),
            1 => KeyRange::starting_at(one),
            _ => KeyRange::new((&one).min(&other), (&one).max(&other)),
        }
    }

    fn step(&mut self, db: &Db) {
        let table = self.random.usize(..3);
        let namespace = db.namespace(NAMES[table]).unwrap();
        let key = self.key();
        match self.random.u16(..1000) {
            0..250 => {
                let (value, ttl) = (self.value(), self.ttl(table));
                namespace.put_with(&key, &value, write_options(ttl)).unwrap();
                self.model.put(table, key, value, ttl);
            }
            250..290 => {
                namespace.delete(&key).unwrap();
                self.model.tables[table].remove(&key);
            }
            290..300 => {
                let range = self.range();
                namespace.delete_range(range.clone()).unwrap();
                self.model.tables[table].retain(|key, _| !range.contains(key));
            }
            300..380 => self.batch(db),
            380..430 => {
                let current = self.model.get(table, &key);
                let expected = if self.random.bool() { current.clone() } else { None };
                let (new, ttl) = (self.value(), self.ttl(table));
                let options = write_options(ttl);
                match namespace
                    .compare_and_swap(&key, expected.as_deref(), Some(&new), options)
                    .unwrap()
                {
                    Swap::Done(_) => {
                        assert_eq!(expected, current);
                        self.model.put(table, key, new, ttl);
                    }
                    Swap::Mismatch(found) => assert!(found == current && found != expected),
                }
            }
            430..450 => {
                self.clock.advance(1);
                self.model.now = self.clock.seconds();
            }
            450..460 => {
                self.snapshots.truncate(2);
                self.snapshots.insert(0, (db.snapshot(), self.model.clone()));
            }
            460..463 => db.flush().unwrap(),
            463..466 => namespace.compact_range(self.range()).unwrap(),
            466 if table > 0 => {
                db.drop_namespace(NAMES[table]).unwrap();
                assert_eq!(kind(namespace.get(&key)), ErrorKind::NotFound);
                db.create_namespace(NAMES[table], NamespaceOptions::new().ttl(table == 2)).unwrap();
                self.model.tables[table].clear();
                self.snapshots.iter_mut().for_each(|(_, model)| model.replaced[table] = true);
            }
            467..469 => db.set_cache_bypass(self.random.u8(..4) == 0).unwrap(),
            469..600 if !self.snapshots.is_empty() => {
                let (snapshot, model) =
                    self.snapshots[self.random.usize(..self.snapshots.len())].clone();
                match snapshot.namespace(&namespace) {
                    refusal if model.replaced[table] => {
                        assert_eq!(kind(refusal), ErrorKind::NotFound)
                    }
                    reader => self.read(&reader.unwrap(), &model, table),
                }
            }
            _ => self.read(&namespace, &self.model.clone(), table),
        }
    }

    fn batch(&mut self, db: &Db) {
        let (mut batch, mut after) = (Batch::new(), self.model.clone());
        let mut holds = Vec::new();
        for _ in 0..self.random.usize(..7) {
            let (table, key) = (self.random.usize(..3), self.key());
            batch.namespace(&db.namespace(NAMES[table]).unwrap());
            match self.random.u8(..20) {
                0 => {
                    let range = self.range();
                    after.tables[table].retain(|key, _| !range.contains(key));
                    batch.delete_range(range);
                }
                1..4 => {
                    after.tables[table].remove(&key);
                    batch.delete(key);
                }
                4..8 => {
                    let current = self.model.get(table, &key);
                    let (condition, met) = match self.random.u8(..4) {
                        0 => (Condition::Exists, current.is_some()),
                        1 => (Condition::Absent, current.is_none()),
                        2 => (Condition::equals("never written"), false),
                        _ => (current.map_or(Condition::Absent, Condition::Equals), true),
                    };
                    batch.require(key, condition);
                    holds.push(met);
                }
                _ => {
                    let (value, ttl) = (self.value(), self.ttl(table));
                    after.put(table, key.clone(), value.clone(), ttl);
                    match ttl {
                        Some(ttl) => batch.put_with_ttl(key, value, Duration::from_secs(ttl)),
                        None => batch.put(key, value),
                    };
                }
            }
        }
        match (db.write(&batch), holds.iter().position(|met| !met)) {
            (Ok(sequence), None) => {
                assert_eq!(sequence, db.sequence());
                self.model = after;
            }
            (outcome, first_unmet) => {
                assert_eq!(outcome.unwrap_err().failed_condition(), first_unmet)
            }
        }
    }

    fn read(&mut self, reader: &Reader, model: &Model, table: usize) {
        let keys: Vec<_> = (0..self.random.usize(1..9)).map(|_| self.key()).collect();
        let values: Vec<_> = keys.iter().map(|key| model.get(table, key)).collect();
        match self.random.u8(..6) {
            0 | 1 => assert_eq!(reader.get(&keys[0]).unwrap(), values[0]),
            2 => assert_eq!(block_on(reader.get_async(&keys[0])).unwrap(), values[0]),
            3 => assert_eq!(reader.multi_get(&keys).unwrap(), values),
            4 => assert_eq!(block_on(reader.multi_get_async(&keys)).unwrap(), values),
            _ => self.scan(reader, model, table),
        }
    }

    fn scan(&mut self, reader: &Reader, model: &Model, table: usize) {
        let (range, reverse, keys_only) = (self.range(), self.random.bool(), self.random.bool());
        let after = self.random.bool().then(|| self.key());
        let limit = self.random.bool().then(|| self.random.u64(..20));

        let past =
            |key: &Bytes| after.as_ref().is_none_or(|it| if reverse { key < it } else { key > it });
        let keys = model.tables[table].keys().filter(|key| range.contains(key) && past(key));
        let entry = |key: &Bytes| Some((key.clone(), model.get(table, key)?));
        let mut expected: Vec<_> = keys.filter_map(entry).collect();
        if reverse {
            expected.reverse();
        }
        expected.truncate(limit.unwrap_or(u64::MAX) as usize);
        expected.iter_mut().filter(|_| keys_only).for_each(|(_, value)| value.clear());

        let scan = reader.scan(range.clone()).reverse(reverse).keys_only(keys_only);
        let scan = after.iter().fold(scan, |scan, key| scan.after(key));
        let mut scan = limit.iter().fold(scan, |scan, &limit| scan.limit(limit));
        let copied = scan.by_ref().take(self.random.usize(..40)).map(Result::unwrap);
        let mut found: Vec<_> = copied.map(|entry| (entry.key, entry.value)).collect();
        let visited = scan.visit(|key, value| {
            found.push((key.to_vec().into(), value.to_vec().into()));
            ControlFlow::Continue(())
        });
        visited.unwrap();
        assert_eq!(found, expected);
    }
}

fn write_options(ttl: Option<u64>) -> WriteOptions {
    ttl.iter().fold(WriteOptions::new(), |options, &ttl| options.ttl(Duration::from_secs(ttl)))
}

fn run(seed: u64) {
    println!("{:?} runs seed {seed}", std::thread::current().id());
    let root = scratch();
    let mut run = Run {
        random: Rng::with_seed(seed),
        model: Model::default(),
        snapshots: Vec::new(),
        clock: FakeClock::default(),
    };
    let options: Options = on_devices(root.path(), "ssd", seed as usize % 3).0;
    let options = run.clock.install(options).record_cache(seed % 4 != 3);
    for life in 0..3 {
        let db = Db::open(root.path().join("db"), options.clone()).unwrap();
        if life == 0 {
            db.create_namespace(NAMES[1], NamespaceOptions::new()).unwrap();
            db.create_namespace(NAMES[2], NamespaceOptions::new().ttl(true)).unwrap();
        }
        (0..STEPS).for_each(|_| run.step(&db));
        run.snapshots.clear();
        if run.random.bool() {
            db.close().unwrap();
        }
    }
}

#[test]
fn random_operations_agree_with_the_model() {
    let seeds = std::env::var("TIERKV_MODEL_SEEDS").map_or(4, |seeds| seeds.parse().unwrap());
    // A run mostly waits for syncs, so several go side by side.
    std::thread::scope(|scope| {
        for first in 0..4 {
            scope.spawn(move || (first..seeds).step_by(4).for_each(run));
        }
    });
}
