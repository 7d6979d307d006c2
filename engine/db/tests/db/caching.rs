//! What is cached where, and how much reaches the device.

use tierkv::{Db, KeyRange, ValuePlacement};

use crate::support::*;

const RECORDS: u64 = 48_000;

/// Twice as much data as memory, written in no order so that the levels overlap.
fn loaded(record_cache: bool, values: ValuePlacement) -> Fresh {
    let fresh = fresh(options().memory(32 << 20).record_cache(record_cache).values(values));
    for index in (0..RECORDS).map(|index| index * 7919 % RECORDS) {
        fresh.0.put(key(index), noise(index, 1300)).unwrap();
    }
    fresh.0.flush().unwrap();
    eventually("compaction ends", || !fresh.0.stats().compaction.busy);
    fresh
}

/// The requests and the bytes that `reads` takes from the device.
fn cost_of(db: &Db, reads: impl FnOnce()) -> (u64, u64) {
    let before = db.stats().fs.devices.remove(0);
    reads();
    let after = db.stats().fs.devices.remove(0);
    (after.reads - before.reads, after.read_bytes - before.read_bytes)
}

fn read(db: &Db, indexes: impl IntoIterator<Item = u64>) {
    for index in indexes {
        assert_eq!(db.get(key(index)).unwrap().unwrap(), noise(index, 1300));
    }
}

#[test]
fn scattered_hot_records_stay_cached_across_a_full_compaction() {
    hot_records_stay(ValuePlacement::Inline, 30);
    // The old and the new keys take room too, so more of the values are loaded only afterwards.
    hot_records_stay(ValuePlacement::Separate, 120);
}

fn hot_records_stay(values: ValuePlacement, most: u64) {
    let Fresh(db, _dir) = &loaded(false, values);
    let hot = || (0..RECORDS).step_by(160);
    (0..5).for_each(|_| read(db, hot()));
    db.compact().unwrap();
    let (hot_requests, _) = cost_of(db, || read(db, hot()));
    let (cold_requests, _) = cost_of(db, || read(db, hot().map(|index| index + 80)));
    assert!(
        hot_requests < most && cold_requests > 150,
        "{values}: {hot_requests} and {cold_requests} of 300"
    );
}

#[test]
fn a_scan_with_a_limit_takes_about_one_request() {
    let Fresh(db, _dir) = &loaded(true, ValuePlacement::Inline);
    db.compact().unwrap();
    let scans = |offset: u64| {
        for start in (offset..RECORDS - 60).step_by(480) {
            assert_eq!(db.scan(KeyRange::starting_at(key(start))).limit(60).count(), 60);
        }
    };
    scans(0);
    let (requests, bytes) = cost_of(db, || scans(240));
    assert!((40..140).contains(&requests), "{requests} requests for 100 scans");
    assert!(bytes < 100 * 60 * 1300 * 3 / 2, "{bytes} bytes");
}

#[test]
fn spare_memory_holds_the_blocks_of_scans_until_it_is_needed() {
    let Fresh(db, _dir) = &fresh(options().memory(256 << 20));
    (0..4000).for_each(|index| assert!(db.put(key(index), noise(index, 1000)).is_ok()));
    db.flush().unwrap();
    let (expected, blocks) = (contents(db), || db.stats().memory.block_cache_bytes);
    eventually("blocks are kept", || contents(db) == expected && blocks() > 3 << 20);
    assert_eq!(contents(db), expected);
    let _reservation = db.reserve_memory(240 << 20);
    assert_eq!(blocks(), 0);
}
