//! Databases that earlier versions stored, in `tests/fixtures`. Every later version must open them.
//!
//! A fixture is never rewritten. For a new format, add a test with a new name and run it once with
//! `TIERKV_WRITE_FIXTURES=1`.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use tierkv::{Db, KeyRange, NamespaceOptions, Options, ValuePlacement, WriteOptions};

/// The same wherever a fixture is written, since labels record their paths.
const WORKBENCH: &str = "/tmp/tierkv-fixture";
const WRITTEN_AT: Duration = Duration::from_secs(1_800_000_000);

/// By how many seconds the clock is wrong while a fixture is written.
static SET_BACK: AtomicU64 = AtomicU64::new(0);

#[derive(PartialEq)]
enum Ending {
    Closed,
    Killed,
}

fn options(root: &Path, settings: &[(&str, &str)], later: u64) -> Options {
    let now = SystemTime::UNIX_EPOCH + WRITTEN_AT + Duration::from_secs(later);
    let clock = move || now - Duration::from_secs(SET_BACK.load(SeqCst));
    let mut options = Options::new().memory(64 << 20).ring_size(16 << 10).clock(clock);
    for (name, value) in settings {
        options.set(name, &value.replace('~', root.to_str().unwrap())).unwrap();
    }
    // With no thread to drain it, the ring keeps its records until the copy is taken.
    options.rocksdb_options("db_host_id=fixture").adjust_fs(|fs| fs.background(false))
}

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy(&entry.path(), &to.join(entry.file_name()));
        } else if entry.file_name() != "LOG" {
            std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

fn record(number: u32) -> (String, String) {
    (
        format!("key{number:03}"),
        format!("{:x}", u64::from(number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15)).repeat(4),
    )
}

/// Opens a copy of the fixture an hour after it was written, and checks what all fixtures hold.
fn open(
    name: &str,
    settings: &[(&str, &str)],
    ending: Ending,
    extra: fn(&Db),
) -> (Db, tempfile::TempDir) {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    if std::env::var_os("TIERKV_WRITE_FIXTURES").is_some() && !fixture.exists() {
        let root = Path::new(WORKBENCH).join(name);
        std::fs::create_dir_all(&root).unwrap();
        let db = Db::open(root.join("db"), options(&root, settings, 0)).unwrap();
        (0..190).map(record).for_each(|(key, value)| _ = db.put(key, value).unwrap());
        db.flush().unwrap();
        (190..200).map(record).for_each(|(key, value)| _ = db.put(key, value).unwrap());
        extra(&db);
        let still_open = (ending == Ending::Killed).then_some(db);
        copy(&root, &fixture);
        drop(still_open);
        SET_BACK.store(0, SeqCst);
        std::fs::remove_dir_all(root).unwrap();
    }
    let root = tempfile::tempdir().unwrap();
    copy(&fixture, root.path());
    let (dir, options) = (root.path().join("db"), options(root.path(), settings, 3600));
    let report = tierkv::offline::check(&dir, &options).unwrap();
    assert_eq!((report.problems, report.needs_recovery), (vec![], ending == Ending::Killed));
    let db = Db::open(dir, options.create_if_missing(false)).unwrap();
    let found = db.scan(KeyRange::all()).map(Result::unwrap).map(|it| (it.key, it.value));
    assert!(found.eq((0..200).map(record).map(|(key, value)| (key.into(), value.into()))));
    (db, root)
}

#[test]
fn plain() {
    open("plain-1", &[], Ending::Closed, |_| {});
}

#[test]
fn striped() {
    for layout in ["stripe", "rotate", "hash"] {
        let settings = [("devices", "~/a,~/b"), ("stripe_size", "4KiB"), ("layout", layout)];
        open(&format!("striped-{layout}-1"), &settings, Ending::Closed, |_| {});
    }
}

#[test]
fn with_an_undrained_ring() {
    open("ring-1", &[], Ending::Killed, |db| assert!(db.stats().fs.ring.used_bytes > 0));
}

#[test]
fn with_an_undrained_ring_in_a_tier() {
    let settings = [("pmem", "~/tier"), ("pmem_size", "1MiB"), ("pmem_assume_persistent", "true")];
    open("tier-1", &settings, Ending::Killed, |db| assert!(db.stats().fs.ring.in_tier));
}

#[test]
fn with_times_to_live() {
    let (db, _root) = open("ttl-1", &[], Ending::Closed, |db| {
        let sessions = db.create_namespace("sessions", NamespaceOptions::new().ttl(true)).unwrap();
        sessions.put("for ever", "1").unwrap();
        for (key, seconds) in [("a minute", 60), ("a day", 86_400)] {
            sessions
                .put_with(key, "1", WriteOptions::new().ttl(Duration::from_secs(seconds)))
                .unwrap();
        }
    });
    let sessions = db.namespace("sessions").unwrap();
    let keys: Vec<_> = sessions.scan(KeyRange::all()).map(|entry| entry.unwrap().key).collect();
    assert_eq!(keys, ["a day", "for ever"]);
}

#[test]
fn with_samples_in_its_tables_and_a_clock_that_was_set_back() {
    let (db, _root) = open("clock-samples-1", &[], Ending::Closed, |db| {
        let sessions = db.create_namespace("sessions", NamespaceOptions::new().ttl(true)).unwrap();
        sessions.put("for ever", "1").unwrap();
        SET_BACK.store(86_400, SeqCst);
        for (key, seconds) in [("an hour", 3600), ("two days", 2 * 86_400)] {
            let lifetime = WriteOptions::new().ttl(Duration::from_secs(seconds));
            sessions.put_with(key, [1; 20_000], lifetime).unwrap();
        }
    });
    let sessions = db.namespace("sessions").unwrap();
    let left = sessions.get_entry("two days").unwrap().unwrap().expires_at.unwrap();
    assert_eq!(left, SystemTime::UNIX_EPOCH + WRITTEN_AT + Duration::from_secs(86_400));
    assert_eq!(sessions.scan(KeyRange::all()).count(), 2);
}

#[test]
fn with_placed_values() {
    let (db, _root) = open("placement-1", &[], Ending::Closed, |db| {
        let apart = NamespaceOptions::new().values(ValuePlacement::Separate);
        db.create_namespace("kept apart", apart).unwrap().put("key", [7; 600]).unwrap();
    });
    let apart = db.namespace("kept apart").unwrap();
    assert_eq!(apart.values(), ValuePlacement::Separate);
    assert_eq!(apart.get("key").unwrap().unwrap(), [7; 600][..]);
}

#[test]
fn a_database_of_the_first_release_separates_the_values_that_it_is_given() {
    let (db, _root) = open("plain-1", &[], Ending::Closed, |_| {});
    db.put("new", [7; 600]).and_then(|_| db.flush()).unwrap();
    assert!(db.stats().namespaces[0].blob_bytes > 600);
}

#[test]
fn an_incremental_backup() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/backup-1");
    let go_on = |_| std::ops::ControlFlow::Continue(());
    if std::env::var_os("TIERKV_WRITE_FIXTURES").is_some() && !fixture.exists() {
        let (db, root) = open("plain-1", &[], Ending::Closed, |_| {});
        db.backup_incremental(root.path().join("backups/db"), go_on).unwrap();
        copy(&root.path().join("backups"), &fixture);
    }
    let folder = tempfile::tempdir().unwrap();
    copy(&fixture, folder.path());
    assert!(tierkv::Backups::open(folder.path()).unwrap().verify("db", go_on).unwrap() > 0);
    open("backup-1", &[], Ending::Closed, |_| {});
}
