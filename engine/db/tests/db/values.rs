//! Values that are stored apart from their keys: written once, collected, and brought back for scans.

use std::ops::{ControlFlow, Range};
use std::time::Duration;

use tierkv::stats::NamespaceStats;
use tierkv::{Db, ErrorKind, KeyRange, Namespace, NamespaceOptions, Options, ValuePlacement};
use tierkv::{WriteOptions, offline};

use crate::support::*;

const MIB: u64 = 1 << 20;

fn value(number: u64, version: u64) -> Vec<u8> {
    noise(version << 32 | number, 1024)
}

/// In no particular order.
fn store(namespace: &Namespace, numbers: Range<u64>, version: u64) {
    let mut numbers = Vec::from_iter(numbers);
    fastrand::Rng::with_seed(version).shuffle(&mut numbers);
    numbers.into_iter().for_each(|it| _ = namespace.put(key(it), value(it, version)).unwrap());
}

#[track_caller]
fn assert_holds(reader: &tierkv::Reader, numbers: Range<u64>, version: u64) {
    for number in numbers {
        assert!(reader.get(key(number)).unwrap().unwrap() == value(number, version), "{number}");
    }
}

fn stats_of(db: &Db, name: &str) -> NamespaceStats {
    db.stats().namespaces.into_iter().find(|it| it.name == name).unwrap()
}

fn scan_a_little(namespace: &Namespace, keys: u64) {
    for _ in 0..100 {
        let range = KeyRange::new(key(fastrand::u64(..keys - 50)), "z");
        assert_eq!(namespace.scan(range).limit(50).map(Result::unwrap).count(), 50);
    }
}

#[test]
fn a_burst_of_values_reaches_the_disk_once_and_leaves_plain_rocksdb() {
    let Fresh(db, dir) = fresh(options());
    let other = db.create_namespace("other", NamespaceOptions::new().ttl(true)).unwrap();
    let usual = db.stats().fs.ring.capacity_bytes;
    for round in 0..48 {
        store(&db, round * 512..(round + 1) * 512, 1);
        store(&other, round * 512..(round + 1) * 512, 1);
    }
    let files = db.stats().fs;
    let to_tables: u64 = files.devices.iter().map(|device| device.written_bytes).sum();
    assert!(to_tables < 60 * MIB && files.ring.drained_bytes < 16 * MIB, "{files:#?}");
    assert!(files.ring.syncs <= 2, "the flushes wrote the ring out: {:#?}", files.ring);
    eventually("the ring is small again", || db.stats().fs.ring.capacity_bytes == usual);
    let ring_file = dir.path().join("TIERKV.ring");
    eventually("its file is", || ring_file.metadata().unwrap().len() < usual + MIB);
    drop(other);
    db.close().unwrap();
    let expected = (0..48 * 512).map(|it| (key(it).into_bytes(), value(it, 1)));
    assert!(stock_contents(&open_stock(dir.path()), "default").into_iter().eq(expected));
}

#[test]
fn no_burst_takes_memory_from_reads_that_miss_the_cache() {
    const KEYS: u64 = 60_000;
    let dir = scratch();
    let options = || options().memory(32 * MIB);
    store(&Db::open(dir.path(), options()).unwrap(), 0..KEYS, 1);
    let (db, mut rng) = (Db::open(dir.path(), options()).unwrap(), fastrand::Rng::with_seed(1));
    for number in 0..3000 {
        (0..12).for_each(|_| assert!(db.get(key(rng.u64(..KEYS))).unwrap().is_some()));
        db.put(key(number), value(number, 2)).unwrap();
    }
    assert_eq!(runs(&db, "resize_ring", "write_rate"), 0);
    store(&db, 0..KEYS, 3);
    assert!(runs(&db, "resize_ring", "write_rate") > 0, "writes alone begin one");
}

#[test]
fn a_burst_begins_straight_after_reopening_whatever_the_directory_is_called() {
    let dir = scratch();
    let indirect = dir.path().join("link");
    std::fs::create_dir(dir.path().join("db")).unwrap();
    std::os::unix::fs::symlink("db", &indirect).unwrap();
    for _ in 0..2 {
        let db = Db::open(&indirect, options()).unwrap();
        (0..48).for_each(|round| store(&db, round * 512..(round + 1) * 512, 1));
        assert!(runs(&db, "flush", "log_ring") > 0, "{:#?}", db.stats().fs.ring);
    }
}

#[test]
fn tables_of_keys_keep_their_shape_across_a_restart() {
    let Fresh(db, dir) = fresh(options());
    store(&db, 0..20_000, 1);
    db.flush().unwrap();
    eventually("it is laid out for keys", || runs(&db, "retune", "values") > 0);
    db.close().unwrap();
    let before = saved_options(dir.path());
    let db = Db::open(dir.path(), options()).unwrap();
    assert_eq!(saved_options(dir.path()), before);
    assert_holds(&db, 0..100, 1);
}

#[test]
fn a_scan_fetches_separate_values_in_batches_in_both_directions() {
    let dir = scratch();
    let options = || options().values(ValuePlacement::Separate);
    let db = Db::open(dir.path(), options().memory(32 * MIB)).unwrap();
    store(&db, 0..40_000, 1);
    db.close().unwrap();
    std::fs::remove_file(dir.path().join("TIERKV.hot")).unwrap();

    let db = Db::open(dir.path(), options().memory(32 * MIB)).unwrap();
    // Opens every blob file.
    assert_holds(&db, 0..200, 1);
    for (first, reverse) in [(10_000, false), (30_000, true)] {
        let before = db.stats().fs.io;
        let scan = db.scan(KeyRange::new(key(first), key(first + 100))).reverse(reverse).limit(100);
        let mut values = Vec::from_iter(scan.map(|entry| entry.unwrap().value));
        values.sort();
        let mut expected = Vec::from_iter((first..first + 100).map(|it| value(it, 1)));
        expected.sort();
        assert!(values == expected);
        let after = db.stats().fs.io;
        let shared = (after.requests - before.requests) - (after.batches - before.batches);
        assert!(shared >= 8, "{before:?} {after:?}");
    }
}

#[test]
fn overwritten_values_are_collected_while_the_writes_go_on() {
    // All the tests share these threads, and a pass that waits for one lets writers run on.
    rocksdb::Env::new().unwrap().set_low_priority_background_threads(4);
    let Fresh(db, dir) = fresh(options());
    let (mut rng, mut versions) = (fastrand::Rng::with_seed(1), vec![0; 32 << 10]);
    store(&db, 0..32 << 10, 0);
    let mut most = 0;
    for version in 1..300_000 {
        // A quarter is never touched, and must not keep the rest from being collected.
        let number = rng.u64(..24 << 10);
        db.put(key(number), value(number, version)).unwrap();
        versions[number as usize] = version;
        if version % 1000 == 0 {
            most = most.max(stats_of(&db, "default").table_bytes);
        }
    }
    assert!(most < 150 * MIB, "{most} bytes held 32 MiB, after 300 MiB of writes");
    eventually("little garbage is left", || stats_of(&db, "default").table_bytes < 46 * MIB);
    db.close().unwrap();
    let db = Db::open(dir.path(), options()).unwrap();
    (0..)
        .zip(versions)
        .for_each(|(number, version)| assert_holds(&db, number..number + 1, version));
}

#[test]
fn a_snapshot_keeps_its_values_through_a_collection_and_then_frees_them() {
    let Fresh(db, _dir) = fresh(options());
    store(&db, 0..8192, 1);
    db.flush().unwrap();
    let snapshot = db.snapshot();
    store(&db, 0..4096, 2);
    db.compact().unwrap();
    assert_holds(&snapshot, 0..8192, 1);
    drop(snapshot);
    eventually("the old values are gone", || stats_of(&db, "default").blob_bytes < 10 * MIB);
    assert_holds(&db, 0..4096, 2);
    assert_holds(&db, 4096..8192, 1);
}

#[test]
fn expired_values_leave_files_that_also_hold_lasting_ones() {
    let clock = FakeClock::default();
    let Fresh(db, _dir) = fresh(clock.install(options()));
    let logins = db.create_namespace("logins", NamespaceOptions::new().ttl(true)).unwrap();
    let brief = WriteOptions::new().ttl(Duration::from_secs(60));
    for number in 0..24_000 {
        let options = if number % 5 < 2 { brief } else { WriteOptions::new() };
        logins.put_with(key(number), value(number, 1), options).unwrap();
    }
    db.flush().unwrap();
    assert!(stats_of(&db, "logins").blob_bytes > 24 * MIB);
    clock.advance(60);
    eventually("they are gone", || stats_of(&db, "logins").blob_bytes < 19 * MIB);
    for number in 0..24_000 {
        let expected = (number % 5 >= 2).then(|| value(number, 1).into());
        assert!(logins.get(key(number)).unwrap() == expected, "{number}");
    }
}

#[test]
fn a_namespace_that_is_scanned_gets_its_values_back_until_puts_outweigh_the_scans() {
    let Fresh(db, dir) = fresh(options());
    store(&db, 0..8192, 1);
    db.flush().unwrap();
    assert_eq!(contents(&db).len(), 8192);
    assert!(stats_of(&db, "default").blob_bytes > 8 * MIB);
    eventually("no value is apart", || {
        scan_a_little(&db, 8192);
        stats_of(&db, "default").blob_bytes == 0
    });
    assert_holds(&db, 0..8192, 1);
    db.close().unwrap();

    let db = Db::open(dir.path(), options()).unwrap();
    store(&db, 0..1024, 2);
    db.flush().unwrap();
    assert_eq!(stats_of(&db, "default").blob_bytes, 0);
    eventually("values go apart again", || {
        store(&db, 0..8192, 3);
        stats_of(&db, "default").blob_bytes > 0
    });
    assert_holds(&db, 0..8192, 3);
}

#[test]
fn a_choice_holds_against_scans_and_outlasts_a_restore_but_not_its_namespace() {
    let (Fresh(db, _dir), copies) = (fresh(options()), scratch());
    let create = |name, values| db.create_namespace(name, NamespaceOptions::new().values(values));
    let apart = create("kept apart", ValuePlacement::Separate).unwrap();
    let together = create("together", ValuePlacement::Inline).unwrap();
    [&*db, &apart, &together].into_iter().for_each(|namespace| store(namespace, 0..2048, 1));
    db.flush().unwrap();
    assert_eq!(stats_of(&db, "together").blob_bytes, 0);
    (0..4).for_each(|_| scan_a_little(&apart, 2048));
    db.set_values(ValuePlacement::Inline).unwrap();
    eventually("its values have moved", || stats_of(&db, "default").blob_bytes == 0);
    assert!(stats_of(&db, "kept apart").blob_bytes > 2 * MIB);

    let [backup, restored] = ["backup", "restored"].map(|name| copies.path().join(name));
    db.backup(&backup).unwrap();
    offline::restore(&backup, &restored, &options(), |_| ControlFlow::Continue(())).unwrap();
    let db = Db::open(&restored, options()).unwrap();
    let placements = Vec::from_iter(db.namespaces().iter().map(Namespace::values));
    assert_eq!(
        placements,
        [ValuePlacement::Inline, ValuePlacement::Separate, ValuePlacement::Inline]
    );
    db.namespaces().iter().for_each(|namespace| assert_holds(namespace, 0..2048, 1));
    db.drop_namespace("together").unwrap();
    let namesake = db.create_namespace("together", NamespaceOptions::new()).unwrap();
    assert_eq!(namesake.values(), ValuePlacement::Auto);
}

#[test]
fn values_that_shrink_are_compressed_and_can_be_collected() {
    let Fresh(db, _dir) = fresh(options());
    let text = |number: u64| format!("{{\"id\":{number},\"state\":\"open\"}}").repeat(40);
    let fill = || (0..8192).for_each(|number| _ = db.put(key(number), text(number)).unwrap());
    eventually("they are compressed", || {
        fill();
        db.compact().unwrap();
        stats_of(&db, "default").blob_bytes < 2 * MIB
    });
    db.compact().unwrap();
    assert!(stats_of(&db, "default").blob_bytes > 0);
    (0..8192).for_each(|number| assert_eq!(db.get(key(number)).unwrap().unwrap(), text(number)));
}

#[test]
fn many_small_flushes_leave_few_blob_files() {
    let Fresh(db, dir) = fresh(options());
    for number in 0..150 {
        store(&db, number..number + 1, 1);
        db.flush().unwrap();
    }
    eventually("they are merged", || count_ending(dir.path(), ".blob") <= 64);
    eventually("it is counted", || runs(&db, "compact", "small_blob_files") > 0);
    assert_holds(&db, 0..150, 1);
}

#[test]
fn an_adopted_database_gets_blob_files_only_on_request() {
    let dir = scratch();
    rocksdb::DB::open_default(dir.path()).unwrap().put("old", "value").unwrap();
    let blobs_after_writes = |options: Options| {
        let db = Db::open(dir.path(), options).unwrap();
        store(&db, 0..1024, 1);
        db.compact().unwrap();
        stats_of(&db, "default").blob_bytes
    };
    assert_eq!([options(), options()].map(blobs_after_writes), [0, 0]);
    assert!(blobs_after_writes(options().values(ValuePlacement::Auto)) > MIB);
    assert_eq!(stock_contents(&open_stock(dir.path()), "default").len(), 1025);
}

#[test]
fn rocksdb_options_that_place_values_have_the_last_word() {
    let own = || options().rocksdb_options("min_blob_size=4096");
    let Fresh(db, _dir) = fresh(own());
    store(&db, 0..100, 1);
    db.flush().unwrap();
    assert_eq!(stats_of(&db, "default").blob_bytes, 0);
    let error = db.set_values(ValuePlacement::Separate).unwrap_err();
    assert!(error.to_string().contains("min_blob_size"), "{error}");
    let refused = Db::open(scratch().path(), own().values(ValuePlacement::Auto));
    assert_eq!(kind(refused), ErrorKind::InvalidArgument);
}
