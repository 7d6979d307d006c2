//! Logs, range deletions, namespaces and open tables stay bounded however long a database is used.

use std::ops::ControlFlow::Continue;
use std::path::Path;

use tierkv::{Batch, Db, ErrorKind, KeyRange, NamespaceOptions};

use crate::support::*;

const MOST_LOGS: usize = 56;

/// One write that is never flushed keeps every log that `round` starts.
fn logs_stay_few(rounds: u64, round: impl Fn(&Db, u64)) {
    let Fresh(db, dir) = fresh(options());
    let idle = db.create_namespace("idle", NamespaceOptions::new()).unwrap();
    for number in 0..rounds {
        if number % 100 == 0 {
            idle.put("key", key(number)).unwrap();
        }
        round(&db, number);
        assert!(count_ending(dir.path(), ".log") <= MOST_LOGS, "in round {number}");
    }
}

#[test]
fn short_lived_namespaces_leave_few_logs() {
    logs_stay_few(120, |db, _| {
        db.create_namespace("tenant", NamespaceOptions::new()).unwrap().put("a", "b").unwrap();
        db.drop_namespace("tenant").unwrap();
    });
}

#[test]
fn compactions_in_a_loop_leave_few_logs() {
    logs_stay_few(120, |db, number| {
        db.put(key(number), "").and_then(|_| db.compact_range(KeyRange::all())).unwrap();
    });
}

#[test]
fn short_lived_namespaces_do_not_swell_the_text_log() {
    let Fresh(db, dir) = fresh(options());
    for _ in 0..200 {
        db.create_namespace("tenant", NamespaceOptions::new()).unwrap();
        db.drop_namespace("tenant").unwrap();
    }
    assert!(dir.path().join("LOG").metadata().unwrap().len() < 1100 << 10);
}

#[test]
fn a_long_backup_keeps_only_its_own_files() {
    let (Fresh(db, dir), root) = (fresh(options()), scratch());
    db.put("key", "before").unwrap();
    let mut most_files = None;
    let copied = db.backup_with(root.path().join("backup"), |_| {
        most_files.get_or_insert_with(|| {
            (0..40).for_each(|_| db.put("key", "after").and_then(|_| db.compact()).unwrap());
            count_ending(dir.path(), ".log") + count_ending(dir.path(), ".sst")
        });
        Continue(())
    });
    copied.unwrap();
    assert!(most_files.unwrap() < 10, "{most_files:?}");
    eventually("the backup's files go", || count_ending(dir.path(), ".sst") == 1);
    let copy = Db::open(root.path().join("backup"), options()).unwrap();
    assert_eq!(copy.get("key").unwrap().unwrap(), "before");
}

/// A directory as a killed program leaves it, with all that `write` does in its logs.
fn left_in_logs(dir: &Path, write: impl FnOnce(&rocksdb::DB)) {
    let mut options = rocksdb::Options::default();
    options.create_if_missing(true);
    write(&rocksdb::DB::open_cf(&options, dir, ["default"]).unwrap());
}

#[test]
fn a_trimmed_log_is_flushed_before_its_range_deletions_pile_up() {
    let Fresh(db, dir) = &fresh(options().rocksdb_options("disable_auto_compactions=true"));
    for number in 0..1000 {
        db.put(key(number + 1), "entry").unwrap();
        db.delete_range(KeyRange::new("key", key(number + 1))).unwrap();
    }
    eventually("it has flushed", || !db.stats().compaction.busy);
    assert!(count_ending(dir.path(), ".sst") >= 2);
    assert_eq!(contents(db).into_keys().collect::<Vec<_>>(), [key(1000).into_bytes()]);
}

#[test]
fn nested_range_deletions_in_a_log_are_flushed_as_they_are_replayed() {
    let dir = scratch();
    left_in_logs(dir.path(), |stock| {
        let default = stock.cf_handle("default").unwrap();
        for number in 0..1000 {
            stock.put(key(number + 1), "entry").unwrap();
            stock.delete_range_cf(default, key(0), key(number + 1)).unwrap();
        }
    });
    let db =
        Db::open(dir.path(), options().rocksdb_options("disable_auto_compactions=true")).unwrap();
    assert!(count_ending(dir.path(), ".sst") >= 4);
    assert_eq!(contents(&db).into_keys().collect::<Vec<_>>(), [key(1000).into_bytes()]);
}

/// Puts, deletes and range deletions that overlap, as `(first, last, is_put)`, and what they leave.
fn tangle(seed: u64) -> (Vec<(u64, u64, bool)>, Contents) {
    let (mut random, mut model) = (fastrand::Rng::with_seed(seed), Contents::new());
    let mut draw = |step: u64| {
        let first = random.u64(..3000);
        let (last, is_put) = match random.u8(..8) {
            0 | 1 => (first + random.u64(1..12), false),
            2 => (first, false),
            _ => (first, true),
        };
        for number in first..last.max(first + 1) {
            model.remove(key(number).as_bytes());
        }
        model.extend(is_put.then(|| (key(first).into_bytes(), key(step).into_bytes())));
        (first, last, is_put)
    };
    ((0..2000).map(&mut draw).collect(), model)
}

#[test]
fn a_batch_of_many_ranges_has_the_same_effect_and_numbers_when_written_or_replayed() {
    for seed in 0..3 {
        let (steps, model) = tangle(seed);
        let (mut ours, dir) = (Batch::new(), scratch());
        left_in_logs(dir.path(), |stock| {
            let mut theirs = rocksdb::WriteBatch::default();
            for (step, &(first, last, is_put)) in (0..).zip(&steps) {
                if is_put {
                    ours.put(key(first), key(step));
                    theirs.put(key(first), key(step));
                } else if first == last {
                    ours.delete(key(first));
                    theirs.delete(key(first));
                } else {
                    ours.delete_range(KeyRange::new(key(first), key(last)));
                    theirs.delete_range(key(first), key(last));
                }
            }
            stock.write(theirs).unwrap();
        });
        let replayed = Db::open(dir.path(), options()).unwrap();
        let Fresh(written, _dir) = &fresh(options());
        assert_eq!(written.write(&ours).unwrap(), 2000);
        for db in [&replayed, written] {
            assert!(contents(db) == model && db.sequence() == 2000, "seed {seed}");
        }
    }
}

#[test]
fn nested_ranges_in_one_batch_make_one_range_deletion() {
    let Fresh(db, _dir) = &fresh(options().rocksdb_options("disable_auto_compactions=true"));
    let mut batch = Batch::new();
    (1..2000).for_each(|number| _ = batch.delete_range(KeyRange::new(key(0), key(number))));
    db.write(&batch).and_then(|_| db.flush()).unwrap();
    assert!(db.stats().namespaces[0].table_bytes < 4000);
}

#[test]
fn small_writes_to_many_namespaces_are_not_flushed_one_by_one() {
    let Fresh(db, dir) = fresh(options());
    let create = |number| db.create_namespace(&key(number), NamespaceOptions::new()).unwrap();
    let tenants: Vec<_> = (0..100).map(create).collect();
    for number in 0..1500 {
        tenants[number % 100].put(key(number as u64), [7; 1000]).unwrap();
    }
    assert_eq!(count_ending(dir.path(), ".sst"), 0);
}

#[test]
fn every_operation_works_with_the_most_namespaces() {
    let (Fresh(db, dir), root) = (fresh(options()), scratch());
    let create = |number| db.create_namespace(&key(number), NamespaceOptions::new());
    let tenants: Vec<_> = (1..1024).map(|number| create(number).unwrap()).collect();
    assert_eq!(kind(create(0)), ErrorKind::TooLarge);
    for number in 0..20 * 1023 {
        tenants[number % 1023].put(key(number as u64), [7; 1000]).unwrap();
    }
    assert!(
        db.stats().memory.memtable_bytes < 20 << 20
            && count_ending(dir.path(), ".log") <= MOST_LOGS
    );
    db.set_memory(96 << 20).and_then(|()| db.drop_namespace(&key(1))).unwrap();
    db.backup(root.path().join("backup")).unwrap();
    drop(tenants);
    db.close().unwrap();
    for dir in [dir.path(), &root.path().join("backup")] {
        let sections = saved_options(dir).iter().filter(|it| it.starts_with("[CFOptions")).count();
        assert_eq!(sections, 1023, "stock RocksDB's tools go by the OPTIONS file");
    }
    let db = Db::open(dir.path(), options()).unwrap();
    assert!(db.namespaces()[1..].iter().all(|tenant| contents(tenant).len() == 20));
}

#[test]
fn a_read_that_may_not_wait_opens_no_table() {
    let few_open = || {
        options()
            .record_cache(false)
            .rocksdb_options("max_open_files=20;disable_auto_compactions=true")
    };
    let Fresh(db, dir) = fresh(few_open());
    (0..120).for_each(|number| db.put(key(number), "value").and_then(|_| db.flush()).unwrap());
    drop(db);
    let db = Db::open(dir.path(), few_open()).unwrap();
    // Their pages are cached now, but most have been closed again.
    (0..120).for_each(|number| assert!(block_on(db.get_async(key(number))).unwrap().is_some()));
    let refused = (0..120).filter(|&number| db.try_get(key(number)).is_err()).count();
    assert!(refused >= 40, "{refused}");
}

#[test]
fn a_budget_that_is_raised_a_hundredfold_can_be_used_for_blocks() {
    let Fresh(db, _dir) = &fresh(
        options()
            .memory(32 << 20)
            .record_cache(false)
            .rocksdb_options("block_based_table_factory={block_size=64}"),
    );
    db.set_memory(3200 << 20).unwrap();
    let mut batch = Batch::new();
    (0..300_000).for_each(|number| _ = batch.put(key(number), noise(number, 60)));
    db.write(&batch).and_then(|_| db.flush()).unwrap();
    eventually("every block is cached", || {
        assert_eq!(db.scan(KeyRange::all()).keys_only(true).count(), 300_000);
        db.stats().memory.block_cache_bytes > 300_000 * 150
    });
}
