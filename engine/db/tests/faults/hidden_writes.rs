//! A sync does not hold up other writers, and nobody sees a synced write before it is durable.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use tierkv::{Batch, Db, ErrorKind, KeyRange, Options, Swap, WriteOptions};
use tierkv_fs::io::sim::{Call, Crash, Fault, Rule};

use crate::machine::*;

/// With a ring that is roomy enough to be left alone.
fn options(machine: &Machine, record_cache: bool) -> Options {
    let disk = machine.disk.clone();
    let options = machine.options().rocksdb_options("").ring_size(4 << 20);
    options.record_cache(record_cache).adjust_fs(move |fs| fs.disk(Arc::new(disk.clone())))
}

fn synced() -> WriteOptions {
    WriteOptions::new().sync(true)
}

/// The next sync waits until the sender is dropped. The receiver hears that it has begun.
fn stall_next_sync(machine: &Machine) -> (mpsc::Receiver<()>, mpsc::Sender<()>) {
    let ((begin, begun), (release, released)) = (mpsc::channel(), mpsc::channel());
    machine.disk.before_changing(format!("{DIR}/TIERKV.ring"), move || {
        begin.send(()).unwrap();
        let _ = released.recv();
    });
    (begun, release)
}

/// "a" and "b" have `value` for every kind of read. Each is made twice, to fill the record cache.
#[track_caller]
fn assert_all_see(db: &Db, value: Option<&'static str>) {
    let value = value.map(bytes::Bytes::from);
    for _ in 0..2 {
        assert_eq!(db.get("a").unwrap(), value);
        assert_eq!(db.multi_get(&["a", "b"]).unwrap(), [value.clone(), value.clone()]);
        assert_eq!(db.snapshot().get("b").unwrap(), value);
        let first = db.scan(KeyRange::new("a", "c")).next();
        assert_eq!(first.map(|entry| entry.unwrap().value), value);
    }
}

#[test]
fn a_write_is_hidden_from_every_reader_while_its_sync_lasts() {
    let (mut put, mut delete) = (Batch::new(), Batch::new());
    put.put("a", "new").put("b", "new").sync(true);
    delete.delete_range(KeyRange::new("a", "c")).sync(true);
    let cases = [(true, &put, Some("new")), (false, &put, Some("new")), (true, &delete, None)];
    for (record_cache, batch, after) in cases {
        let machine = Machine::new(1, 0);
        let db = Db::open(DIR, options(&machine, record_cache)).unwrap();
        let before = db.write(Batch::new().put("a", "old").put("b", "old")).unwrap();
        db.flush().unwrap();
        assert_all_see(&db, Some("old"));
        let mut early = db.watch(KeyRange::all(), None).unwrap();
        let mut elsewhere = None;
        thread::scope(|scope| {
            let (begun, release) = stall_next_sync(&machine);
            let writer = scope.spawn(|| db.write(batch).unwrap());
            begun.recv().unwrap();
            let swapper =
                scope.spawn(|| db.compare_and_swap("a", Some(b"old"), Some(b"lost"), synced()));
            assert_all_see(&db, Some("old"));
            let mut late = db.watch(KeyRange::all(), None).unwrap();
            elsewhere = Some(db.watch(KeyRange::new("x", "y"), None).unwrap());
            for watcher in [&mut early, &mut late] {
                assert_eq!(watcher.recv_timeout(Duration::from_millis(20)).unwrap(), None);
            }
            assert_eq!([db.sequence(), early.position(), late.position()], [before; 3]);
            let refused = db.try_write(Batch::new().put("c", "")).unwrap_err();
            assert_eq!(refused.kind(), ErrorKind::WouldBlock);
            assert!(!swapper.is_finished(), "a failed condition told of a hidden value");

            drop(release);
            let heard = [early.recv().unwrap().sequence, late.recv().unwrap().sequence];
            assert_eq!(heard, [writer.join().unwrap(); 2]);
            assert!(matches!(swapper.join().unwrap(), Ok(Swap::Mismatch(_))));
        });
        assert_all_see(&db, after);
        // Enough to turn the history over.
        fill(&db, 0..3000, 1);
        assert_eq!(elsewhere.unwrap().recv_timeout(Duration::ZERO).unwrap(), None);
    }
}

#[test]
fn a_write_whose_sync_fails_is_never_seen() {
    let machine = Machine::new(1, 0);
    let db = Db::open(DIR, options(&machine, true)).unwrap();
    db.write(Batch::new().put("a", "old").put("b", "old")).unwrap();
    db.flush().unwrap();
    assert_all_see(&db, Some("old"));
    let mut watcher = db.watch(KeyRange::all(), None).unwrap();
    machine.disk.inject(Rule::new(Fault::Io).on(&[Call::Persist]));
    let error = db.write(Batch::new().put("a", "new").put("b", "new").sync(true)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Io);
    assert_all_see(&db, Some("old"));
    assert!(db.compare_and_swap("a", Some(b"old"), None, synced()).is_err());
    assert!(db.close().is_err() && watcher.recv().is_err());
}

#[test]
fn large_writes_go_on_during_a_sync_and_share_the_next() {
    let machine = Machine::new(1, 0);
    let db = &Db::open(DIR, options(&machine, true)).unwrap();
    let before = db.stats().fs.ring;
    let put = move |number| db.put_with(key(number), noise(number, 100 << 10), synced()).unwrap();
    thread::scope(|scope| {
        let (begun, _release) = stall_next_sync(&machine);
        scope.spawn(move || put(0));
        begun.recv().unwrap();
        (1..8).for_each(|number| _ = scope.spawn(move || put(number)));
        let logged = || db.stats().fs.ring.appended_bytes - before.appended_bytes;
        eventually("all are logged", || logged() >= 8 * (100 << 10));
    });
    assert!(db.stats().fs.ring.syncs - before.syncs <= 3);
    let db = machine.after(Crash::PowerLoss).open();
    assert_eq!(db.scan(KeyRange::all()).count(), 8);
}

#[test]
fn whatever_was_seen_of_synced_writes_outlasts_a_power_loss() {
    let count = |value: Option<bytes::Bytes>| {
        value.map_or(0, |bytes| u64::from_le_bytes(bytes[..].try_into().unwrap()))
    };
    for seed in 0..6 {
        let (machine, is_over) = (Machine::new(seed, 0), &AtomicBool::new(false));
        let db = &Db::open(DIR, options(&machine, seed % 2 == 0)).unwrap();
        let keys = Vec::from_iter((0..6).map(key));
        let (seen, disk) = thread::scope(|scope| {
            for (index, key) in keys.iter().enumerate() {
                // The first writer does not sync, and must still read its own writes.
                let options = WriteOptions::new().sync(index > 0);
                scope.spawn(move || {
                    for version in (1u64..).take_while(|_| !is_over.load(SeqCst)) {
                        db.put_with(key, version.to_le_bytes(), options).unwrap();
                        assert_eq!(count(db.get(key).unwrap()), version);
                    }
                });
            }
            let mut seen = vec![0; keys.len()];
            while seen[1..].iter().sum::<u64>() < 300 {
                let values = match fastrand::bool() {
                    true => db.multi_get(&keys).unwrap(),
                    false => keys.iter().map(|key| db.get(key).unwrap()).collect(),
                };
                let now = Vec::from_iter(values.into_iter().map(count));
                is_over.fetch_or(now.iter().zip(&seen).any(|(now, seen)| now < seen), SeqCst);
                assert!(!is_over.load(SeqCst), "went back from {seen:?} to {now:?}");
                seen = now;
            }
            let disk = machine.disk.fork();
            is_over.store(true, SeqCst);
            (seen, disk)
        });
        let db = Machine { disk, ..machine.clone() }.after(Crash::PowerLoss).open();
        for (key, seen) in keys.iter().zip(seen).skip(1) {
            assert!(count(db.get(key).unwrap()) >= seen, "seed {seed} lost {key}");
        }
    }
}

#[test]
fn a_synced_batch_that_changes_nothing_still_syncs_what_came_before() {
    let machine = Machine::new(1, 0);
    let db = &Db::open(DIR, options(&machine, true)).unwrap();
    db.put("a", "old").unwrap();
    machine.disk.inject(Rule::new(Fault::Io).on(&[Call::Persist]));
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| db.put("b", "other"));
            scope.spawn(|| assert!(db.write(Batch::new().sync(true)).is_err()));
        }
    });
}
