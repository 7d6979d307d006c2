//! Moving from stock RocksDB, and back.

use std::fs;
use std::path::Path;

use rocksdb::{DB, MergeOperands};
use tierkv::{Db, ErrorKind, KeyRange, NamespaceOptions, offline};

use crate::support::*;

const COLUMNS: [&str; 3] = ["default", "users", "odd: #name\\"];

fn creating() -> rocksdb::Options {
    let mut options = rocksdb::Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options
}

fn with_merge_operator() -> rocksdb::Options {
    let mut options = creating();
    options.set_merge_operator_associative("keep-last", |_, _, operands: &MergeOperands| {
        operands.iter().last().map(<[u8]>::to_vec)
    });
    options
}

fn remove_options_files(dir: &Path) {
    let saved = files(dir).into_keys().filter(|path| path.to_string_lossy().contains("OPTIONS-"));
    saved.for_each(|path| fs::remove_file(path).unwrap());
}

fn assert_refused_untouched(dir: &Path, expected: ErrorKind, naming: &str) {
    let before = files(dir);
    let error = Db::open(dir, options()).unwrap_err();
    assert_eq!(error.kind(), expected, "{error}");
    assert!(error.to_string().contains(naming), "{error}");
    assert!(files(dir) == before, "the directory was changed");
}

#[test]
fn a_stock_database_with_an_unflushed_log_opens_in_place() {
    let dir = scratch();
    let stock = DB::open_cf(&creating(), dir.path(), COLUMNS).unwrap();
    for (seed, name) in (0..).zip(COLUMNS) {
        let column = stock.cf_handle(name).unwrap();
        (0..500).for_each(|it| stock.put_cf(column, key(it), noise(seed + it, 100)).unwrap());
        stock.flush_cf(column).unwrap();
        (400..600).for_each(|it| stock.put_cf(column, key(it), noise(it, 50)).unwrap());
        stock.delete_range_cf(column, key(10), key(20)).unwrap();
    }
    let expected = COLUMNS.map(|name| stock_contents(&stock, name));
    drop(stock);
    assert!(files_ending(dir.path(), ".log").iter().any(|log| log.metadata().unwrap().len() > 0));

    let db = Db::open(dir.path(), options()).unwrap();
    assert!(COLUMNS.map(|name| contents(&db.namespace(name).unwrap())) == expected);
}

#[test]
fn ours_cleanly_closed_opens_on_the_stock_env_with_no_log_to_replay() {
    let Fresh(db, dir) = fresh(options());
    let users = db.create_namespace("users", NamespaceOptions::new()).unwrap();
    (0..2000).for_each(|index| assert!(db.put(key(index), noise(index, 500)).is_ok()));
    db.compact().unwrap();
    db.delete_range(KeyRange::new(key(5), key(50))).unwrap();
    users.put("large", noise(1, 1 << 20)).unwrap();
    let expected = [contents(&db), contents(&users)];
    drop(users);
    db.close().unwrap();

    assert!(files_ending(dir.path(), ".log").iter().all(|log| log.metadata().unwrap().len() == 0));
    let stock = open_stock(dir.path());
    assert!(["default", "users"].map(|name| stock_contents(&stock, name)) == expected);
}

#[test]
fn a_merge_operator_that_we_lack_is_refused_before_anything_is_written() {
    for flushed in [false, true] {
        let dir = scratch();
        let columns = [(COLUMNS[2], with_merge_operator())];
        let stock = DB::open_cf_with_opts(&creating(), dir.path(), columns).unwrap();
        stock.merge_cf(stock.cf_handle(COLUMNS[2]).unwrap(), "key", "value").unwrap();
        if flushed {
            stock.flush_cf(stock.cf_handle(COLUMNS[2]).unwrap()).unwrap();
        }
        drop(stock);
        assert_refused_untouched(dir.path(), ErrorKind::Incompatible, "keep-last");
        remove_options_files(dir.path());
        assert_refused_untouched(dir.path(), ErrorKind::Incompatible, "merge operator");
    }
}

#[test]
fn a_comparator_that_we_lack_is_refused_before_anything_is_written() {
    let dir = scratch();
    let mut options = creating();
    options.set_comparator("backwards", Box::new(|one, other| other.cmp(one)));
    DB::open(&options, dir.path()).unwrap().put("key", "value").unwrap();
    assert_refused_untouched(dir.path(), ErrorKind::Incompatible, "backwards");
    remove_options_files(dir.path());
    assert_refused_untouched(dir.path(), ErrorKind::Incompatible, "backwards");
}

#[test]
fn a_merge_operator_built_into_rocksdb_is_taken_over() {
    let dir = scratch();
    let options_text = "merge_operator={id=StringAppendOperator;delimiter=+}";
    let appending = creating().get_options_from_string(options_text).unwrap();
    let stock = DB::open(&appending, dir.path()).unwrap();
    stock
        .merge("key", "a")
        .and_then(|()| stock.flush())
        .and_then(|()| stock.merge("key", "b"))
        .unwrap();
    drop(stock);
    for _ in 0..2 {
        assert_eq!(Db::open(dir.path(), options()).unwrap().get("key").unwrap().unwrap(), "a+b");
    }
}

#[test]
fn a_log_kept_elsewhere_is_not_silently_left_behind() {
    let (dir, logs) = (scratch(), scratch());
    let mut options = creating();
    options.set_wal_dir(logs.path());
    DB::open(&options, dir.path()).unwrap().put("key", "value").unwrap();
    assert_refused_untouched(dir.path(), ErrorKind::Incompatible, logs.path().to_str().unwrap());
}

#[test]
fn recovery_passes_over_only_what_needs_its_own_program() {
    let (merging, newer) = (scratch(), scratch());
    DB::open(&with_merge_operator(), merging.path()).unwrap().merge("key", "value").unwrap();
    offline::recover(merging.path(), &options()).unwrap();
    drop(DB::open_cf(&creating(), newer.path(), ["tierkv.ttl.v99:name"]).unwrap());
    assert_eq!(kind(offline::recover(newer.path(), &options())), ErrorKind::Incompatible);
}

#[test]
fn tables_without_a_current_file_are_not_replaced_by_a_new_database() {
    let Fresh(db, dir) = fresh(options());
    db.put("key", "value").unwrap();
    db.close().unwrap();
    fs::remove_file(dir.path().join("CURRENT")).unwrap();
    assert_refused_untouched(dir.path(), ErrorKind::Corruption, "CURRENT");
    for table in files_ending(dir.path(), ".sst") {
        fs::rename(&table, table.with_extension("ldb")).unwrap();
    }
    assert_refused_untouched(dir.path(), ErrorKind::Corruption, ".ldb");
}

#[test]
fn a_second_open_is_refused_until_the_first_is_closed() {
    let Fresh(db, dir) = fresh(options());
    assert_eq!(kind(Db::open(dir.path(), options())), ErrorKind::Locked);
    let snapshot = db.snapshot();
    db.clone().close().unwrap();
    assert_eq!(kind(db.put("key", "value")), ErrorKind::Closed);
    db.close().unwrap();
    assert_eq!(snapshot.get("key").unwrap(), None);
    drop(snapshot);
    Db::open(dir.path(), options()).unwrap();
}

#[test]
fn a_database_keeps_its_number_of_levels_so_that_its_own_program_can_return() {
    use rocksdb::DBCompactionStyle::{Fifo, Level, Universal};
    for (levels, style) in [(1, Fifo), (1, Universal), (4, Level), (9, Level)] {
        let (dir, mut own) = (scratch(), creating());
        own.set_num_levels(levels);
        own.set_compaction_style(style);
        let stock = DB::open(&own, dir.path()).unwrap();
        stock.put("a", "1").and_then(|()| stock.flush()).unwrap();
        stock.compact_range(None::<&str>, None::<&str>);
        drop(stock);
        let db = Db::open(dir.path(), options()).unwrap();
        db.put("b", "2").and_then(|_| db.compact()).unwrap();
        drop(db);
        let stock = DB::open(&own, dir.path()).unwrap();
        assert_eq!(stock.iterator(rocksdb::IteratorMode::Start).count(), 2, "{levels} levels");
    }
}
