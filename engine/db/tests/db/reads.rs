//! Reads that do not wait, read limits, and long scans.

use tierkv::{Batch, Db, ErrorKind, KeyRange, Options};

use crate::support::*;

const KEYS: u64 = 3000;

/// A database that is all in tables, of which nothing is cached.
fn cold(options: Options) -> Fresh {
    let options = options.reload_hot_pages(false);
    let Fresh(db, dir) = fresh(options.clone());
    (0..KEYS).for_each(|index| assert!(db.put(key(index), noise(index, 1000)).is_ok()));
    db.put("large", noise(0, 3 << 20)).unwrap();
    db.close().unwrap();
    Fresh(Db::open(dir.path(), options).unwrap(), dir)
}

fn device_reads(db: &Db) -> u64 {
    db.stats().fs.devices.iter().map(|device| device.reads).sum()
}

#[test]
fn try_calls_never_touch_the_disk() {
    let Fresh(db, _dir) = &cold(options().record_cache(false));
    let before = device_reads(db);
    assert_eq!(kind(db.try_get(key(500))), ErrorKind::WouldBlock);
    let mut scan = db.scan(KeyRange::starting_at(key(900)));
    assert_eq!(kind(scan.try_next().unwrap()), ErrorKind::WouldBlock);
    assert_eq!(device_reads(db), before);

    assert_eq!(block_on(db.get_async(key(500))).unwrap().unwrap(), noise(500, 1000));
    assert_eq!(db.try_get(key(500)).unwrap().unwrap(), noise(500, 1000));
    for index in 900..KEYS {
        let entry = scan.try_next().unwrap().or_else(|_| scan.next().unwrap()).unwrap();
        assert_eq!((entry.key, entry.value), (key(index).into(), noise(index, 1000).into()));
    }
}

#[test]
fn the_misses_of_a_multi_get_go_to_the_disk_together() {
    let Fresh(db, _dir) = &cold(options());
    // Otherwise a miss would bring its neighbours along.
    let _crowded = db.reserve_memory(56 << 20);
    for (first, asynchronous) in [(0, false), (1200, true)] {
        let indexes: Vec<_> = (0..60).map(|step| first + step * 20).collect();
        let keys: Vec<_> = indexes.iter().copied().map(key).collect();
        let before = db.stats().fs.io;
        let values =
            if asynchronous { block_on(db.multi_get_async(&keys)) } else { db.multi_get(&keys) };
        let after = db.stats().fs.io;
        assert!(
            values.unwrap().into_iter().eq(indexes.iter().map(|&it| Some(noise(it, 1000).into())))
        );
        assert!(after.requests - before.requests >= 60);
        // How a ring's own thread groups its reads depends on when they reach it.
        assert!(asynchronous || after.batches - before.batches <= 20, "{before:?} {after:?}");
    }
}

#[test]
fn a_database_that_fits_with_room_to_spare_is_warm_after_few_misses() {
    let Fresh(db, _dir) = &cold(options());
    let requests_for = |index| {
        let before = db.stats().fs.io.requests;
        assert_eq!(db.get(key(index)).unwrap().unwrap(), noise(index, 1000));
        db.stats().fs.io.requests - before
    };
    let mut starts = (0..2400).step_by(200);
    eventually("a miss brings its neighbours", || {
        let start = starts.next().expect("no miss did");
        std::thread::sleep(std::time::Duration::from_millis(500));
        requests_for(start) > 0 && requests_for(start + 50) == 0
    });
}

#[test]
fn reads_that_do_not_wait_pass_a_full_cache_by() {
    for values in ["enable_blob_files=false", "enable_blob_files=true;min_blob_size=512"] {
        pass_a_full_cache_by(&fresh(options().memory(32 << 20).rocksdb_options(values)).0);
    }
}

fn pass_a_full_cache_by(db: &Db) {
    const KEYS: u64 = 40_000;
    (0..KEYS).for_each(|index| assert!(db.put(key(index), noise(index, 1000)).is_ok()));
    db.flush().unwrap();
    type Read = fn(&Db, &[String]) -> Vec<Option<bytes::Bytes>>;
    let reads: [Read; 3] = [
        |db, keys| db.multi_get(keys).unwrap(),
        |db, keys| block_on(db.multi_get_async(keys)).unwrap(),
        |db, keys| keys.iter().map(|key| block_on(db.get_async(key)).unwrap()).collect(),
    ];
    let mut starts = (0..).map(|round| round * 20 % 400 + round / 20);
    for read in reads {
        // The governor and compactions move pages too, so one quiet round is enough.
        eventually("records are read without evictions", || {
            let snapshot = db.snapshot();
            assert_eq!(snapshot.scan(KeyRange::all()).count() as u64, KEYS);
            let indexes: Vec<_> = (starts.next().unwrap()..KEYS).step_by(400).collect();
            let keys: Vec<_> = indexes.iter().copied().map(key).collect();
            let before = db.stats().fs.cache;
            let values = read(db, &keys);
            let after = db.stats().fs.cache;
            assert!(values.into_iter().eq(indexes.iter().map(|&it| Some(noise(it, 1000).into()))));
            let loaded = after.evictions + after.used_pages;
            let loaded = loaded.abs_diff(before.evictions + before.used_pages);
            after.misses - before.misses > 20 + 2 * loaded
        });
    }
}

#[test]
fn reads_finish_when_nothing_can_stay_cached() {
    let Fresh(db, _dir) = &cold(options());
    db.set_cache_bypass(true).unwrap();
    let keys: Vec<_> = (0..200).map(|index| key(index * 7)).chain(["large".into()]).collect();
    let expected: Vec<_> = keys.iter().map(|key| db.get(key).unwrap()).collect();
    assert!(expected.iter().all(Option::is_some));
    assert!(db.multi_get(&keys).unwrap() == expected);
    assert!(block_on(db.multi_get_async(&keys)).unwrap() == expected);
    assert!(block_on(db.get_async("large")).unwrap() == expected[200]);
    let stats = db.stats();
    assert_eq!((stats.record_cache.records, stats.fs.cache.bypassed), (0, true));
}

#[test]
fn a_limited_reader_says_how_much_it_needs() {
    let Fresh(db, _dir) = &cold(options());
    let limited = db.max_bytes(2500);
    let needed = block_on(limited.get_async("large")).unwrap_err().needed_bytes().unwrap();
    assert!(
        block_on(db.max_bytes(needed).get_async("large")).unwrap().unwrap() == noise(0, 3 << 20)
    );
    assert_eq!(limited.multi_get(&[1, 2].map(key)).unwrap().len(), 2);
    assert_eq!(limited.multi_get(&[1, 2, 3, 4].map(key)).unwrap_err().needed_bytes(), Some(4000));

    let mut scan = limited.scan(KeyRange::starting_at(key(KEYS - 1)));
    assert_eq!(scan.next().unwrap().unwrap().key, key(KEYS - 1));
    let needed = scan.next().unwrap().unwrap_err().needed_bytes().unwrap();
    scan.set_max_bytes(needed);
    assert_eq!(scan.map(|entry| entry.unwrap().key).collect::<Vec<_>>(), ["large"]);
}

#[test]
fn a_long_scan_keeps_its_view_and_pins_no_memtable() {
    let Fresh(db, _dir) = &fresh(options());
    (0..KEYS).for_each(|index| assert!(db.put(key(index), noise(index, 1000)).is_ok()));
    let mut scan = db.scan(KeyRange::all()).reverse(true);
    assert_eq!(scan.next().unwrap().unwrap().key, key(KEYS - 1));
    db.delete_range(KeyRange::all()).unwrap();
    db.compact().unwrap();
    eventually("the memtable is freed", || db.stats().memory.memtable_bytes < 1 << 20);
    let rest = std::thread::spawn(|| scan.map(|entry| entry.unwrap().key).collect::<Vec<_>>());
    assert!(rest.join().unwrap().into_iter().eq((0..KEYS - 1).rev().map(key)));
}

#[test]
fn try_write_takes_only_what_needs_no_waiting() {
    let Fresh(db, _dir) = &fresh(options());
    assert_eq!(db.try_write(Batch::new().put("a", "1")).unwrap(), db.sequence());
    assert_eq!(kind(db.try_write(Batch::new().put("a", "2").sync(true))), ErrorKind::WouldBlock);
    assert_eq!(kind(db.try_write(Batch::new().put("a", vec![0; 1 << 20]))), ErrorKind::WouldBlock);
    assert_eq!(db.get("a").unwrap().unwrap(), "1");
}
