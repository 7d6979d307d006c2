//! Our own memtable, which orders most keys by their first 16 bytes alone.

use std::env;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use tierkv::KeyRange;

use crate::support::*;

#[test]
fn keys_that_differ_around_the_sixteenth_byte_keep_their_order() {
    for (seed, text) in [(1, ""), (2, ""), (3, "paranoid_memory_checks=true")] {
        let Fresh(db, _dir) = &fresh(options().record_cache(false).rocksdb_options(text));
        let (mut random, mut model) = (Rng::with_seed(seed), Contents::new());
        let mut next_key = || {
            let mut key = vec![0; [0, 6, 13, 14, 20][random.usize(..5)]];
            key.extend((0..random.usize(..5)).map(|_| [0, 1, 0x80, 0xff][random.usize(..4)]));
            key
        };
        for round in 0..3000_u64 {
            let (key, probe) = (next_key(), next_key());
            db.put(&key, round.to_le_bytes()).unwrap();
            model.insert(key, round.to_le_bytes().into());
            assert_eq!(db.get(&probe).unwrap().as_deref(), model.get(&probe).map(|it| &it[..]));
            let before = db.scan(KeyRange::before(probe.clone())).reverse(true).limit(2);
            let before: Vec<_> = before.map(|entry| entry.unwrap().key.to_vec()).collect();
            assert!(model.range(..probe).rev().take(2).map(|(key, _)| key).eq(&before));
        }
        assert_eq!(contents(db), model);
    }
}

#[test]
fn a_reader_finds_its_key_while_neighbours_are_inserted_just_before_it() {
    let Fresh(db, _dir) = &fresh(options().memory(1 << 30).record_cache(false));
    let written = AtomicU64::new(0);
    db.put("z", "last").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for index in 0..50_000 {
                db.put(key(index), "").unwrap();
                written.store(index + 1, SeqCst);
            }
        });
        while let count @ ..50_000 = written.load(SeqCst) {
            assert_eq!(db.get("z").unwrap().unwrap(), "last");
            assert!(count == 0 || db.get(key(count - 1)).unwrap().is_some());
        }
    });
}

#[test]
fn reads_leave_no_memory_behind() {
    // Resident memory is the whole process's, so the test runs again with one to itself.
    if env::var_os("TIERKV_TEST_ALONE").is_none() {
        let mut alone = Command::new(env::current_exe().unwrap());
        alone.args(["--exact", "memtable::reads_leave_no_memory_behind"]);
        let output = alone.env("TIERKV_TEST_ALONE", "1").output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let Fresh(db, _dir) = &fresh(options().record_cache(false));
    db.put("key", "value").unwrap();
    let resident_after = |reads| {
        (0..reads).for_each(|_| assert!(db.get("key").unwrap().is_some()));
        db.stats().memory.resident_bytes
    };
    let (before, after) = (resident_after(1000), resident_after(500_000));
    assert!(after < before + (4 << 20), "from {before} to {after} bytes");
}
