//! Scans over deleted and expired keys: they stay right, hold up nobody, and get them cleaned up.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use tierkv::{Batch, Db, ErrorKind, KeyRange, NamespaceOptions, Reader, WriteOptions};

use crate::support::*;

fn take_jobs(db: &Db, jobs: u64) {
    for number in 0..jobs {
        db.put(key(number), "job").and_then(|_| db.delete(key(number))).unwrap();
    }
}

#[test]
fn a_scan_that_may_not_wait_leaves_a_long_walk_to_one_that_may() {
    let clock = FakeClock::default();
    let Fresh(db, _dir) = &fresh(clock.install(options()));
    let expiring = db.create_namespace("expiring", NamespaceOptions::new().ttl(true)).unwrap();
    let _keeps_them = db.snapshot();
    take_jobs(db, 5000);
    let briefly = WriteOptions::new().ttl(Duration::from_secs(1));
    (0..5000).for_each(|number| _ = expiring.put_with(key(number), "", briefly).unwrap());
    clock.advance(1);
    for namespace in [&**db, &expiring] {
        namespace.put("a", "").and_then(|_| namespace.put("z", "")).unwrap();
        let mut scan = namespace.scan(KeyRange::all());
        assert_eq!(scan.try_next().unwrap().unwrap().key, "a");
        assert_eq!(kind(scan.try_next().unwrap()), ErrorKind::WouldBlock);
        assert_eq!(scan.next().unwrap().unwrap().key, "z");
        // That walk need not be made again, in either direction.
        let mut scan = namespace.scan(KeyRange::all()).reverse(true);
        assert_eq!([(); 2].map(|()| scan.try_next().unwrap().unwrap().key), ["z", "a"]);
    }
}

#[test]
fn dead_entries_that_scans_meet_are_cleaned_up() {
    let Fresh(db, _dir) = &fresh(options().memory(256 << 20));
    take_jobs(db, 100_000);
    eventually("the queue is clean", || {
        assert_eq!(db.scan(KeyRange::prefix("key")).limit(1).count(), 0);
        let namespace = &db.stats().namespaces[0];
        namespace.table_bytes + namespace.memtable_bytes < 500_000
    });
}

type Model = std::collections::BTreeMap<u64, u64>;

fn assert_scan(reader: &Reader, model: &Model, now: u64, random: &mut fastrand::Rng) {
    let (first, length, reverse) =
        (random.u64(..400).saturating_sub(100), random.u64(1..500), random.bool());
    let range = match length {
        ..400 => KeyRange::new(key(first), key(first + length)),
        _ => KeyRange::starting_at(key(first)),
    };
    let limit = [1, 3, 1000][random.usize(..3)];
    let alive = model.iter().filter(|&(_, &expiry)| expiry > now).map(|(&number, _)| key(number));
    let mut expected: Vec<_> = alive.filter(|key| range.contains(key)).collect();
    if reverse {
        expected.reverse();
    }
    expected.truncate(limit);
    let scan = reader.scan(range).reverse(reverse).keys_only(random.bool()).limit(limit as u64);
    assert_eq!(Vec::from_iter(scan.map(|entry| entry.unwrap().key)), expected);
}

#[test]
fn scans_agree_with_a_model_while_runs_of_keys_die_and_come_back() {
    for seed in 0..3 {
        let (clock, mut random) = (FakeClock::default(), fastrand::Rng::with_seed(seed));
        let Fresh(db, _dir) = &fresh(clock.install(options()));
        let space = db.create_namespace("space", NamespaceOptions::new().ttl(true)).unwrap();
        let (mut model, mut snapshots) = (Model::new(), Vec::new());
        for _ in 0..1500 {
            let mut batch = Batch::new();
            batch.namespace(&space);
            for _ in 0..random.usize(1..3) {
                let first = random.u64(..300);
                let longest = [2, 8, 120][random.usize(..3)];
                let run = first..first + random.u64(1..longest);
                match random.u8(..8) {
                    0..3 => run.for_each(|number| {
                        let seconds = 1 + first % 3 * 4;
                        batch.put_with_ttl(key(number), "", Duration::from_secs(seconds));
                        model.insert(number, clock.seconds() + seconds);
                    }),
                    3..6 => run.for_each(|number| {
                        batch.delete(key(number));
                        model.remove(&number);
                    }),
                    6 => {
                        batch.delete_range(KeyRange::new(key(run.start), key(run.end)));
                        model.retain(|number, _| !run.contains(number));
                    }
                    _ => {
                        batch.delete_range(KeyRange::starting_at(key(first + 150)));
                        model.retain(|&number, _| number < first + 150);
                    }
                }
            }
            db.write(&batch).unwrap();
            clock.advance(u64::from(random.u8(..8) == 0));
            if random.u8(..10) == 0 {
                snapshots.truncate(3);
                let snapshot = db.snapshot().namespace(&space).unwrap();
                snapshots.insert(0, (snapshot, model.clone(), clock.seconds()));
            }
            if let Some((snapshot, then, time)) = random.choice(&snapshots) {
                assert_scan(snapshot, then, *time, &mut random);
            }
            assert_scan(&space, &model, clock.seconds(), &mut random);
        }
    }
}

#[test]
fn a_key_that_moves_through_dead_ones_is_always_seen_once() {
    let Fresh(db, _dir) = &fresh(options());
    db.put(key(0), "").unwrap();
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let scan = |reverse| {
            while !done.load(SeqCst) {
                assert_eq!(db.scan(KeyRange::all()).reverse(reverse).count(), 1);
            }
        };
        let readers = [false, true].map(|reverse| scope.spawn(move || scan(reverse)));
        let (mut random, mut place) = (fastrand::Rng::with_seed(1), 0);
        for _ in (0..40_000).take_while(|_| !readers.iter().any(|it| it.is_finished())) {
            let from = std::mem::replace(&mut place, random.u64(..200));
            db.write(Batch::new().delete(key(from)).put(key(place), "")).unwrap();
        }
        done.store(true, SeqCst);
    });
}
