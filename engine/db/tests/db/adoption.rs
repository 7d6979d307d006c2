//! The way back: a database that another RocksDB made stays readable by that RocksDB.

use std::collections::BTreeSet;
use std::fs;
use std::ops::ControlFlow;
use std::path::Path;
use std::process::Command;

use rocksdb::DB;
use tierkv::{Db, KeyRange, NamespaceOptions, offline};

use crate::support::*;

const CRC32C: u8 = 1;
const XXHASH: u8 = 2;
const XXH3: u8 = 4;

const OLD_FORMATS: &str = "compression=kZlibCompression;\
                           block_based_table_factory={format_version=4;checksum=kxxHash}";

fn stock_options(text: &str) -> rocksdb::Options {
    let text = format!("create_if_missing=true;create_missing_column_families=true;{text}");
    rocksdb::Options::default().get_options_from_string(text).unwrap()
}

fn make_stock(dir: &Path, text: &str) {
    let stock = DB::open(&stock_options(text), dir).unwrap();
    stock.put("flushed", "old").and_then(|()| stock.flush()).unwrap();
    stock.put("logged", "old").unwrap();
}

/// Adds a namespace, and leaves tables from a compaction and from a flush in every namespace.
fn work(db: &Db, round: u64) {
    db.create_namespace(&format!("new{round}"), NamespaceOptions::new()).unwrap();
    for namespace in db.namespaces() {
        (0..300).for_each(|it| _ = namespace.put(key(it), format!("{round:0100}")).unwrap());
        namespace.put("large", hex(&noise(round, 150_000))).unwrap();
    }
    db.compact().unwrap();
    for namespace in db.namespaces() {
        namespace.delete_range(KeyRange::new(key(round), key(round + 9))).unwrap();
        namespace.put("last", round.to_string()).unwrap();
    }
}

fn serve(dir: &Path, round: u64, text: &str) {
    let db = Db::open(dir, options().rocksdb_options(text)).unwrap();
    work(&db, round);
    db.close().unwrap();
}

/// What a kill would leave of a database that is idle.
fn copy_of(dir: &Path) -> tempfile::TempDir {
    let copy = scratch();
    for (path, bytes) in files(dir) {
        fs::write(copy.path().join(path.file_name().unwrap()), bytes).unwrap();
    }
    copy
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect()
}

/// The format version, checksum type and compression of the tables, as they state them.
fn formats(dir: &Path) -> BTreeSet<(u32, u8, &'static str)> {
    let format = |table: Vec<u8>| {
        let footer = &table[table.len() - 53..];
        let version = u32::from_le_bytes(footer[41..45].try_into().unwrap());
        let states = |name: &&str| table.windows(name.len()).any(|it| it == name.as_bytes());
        // From version 7 on, a table lists the compression of its blocks by number.
        let names = ["BuiltinV2", "Snappy", "Zlib", "LZ4", "ZSTD", "NoCompression"];
        (version, footer[0], names.into_iter().find(states).filter(|_| version < 7).unwrap_or(""))
    };
    files_ending(dir, ".sst").iter().map(|path| format(fs::read(path).unwrap())).collect()
}

#[test]
fn formats_are_kept_across_restarts_and_by_new_namespaces() {
    let dir = scratch();
    make_stock(dir.path(), OLD_FORMATS);
    for round in 0..3 {
        serve(dir.path(), round, "");
        assert_eq!(formats(dir.path()), [(4, XXHASH, "Zlib")].into(), "round {round}");
    }
}

#[test]
fn each_column_family_keeps_its_own_formats() {
    let dir = scratch();
    let other = "compression=kZSTD;bottommost_compression=kLZ4Compression;\
                 block_based_table_factory={format_version=5}";
    let columns = [("default", OLD_FORMATS), ("odd: #name\\", other)];
    let columns = columns.map(|(name, text)| (name, stock_options(text)));
    drop(DB::open_cf_with_opts(&stock_options(""), dir.path(), columns).unwrap());
    (0..2).for_each(|round| serve(dir.path(), round, ""));
    assert_eq!(
        formats(dir.path()),
        [(4, XXHASH, "Zlib"), (5, XXH3, "ZSTD"), (5, XXH3, "LZ4")].into()
    );
}

#[test]
fn formats_are_kept_through_a_kill_and_through_backup_and_restore() {
    let (dir, copies) = (scratch(), scratch());
    let [backup, restored] = ["backup", "restored"].map(|name| copies.path().join(name));
    make_stock(dir.path(), OLD_FORMATS);
    let db = Db::open(dir.path(), options().rocksdb_options("db_host_id=mine")).unwrap();
    let killed = copy_of(dir.path());
    db.backup(&backup).unwrap();
    offline::restore(&backup, &restored, &options(), |_| ControlFlow::Continue(())).unwrap();
    for dir in [killed.path(), &restored] {
        serve(dir, 0, "");
        assert_eq!(formats(dir), [(4, XXHASH, "Zlib")].into());
    }
}

#[test]
fn the_user_changes_one_format_for_good_and_the_others_stay() {
    let dir = scratch();
    make_stock(dir.path(), &format!("{OLD_FORMATS};compression_per_level=kZlibCompression"));
    serve(dir.path(), 0, "compression=kZSTD");
    assert_eq!(formats(dir.path()), [(4, XXHASH, "ZSTD")].into());
    serve(dir.path(), 1, "block_based_table_factory={format_version=6}");
    serve(dir.path(), 2, "");
    assert_eq!(formats(dir.path()), [(6, XXHASH, "ZSTD")].into());
}

#[test]
fn a_database_of_our_own_keeps_no_format_that_the_user_has_taken_back() {
    let dir = scratch();
    serve(dir.path(), 0, &format!("{OLD_FORMATS};db_host_id=mine"));
    serve(dir.path(), 1, "");
    assert_eq!(formats(dir.path()), [(7, XXH3, "")].into());
}

#[test]
fn a_new_database_takes_nothing_from_a_destroyed_one() {
    let dir = scratch();
    make_stock(dir.path(), OLD_FORMATS);
    serve(dir.path(), 0, "");
    DB::destroy(&rocksdb::Options::default(), dir.path()).unwrap();
    drop(Db::open(dir.path(), options()).unwrap());
    serve(dir.path(), 0, "");
    assert!(saved_options(dir.path()).contains("db_host_id=tierkv"));
}

#[test]
fn saved_options_that_break_a_promise_are_not_taken_over() {
    let dir = scratch();
    let reckless = "manual_wal_flush=true;compaction_style=kCompactionStyleFIFO;\
        compression=kZSTD;block_based_table_factory={format_version=5;checksum=kNoChecksum}";
    make_stock(dir.path(), reckless);
    let db = Db::open(dir.path(), options()).unwrap();
    let saved = saved_options(dir.path());
    assert!(saved.contains("manual_wal_flush=false"));
    assert!(saved.contains("compaction_style=kCompactionStyleLevel"));
    work(&db, 0);
    db.close().unwrap();
    assert_eq!(formats(dir.path()), [(5, CRC32C, "ZSTD")].into());
}

#[test]
fn without_an_options_file_the_tables_tell_the_format() {
    let dir = scratch();
    make_stock(dir.path(), OLD_FORMATS);
    let saved =
        files(dir.path()).into_keys().filter(|it| it.to_string_lossy().contains("OPTIONS-"));
    saved.for_each(|path| fs::remove_file(path).unwrap());
    (0..2).for_each(|round| serve(dir.path(), round, ""));
    assert_eq!(formats(dir.path()), [(4, XXHASH, "NoCompression")].into());
}

#[test]
fn a_rocksdb_from_before_blob_files_gets_none() {
    for (version, has_blobs) in [("6.11.4", false), ("7.8.3", true)] {
        let dir = scratch();
        make_stock(dir.path(), OLD_FORMATS);
        for path in files(dir.path()).keys().filter(|it| it.to_string_lossy().contains("OPTIONS-"))
        {
            fs::write(path, fs::read_to_string(path).unwrap().replace("11.8.1", version)).unwrap();
        }
        (0..2).for_each(|round| serve(dir.path(), round, ""));
        assert_eq!(!files_ending(dir.path(), ".blob").is_empty(), has_blobs, "{version}");
    }
}

#[test]
fn the_program_that_made_it_gets_its_options_back_and_can_open_new_namespaces() {
    let (dir, logs) = (scratch(), scratch());
    let own = "num_levels=4;write_buffer_size=7777777";
    drop(DB::open(&stock_options(&format!("{own};wal_dir={}", logs.path().display())), &dir));
    serve(dir.path(), 0, "");
    let saved = saved_options(dir.path());
    assert!(saved.contains("write_buffer_size=7777777") && saved.contains("[CFOptions \"new0\"]"));
    assert!(!saved.iter().any(|line| line.starts_with("wal_dir")));
    let columns = ["default", "new0"].map(|name| (name, stock_options(own)));
    let stock = DB::open_cf_with_opts(&stock_options(""), dir.path(), columns).unwrap();
    assert_eq!(stock_contents(&stock, "new0")[&b"last"[..]], b"0");
}

/// Runs the system's `ldb`, which is from RocksDB 7.8 on Debian 12.
fn ldb(dir: &Path, arguments: &[&str]) -> String {
    let mut command = Command::new("ldb");
    let output = command.arg(format!("--db={}", dir.display())).args(arguments).output();
    let output = output.expect("this test needs ldb, from the package rocksdb-tools");
    assert!(output.status.success(), "ldb {arguments:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The namespaces without TTL, each with what `ldb scan --hex` should print.
fn listings(db: &Db) -> Vec<(String, String)> {
    let line = |(key, value): (Vec<u8>, Vec<u8>)| format!("0x{} 0x{}\n", hex(&key), hex(&value));
    let plain = db.namespaces().into_iter().filter(|namespace| !namespace.has_ttl());
    plain.map(|it| (it.name().to_owned(), contents(&it).into_iter().map(line).collect())).collect()
}

#[track_caller]
fn assert_ldb_reads(dir: &Path, listings: &[(String, String)]) {
    ldb(dir, &["checkconsistency"]);
    for (name, expected) in listings {
        let column = format!("--column_family={name}");
        // Versions differ in what they print between a key and its value.
        let found = ldb(dir, &[&column, "scan", "--hex"]).replace(" : ", " ").replace(" ==> ", " ");
        assert!(found == *expected, "{name}: {} lines", found.lines().count());
        assert!(!ldb(dir, &[&column, "get", &key(299)]).is_empty());
    }
}

#[test]
fn an_older_ldb_reads_and_writes_its_database_after_each_time_that_it_was_served() {
    let dir = scratch();
    ldb(dir.path(), &["--create_if_missing", "put", "flushed", "old"]);
    ldb(dir.path(), &["create_column_family", "dropped"]);
    ldb(dir.path(), &["create_column_family", "users"]);
    ldb(dir.path(), &["put", "logged", "old"]);
    for round in 0..3 {
        let db = Db::open(dir.path(), options()).unwrap();
        if round == 0 {
            db.drop_namespace("dropped").unwrap();
            db.create_namespace("sessions", NamespaceOptions::new().ttl(true)).unwrap();
        }
        assert_eq!(db.get("logged").unwrap().unwrap(), if round < 2 { "old" } else { "again" });
        work(&db, round);
        let expected = listings(&db);
        drop(db);
        assert_ldb_reads(dir.path(), &expected);
        if round == 1 {
            ldb(dir.path(), &["compact"]);
            ldb(dir.path(), &["put", "logged", "again"]);
        }
    }
}

#[test]
fn an_older_ldb_reads_a_recovered_database_and_the_backup_of_a_striped_one() {
    let root = scratch();
    let [dir, backup] = ["db", "backup"].map(|name| root.path().join(name));
    ldb(&dir, &["--create_if_missing", "--compression_type=lz4", "put", "logged", "old"]);
    let db = Db::open(&dir, options()).unwrap();
    db.put(key(299), "unflushed").unwrap();
    let (killed, expected) = (copy_of(&dir), listings(&db));
    db.close().unwrap();
    offline::recover(killed.path(), &options()).unwrap();
    assert_ldb_reads(killed.path(), &expected);

    let db = Db::open(&dir, on_devices(root.path(), "ssd", 2).0).unwrap();
    work(&db, 0);
    db.backup(&backup).unwrap();
    assert_ldb_reads(&backup, &listings(&db));
}
