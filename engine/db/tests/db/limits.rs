//! Bad input gets a clear error, and changes nothing.

use tierkv::{Batch, Db, ErrorKind, KeyRange, Options};

use crate::support::*;

#[test]
fn sizes_are_accepted_up_to_their_limits_and_no_further() {
    let Fresh(db, _dir) = &fresh(options().max_value_size(1000).max_batch_size(140_000));
    let longest_key = vec![0xff; 64 << 10];
    db.put(&longest_key, [0; 1000]).unwrap();
    assert_eq!(kind(db.put(vec![1; (64 << 10) + 1], "")), ErrorKind::TooLarge);
    assert_eq!(db.put("key", [0; 1001]).unwrap_err().needed_bytes(), Some(1001));

    let mut batch = Batch::new();
    (0..140).for_each(|index| _ = batch.put(key(index), vec![0; 1000]));
    assert_eq!(kind(db.write(&batch)), ErrorKind::TooLarge);
    assert_eq!(kind(db.multi_get(&[&longest_key; 141])), ErrorKind::TooLarge);
    assert_eq!(kind(db.delete_range(KeyRange::new("b", "a"))), ErrorKind::InvalidArgument);
    let mut open_ranges = Batch::new();
    (0..1025).for_each(|_| _ = open_ranges.delete_range(KeyRange::all()));
    assert_eq!(kind(db.write(&open_ranges)), ErrorKind::InvalidArgument);
    assert_eq!(contents(db).len(), 1);

    db.delete_range(KeyRange::key(&longest_key)).unwrap();
    assert_eq!(contents(db).len(), 0);
}

#[test]
fn impossible_options_are_named_before_anything_is_created() {
    let dir = scratch();
    let cases = [
        (Options::new().memory(1 << 20), "memory"),
        (options().max_key_size(0), "max_key_size"),
        (options().ring_size(17 << 20), "ring_size"),
        (options().stripe_size(1000), "stripe_size"),
        (options().rocksdb_options("no_such_option=1"), "no_such_option"),
        (options().rocksdb_options("manual_wal_flush=true"), "manual_wal_flush"),
        (options().rocksdb_options("block_based_table_factory={block_cache=8G}"), "block_cache"),
    ];
    for (options, name) in cases {
        let error = Db::open(dir.path().join("db"), options).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidArgument, "{error}");
        assert!(error.to_string().contains(name), "{error}");
    }
    assert!(!dir.path().join("db").exists());
}

#[test]
fn option_strings_reach_rocksdb() {
    let text =
        "compression=kZSTD; max_background_jobs=5; block_based_table_factory={block_size=16k}";
    let Fresh(db, dir) = &fresh(options().rocksdb_options(text));
    (0..1000).for_each(|index| assert!(db.put(key(index), [7; 1000]).is_ok()));
    db.flush().unwrap();
    assert!(db.stats().namespaces[0].table_bytes < 100_000);
    let is_options = |path: &std::path::Path| path.to_string_lossy().contains("OPTIONS-");
    let (_, saved) = files(dir.path()).into_iter().rfind(|(path, _)| is_options(path)).unwrap();
    let saved = String::from_utf8(saved).unwrap();
    for line in ["max_background_jobs=5", " block_size=16384", "partition_filters=true"] {
        assert!(saved.contains(line), "{line}");
    }
}

#[test]
fn flushes_run_one_at_a_time_however_many_jobs_there_are() {
    let Fresh(_db, dir) = &fresh(options().rocksdb_options("max_background_jobs=16"));
    let saved = saved_options(dir.path());
    assert!(saved.contains("max_background_flushes=1"));
    assert!(saved.contains("max_background_compactions=12"));
}
