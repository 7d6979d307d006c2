//! The `rocksdb_options` setting: every option is either refused or keeps the promises.

mod samples;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tierkv::{Batch, Db, ErrorKind, KeyRange, NamespaceOptions};
use tierkv_fs::io::sim::{Crash, Medium, SimDisk};

use self::samples::{ACCEPTED, REFUSED, WITHOUT_ALTERNATIVE};
use crate::support::*;

fn new_disk() -> SimDisk {
    let disk = SimDisk::new(7);
    disk.mount("/data", Medium::Ssd, 1 << 40);
    disk
}

fn open(disk: &SimDisk, text: &str) -> tierkv::Result<Db> {
    let (disk, options) = (disk.clone(), options().record_cache(false).rocksdb_options(text));
    Db::open("/data/db", options.adjust_fs(move |fs| fs.disk(Arc::new(disk.clone()))))
}

fn option_string(samples: &str) -> String {
    let spell = |sample: &str| match sample.strip_prefix("table.") {
        Some(option) => format!("block_based_table_factory.{option};"),
        None => format!("{sample};"),
    };
    samples.split_whitespace().map(spell).collect()
}

/// The name and value of `option`, or of each field if it is a struct.
fn fields(option: &str) -> Vec<(String, String)> {
    let (name, value) = option.split_once('=').unwrap();
    let is_struct = name.ends_with("_opts") || name.contains("_options");
    match value.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
        Some(inner) if is_struct => {
            inner.split_terminator(';').flat_map(|it| fields(&format!("{name}.{it}"))).collect()
        }
        _ => vec![(name.to_owned(), value.to_owned())],
    }
}

fn names(samples: &str) -> impl Iterator<Item = String> {
    samples.split_whitespace().flat_map(fields).map(|(name, _)| name)
}

/// Every option that RocksDB saves for a new database, named as the samples are.
fn saved_with(text: &str) -> BTreeMap<String, String> {
    let disk = new_disk();
    open(&disk, text).unwrap().close().unwrap();
    let mut files = disk.snapshot("/data/db").into_iter();
    let (_, file) = files.rfind(|(path, _)| path.to_string_lossy().contains("OPTIONS-")).unwrap();
    let file = String::from_utf8(file).unwrap();
    let (_, options) = file.split_once("[DBOptions]").unwrap();
    let (general, table) = options.split_once("[TableOptions").unwrap();
    let entries = |text: &str, prefix: &str| -> Vec<_> {
        let lines = text.lines().filter(|line| line.contains('='));
        lines.flat_map(|line| fields(&format!("{prefix}{}", line.trim()))).collect()
    };
    entries(general, "").into_iter().chain(entries(table, "table.")).collect()
}

fn refusal(text: &str) -> String {
    let disk = new_disk();
    let error = open(&disk, text).err().unwrap_or_else(|| panic!("{text} was accepted"));
    assert_eq!(error.kind(), ErrorKind::InvalidArgument, "{text}: {error}");
    assert!(disk.files("/data").is_empty(), "{text} was refused too late");
    error.to_string()
}

/// Writes of every kind to two namespaces, and what they must then hold.
fn write_round(db: &Db, round: u64, expected: &mut [Contents; 2]) {
    let other = db.namespace("expiring").unwrap();
    for number in round * 20..round * 20 + 50 {
        let value = noise(round << 32 | number, if number % 50 == 0 { 300_000 } else { 100 });
        let mut batch = Batch::new();
        batch.put(key(number), value.clone()).namespace(&other);
        db.write(batch.put_with_ttl(key(number), "lease", Duration::from_secs(9999))).unwrap();
        expected[0].insert(key(number).into(), value);
        expected[1].insert(key(number).into(), "lease".into());
    }
    let first = round * 20 + 3;
    db.delete_range(KeyRange::new(key(first), key(first + 3))).unwrap();
    (first + 3..first + 6).for_each(|number| _ = db.delete(key(number)).unwrap());
    (first..first + 6).for_each(|number| _ = expected[0].remove(key(number).as_bytes()));
}

#[track_caller]
fn assert_holds(db: &Db, expected: &[Contents; 2], when: &str) {
    let found = [contents(db), contents(&db.namespace("expiring").unwrap())];
    let counts = |of: &[Contents; 2]| of.each_ref().map(Contents::len);
    assert!(found == *expected, "{when}: {:?} of {:?} keys", counts(&found), counts(expected));
    let backwards = db.scan(KeyRange::before(key(40))).reverse(true);
    let backwards: Vec<_> = backwards.map(|entry| entry.unwrap().key.to_vec()).collect();
    assert!(
        expected[0].range(..key(40).into_bytes()).rev().map(|it| it.0).eq(&backwards),
        "{when}"
    );
    for (key, value) in &expected[0] {
        assert!(db.get(key).unwrap().is_some_and(|found| found == *value), "{when}");
    }
}

fn assert_keeps_writes(text: &str) {
    let (mut disk, mut expected) = (new_disk(), Default::default());
    let mut db = open(&disk, text).unwrap_or_else(|error| panic!("{text}: {error}"));
    db.create_namespace("expiring", NamespaceOptions::new().ttl(true)).unwrap();
    for (round, crash) in [(0, Crash::Kill), (2, Crash::PowerLoss), (4, Crash::Kill)] {
        if round > 0 {
            write_round(&db, round - 1, &mut expected);
            db.flush().unwrap();
        }
        write_round(&db, round, &mut expected);
        assert_holds(&db, &expected, &format!("{text} before the crash"));
        if crash == Crash::PowerLoss {
            db.sync().unwrap();
        }
        disk = disk.crash(crash);
        db = open(&disk, text).unwrap_or_else(|error| panic!("{text} after {crash:?}: {error}"));
        assert_holds(&db, &expected, &format!("{text} after {crash:?}"));
    }
    db.compact().and_then(|()| db.close()).unwrap();
    assert_holds(&open(&disk, "").unwrap(), &expected, &format!("once {text} is taken out"));
}

#[test]
fn every_option_that_rocksdb_saves_has_a_tested_verdict() {
    let lists = ACCEPTED.into_iter().chain(REFUSED.map(|it| it.1)).chain([WITHOUT_ALTERNATIVE]);
    let tested: BTreeSet<_> = lists.flat_map(names).collect();
    let saved = saved_with("");
    assert!(saved.len() > 250, "only {} options were found", saved.len());
    let untested: Vec<_> = saved.keys().filter(|name| !tested.contains(*name)).collect();
    assert!(untested.is_empty(), "{untested:?}");
}

#[test]
fn accepted_options_take_effect() {
    let mut unchanged = saved_with("");
    let sets = ACCEPTED.map(|samples| saved_with(&option_string(samples)));
    unchanged.retain(|name, default| sets.iter().all(|set| set.get(name) == Some(default)));
    for name in REFUSED.iter().flat_map(|it| names(it.1)).chain(names(WITHOUT_ALTERNATIVE)) {
        unchanged.remove(&name);
    }
    assert!(unchanged.is_empty(), "{unchanged:?}");
}

#[test]
fn accepted_options_keep_unflushed_writes_through_kills_and_power_losses() {
    for samples in ACCEPTED.into_iter().chain([WITHOUT_ALTERNATIVE]) {
        assert_keeps_writes(&option_string(samples));
    }
}

#[test]
fn refused_options_are_named_with_the_promise_that_they_break() {
    for (promise, samples) in REFUSED {
        for sample in samples.split_whitespace() {
            let message = refusal(&option_string(sample));
            let (name, _) = sample.trim_start_matches("table.").split_once('=').unwrap();
            assert!(message.contains(name) && message.contains(promise), "{sample}: {message}");
        }
    }
}

#[test]
fn writing_blobs_past_the_log_cannot_lose_writes_in_a_kill() {
    let disk = new_disk();
    let db = match open(&disk, "enable_blob_direct_write=true;min_blob_size=0") {
        Ok(db) => db,
        Err(error) => return assert!(error.to_string().contains("a kill would lose"), "{error}"),
    };
    (0..20).for_each(|number| _ = db.put(key(number), "value").unwrap());
    db.sync().unwrap();
    let db = open(&disk.crash(Crash::Kill), "").unwrap();
    let kept = (0..20).filter(|&number| db.get(key(number)).is_ok_and(|it| it.is_some()));
    assert_eq!(kept.count(), 20);
}

#[test]
fn no_spelling_gets_past_a_verdict() {
    for (text, name) in [
        ("block_based_table_factory={block_size=8k; checksum = kNoChecksum }", "checksum"),
        ("block_based_table_factory=checksum=kNoChecksum", "checksum"),
        ("block_based_table_factory={{checksum={kNoChecksum}}}", "checksum"),
        ("block_based_table_factory={BlockBasedTable.checksum=kNoChecksum}", "checksum"),
        ("table_factory.checksum=kNoChecksum", "checksum"),
        ("table_factory={id=BlockBasedTable;checksum=kNoChecksum}", "checksum"),
        ("plain_table_factory.checksum=kNoChecksum", "checksum"),
        ("block_based_table_factory.id=PlainTable", "table_factory"),
        ("block_based_table_factory.block_cache.capacity=8G", "block_cache"),
        ("table_factory.metadata_cache_options={partition_pinning=kAll}", "partition_pinning"),
        ("memtable=prefix_hash", "memtable_factory"),
        ("memtable.id=prefix_hash", "memtable_factory"),
        ("memtable_factory.count=prefix_hash", "memtable_factory"),
        ("memtable_factory={id=HashSkipListRepFactory;bucket_count=7}", "memtable_factory"),
        ("enable_blob_direct_write=false;enable_blob_direct_write={1}", "enable_blob_direct_write"),
        ("{ persist_stats_to_disk = 1 }", "persist_stats_to_disk"),
        ("memtable_max_range_deletions=00k", "memtable_max_range_deletions"),
    ] {
        let message = refusal(text);
        assert!(message.contains("may not set") && message.contains(name), "{text}: {message}");
    }
}

#[test]
fn every_spelling_of_an_accepted_option_has_the_same_effect() {
    let expected = saved_with("block_based_table_factory={block_size=8192}");
    assert_eq!(expected["table.block_size"], "8192");
    for text in [
        "table_factory.block_size=8k",
        "table_factory={id=BlockBasedTable;block_size=8k}",
        "block_based_table_factory.id=BlockBasedTable;table_factory.BlockBasedTable.block_size=8k",
        " { manual_wal_flush=true; manual_wal_flush=false; table_factory.block_size = {8k} ; } ",
    ] {
        assert!(saved_with(text) == expected, "{text}");
    }
}

#[test]
fn unsetting_the_compaction_filter_leaves_the_one_that_reclaims_expired_keys() {
    let Fresh(db, dir) = fresh(options().rocksdb_options("compaction_filter_factory=nullptr"));
    db.create_namespace("expiring", NamespaceOptions::new().ttl(true)).unwrap();
    db.close().unwrap();
    assert!(saved_options(dir.path()).contains("compaction_filter_factory=TierkvSieve"));
}

#[test]
fn a_value_is_not_taken_for_the_name_of_an_option() {
    assert_eq!(saved_with("db_host_id=env-1")["db_host_id"], "env-1");
}

#[test]
fn unknown_names_and_bad_syntax_are_named() {
    for (text, cause) in [
        ("colour=red", "no option colour"),
        ("block_size=8k", "no option block_size"),
        ("compression_opts={colour=red}", "no option compression_opts.colour"),
        ("table_factory.colour=", "no option block_based_table_factory.colour"),
        ("ttl=7;compression", "\"compression\""),
        ("compression_opts={level=1", "braces of compression_opts"),
        ("compression_opts={level=1}x", "after compression_opts"),
        ("write_buffer_size=much", "write_buffer_size"),
    ] {
        let message = refusal(text);
        assert!(message.contains(cause), "{text}: {message}");
    }
}

#[test]
fn only_options_that_need_the_stock_memtable_get_it() {
    // Ours keeps 16 bytes of each key and a pointer beside the links, which shows in its size.
    let size = |text: &str| {
        let db = open(&new_disk(), &format!("arena_block_size=16k;{text}")).unwrap();
        let mut batch = Batch::new();
        (0..10_000).for_each(|number| _ = batch.put(key(number), ""));
        db.write(&batch).unwrap();
        db.stats().namespaces[0].memtable_bytes
    };
    let stock = size("memtable_factory=SkipListFactory");
    let is_ours = |text| size(text) > stock + 10_000 * 12;
    for text in [
        "",
        "db_host_id=member",
        "memtable_max_range_deletions=77",
        "block_based_table_factory={optimize_filters_for_memory=false}",
        "paranoid_memory_checks=false",
    ] {
        assert!(is_ours(text), "{text}");
    }
    for text in [
        "memtable=skip_list",
        "allow_concurrent_memtable_write=true",
        "memtable_veirfy_per_key_checksum_on_seek=1",
        "paranoid_memory_checks=true",
    ] {
        assert!(!is_ours(text), "{text}");
    }
}
