//! The space of what is deleted or has expired comes back with no further call, and nothing else goes.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use tierkv::{Db, KeyRange, Namespace, NamespaceOptions, Options, WriteOptions};

use crate::support::*;

const BYTES: u64 = 12 << 20;

/// How the data lies when it dies.
#[derive(Clone, Copy)]
enum Shape {
    Tables,
    Logs,
    Blobs,
    ManyNamespaces,
}

struct Loaded {
    spaces: Vec<Namespace>,
    keys: Range<u64>,
    db: Db,
    clock: FakeClock,
    dir: tempfile::TempDir,
}

fn load(shape: Shape) -> Loaded {
    let clock = FakeClock::default();
    let memory = if matches!(shape, Shape::Logs) { 1 << 30 } else { 32 << 20 };
    let Fresh(db, dir) = fresh(clock.install(Options::new().memory(memory).ring_size(1 << 20)));
    let count = if matches!(shape, Shape::ManyNamespaces) { 40 } else { 1 };
    let size = if matches!(shape, Shape::Blobs) { 300_000 } else { 1000 };
    let create = |number| db.create_namespace(&key(number), NamespaceOptions::new().ttl(true));
    let spaces: Vec<_> = (0..count).map(|number| create(number).unwrap()).collect();
    let keys = 0..BYTES / size / count;
    for (space, number) in spaces.iter().flat_map(|it| keys.clone().map(move |key| (it, key))) {
        let lifetime = WriteOptions::new().ttl(Duration::from_secs(1000 + number % 7));
        space.put_with(key(number), noise(number, size as usize), lifetime).unwrap();
    }
    if !matches!(shape, Shape::Logs) {
        db.flush().unwrap();
    }
    eventually("it is all on the disk", || disk_use(dir.path()) > BYTES * 9 / 10);
    Loaded { spaces, keys, db, clock, dir }
}

fn comes_back(dir: &Path) {
    eventually("the space is back", || disk_use(dir) < BYTES / 4);
}

fn comes_back_after(kill: fn(&Loaded)) {
    std::thread::scope(|scope| {
        for shape in [Shape::Tables, Shape::Logs, Shape::Blobs, Shape::ManyNamespaces] {
            scope.spawn(move || {
                let loaded = load(shape);
                kill(&loaded);
                comes_back(loaded.dir.path());
                assert!(loaded.spaces.iter().all(|space| contents(space).is_empty()));
            });
        }
    });
}

#[test]
fn after_a_range_deletion() {
    comes_back_after(|it| {
        it.spaces.iter().for_each(|it| _ = it.delete_range(KeyRange::all()).unwrap())
    });
}

#[test]
fn after_deleting_each_key() {
    comes_back_after(|it| {
        for space in &it.spaces {
            it.keys.clone().for_each(|number| _ = space.delete(key(number)).unwrap());
        }
    });
}

#[test]
fn after_expiry() {
    comes_back_after(|it| it.clock.advance(2000));
}

#[test]
fn after_a_restart_and_in_tables_that_have_no_samples() {
    let dir = scratch();
    let mut stock_options = rocksdb::Options::default();
    stock_options.create_if_missing(true);
    let stock = rocksdb::DB::open(&stock_options, dir.path()).unwrap();
    (0..12_000).for_each(|number| stock.put(key(number), noise(number, 1000)).unwrap());
    stock.compact_range(None::<&[u8]>, None::<&[u8]>);
    (10..12_000).for_each(|number| stock.delete(key(number)).unwrap());
    drop(stock);
    let db = Db::open(dir.path(), options()).unwrap();
    comes_back(dir.path());
    assert_eq!(contents(&db).len(), 10);
}

#[test]
fn of_keys_that_expire_after_a_restart() {
    let Loaded { spaces, db, clock, dir, .. } = load(Shape::Tables);
    // So that no compaction is due when it opens again.
    db.compact().unwrap();
    drop((spaces, db));
    let _db = Db::open(dir.path(), clock.install(options())).unwrap();
    clock.advance(2000);
    comes_back(dir.path());
}

#[test]
fn while_other_keys_are_being_written() {
    let it = load(Shape::Tables);
    it.spaces[0].delete_range(KeyRange::all()).unwrap();
    eventually("the space is back", || {
        it.spaces[0].put("counter", "busy").unwrap();
        disk_use(it.dir.path()) < BYTES / 4
    });
}

#[test]
fn of_blob_files_in_which_a_few_values_live_on() {
    let it = load(Shape::Blobs);
    let dead = it.keys.clone().filter(|number| number % 8 > 0);
    dead.for_each(|number| _ = it.spaces[0].delete(key(number)).unwrap());
    comes_back(it.dir.path());
    assert_eq!(contents(&it.spaces[0]).len(), 6);
}

#[test]
fn but_not_from_under_a_snapshot_or_a_later_write() {
    let (it, witness) = (load(Shape::Tables), load(Shape::Tables));
    let space = &it.spaces[0];
    it.db.compact().unwrap();
    let before = it.db.snapshot().namespace(space).unwrap();
    space.delete_range(KeyRange::all()).unwrap();
    space.put(key(5000), "later").unwrap();
    // The other database shows when this one has had the time to go wrong.
    witness.spaces[0].delete_range(KeyRange::all()).unwrap();
    comes_back(witness.dir.path());
    assert_eq!(contents(&before).len() as u64, it.keys.end);

    drop(before);
    comes_back(it.dir.path());
    assert_eq!(contents(space), [(key(5000).into_bytes(), b"later".to_vec())].into());
}
