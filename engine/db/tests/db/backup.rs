//! Backup, restore and the other offline operations.

use std::ops::ControlFlow::{Break, Continue};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use tierkv::{Batch, Db, ErrorKind, KeyRange, NamespaceOptions, offline};

use crate::conditions::{TOTAL, open_accounts, total, transfer};
use crate::support::*;

fn bytes_in(dir: &Path) -> usize {
    files(dir).values().map(Vec::len).sum()
}

fn load(db: &Db) {
    (0..1000).for_each(|index| assert!(db.put(key(index), noise(index, 1000)).is_ok()));
    db.put("large", noise(0, 600_000)).unwrap();
}

#[test]
fn a_backup_under_writes_restores_onto_other_devices_and_opens_on_stock_rocksdb() {
    let root = scratch();
    let [dir, backup, restored] = ["db", "backup", "restored"].map(|name| root.path().join(name));
    let db = Db::open(dir, on_devices(root.path(), "old", 2).0).unwrap();
    let mirror = db.create_namespace("mirror", NamespaceOptions::new()).unwrap();
    db.create_namespace("expiring", NamespaceOptions::new().ttl(true))
        .unwrap()
        .put("a", "b")
        .unwrap();
    open_accounts(&db);
    load(&db);

    let done = AtomicBool::new(false);
    let (acknowledged, copied) = thread::scope(|scope| {
        scope.spawn(|| {
            let mut random = fastrand::Rng::with_seed(1);
            for round in (1u64..).take_while(|_| !done.load(SeqCst)) {
                transfer(&db, &mut random);
                let mut batch = Batch::new();
                batch
                    .put("round", round.to_string())
                    .namespace(&mirror)
                    .put("round", round.to_string());
                db.write(&batch).unwrap();
            }
        });
        eventually("the writer runs", || number(db.get("round").unwrap()) > 10);
        let acknowledged = number(db.get("round").unwrap());
        // Compaction makes the very files that are being copied obsolete.
        let mut compacted = None;
        let copied = db.backup_with(&backup, |_| {
            compacted.get_or_insert_with(|| db.compact());
            Continue(())
        });
        done.store(true, SeqCst);
        compacted.unwrap().unwrap();
        (acknowledged, copied.unwrap())
    });
    assert_eq!(
        (copied.copied_bytes, copied.total_bytes),
        (bytes_in(&backup) as u64, copied.copied_bytes)
    );

    let untouched = files(&backup);
    let (options, devices) = on_devices(root.path(), "new", 3);
    offline::restore(&backup, &restored, &options, |_| Continue(())).unwrap();
    assert!(files(&backup) == untouched);
    assert!(devices.iter().all(|device| bytes_in(device) > 300_000));

    let copy = Db::open(&restored, options).unwrap();
    assert_eq!(total(&copy), TOTAL);
    assert!(number(copy.get("round").unwrap()) >= acknowledged);
    assert_eq!(copy.get("round").unwrap(), copy.namespace("mirror").unwrap().get("round").unwrap());
    assert_eq!(copy.scan(KeyRange::prefix("key")).count(), 1000);
    assert_eq!(copy.namespace("expiring").unwrap().get("a").unwrap().unwrap(), "b");
    assert!(stock_contents(&open_stock(&backup), "default") == contents(&copy));
}

#[test]
fn a_cancelled_backup_leaves_nothing_and_no_backup_overwrites() {
    let (Fresh(db, dir), backup) = (&fresh(options()), scratch());
    load(db);
    assert_eq!(kind(db.backup_with(backup.path(), |_| Break(()))), ErrorKind::Cancelled);
    assert!(backup.path().exists());
    let new = backup.path().join("new");
    assert_eq!(kind(db.backup_with(&new, |_| Break(()))), ErrorKind::Cancelled);
    assert!(!new.exists());
    assert_eq!(files(backup.path()).len(), 0);
    db.backup(backup.path()).unwrap();
    assert_eq!(kind(db.backup(backup.path())), ErrorKind::AlreadyExists);
    let over_the_database =
        offline::restore(backup.path(), dir.path(), &options(), |_| Continue(()));
    assert_eq!(kind(over_the_database), ErrorKind::AlreadyExists);
}

#[test]
fn rot_in_a_table_or_blob_is_named_by_check_restore_and_reads() {
    for suffix in [".sst", ".blob"] {
        let Fresh(db, dir) = fresh(options());
        load(&db);
        db.close().unwrap();
        let report = offline::check(dir.path(), &options()).unwrap();
        assert!(report.problems.is_empty() && report.verified_bytes > 1_600_000, "{report:?}");

        let path = &files_ending(dir.path(), suffix)[0];
        edit(path, |bytes| bytes[10_000] ^= 1);
        let name = path.file_name().unwrap().to_str().unwrap();
        let report = offline::check(dir.path(), &options()).unwrap();
        assert!(report.problems[0].contains(name), "{report:?}");
        let restored = offline::restore(dir.path(), scratch().path(), &options(), |_| Continue(()));
        assert_eq!(kind(restored), ErrorKind::Corruption);

        let db = Db::open(dir.path(), options()).unwrap();
        let error = db.scan(KeyRange::all()).find_map(Result::err).unwrap();
        assert_eq!(error.kind(), ErrorKind::Corruption);
        assert!(error.to_string().contains(name), "{error}");
    }
}

#[test]
fn devices_can_be_added_and_retired() {
    let Fresh(db, dir) = fresh(options());
    load(&db);
    let (expected, root) = (contents(&db), scratch());
    let devices = on_devices(root.path(), "ssd", 2).1;
    assert_eq!(kind(offline::add_device(dir.path(), &devices[0], &options())), ErrorKind::Locked);
    assert_eq!(kind(offline::check(dir.path(), &options())), ErrorKind::Locked);
    db.close().unwrap();

    devices.iter().for_each(|device| offline::add_device(dir.path(), device, &options()).unwrap());
    let db = Db::open(dir.path(), options().stripe_size(16 << 10)).unwrap();
    db.compact().unwrap();
    db.close().unwrap();
    assert!(devices.iter().all(|device| bytes_in(device) > 600_000));
    let report = offline::check(dir.path(), &options()).unwrap();
    assert!(report.problems.is_empty() && report.verified_bytes > 1_600_000, "{report:?}");

    let cancelled = offline::retire_device(dir.path(), &devices[0], &options(), |it| {
        if it.copied_bytes == 0 { Continue(()) } else { Break(()) }
    });
    assert_eq!(kind(cancelled), ErrorKind::Cancelled);
    let mut moved = 0;
    offline::retire_device(dir.path(), &devices[0], &options(), |it| {
        moved = it.copied_bytes;
        Continue(())
    })
    .unwrap();
    assert!(moved > 600_000);
    std::fs::remove_dir_all(&devices[0]).unwrap();
    assert!(contents(&Db::open(dir.path(), options()).unwrap()) == expected);
}

#[test]
fn offline_operations_create_no_database() {
    let dir = scratch();
    let missing = dir.path().join("missing");
    assert_eq!(kind(offline::check(&missing, &options())), ErrorKind::NotFound);
    assert_eq!(kind(offline::recover(&missing, &options())), ErrorKind::NotFound);
    assert_eq!(
        kind(offline::restore(&missing, dir.path(), &options(), |_| Continue(()))),
        ErrorKind::NotFound
    );
    assert!(!missing.exists());
}

#[test]
fn a_database_that_was_rolled_back_shares_no_file_that_only_has_the_same_name() {
    let root = scratch();
    let [dir, image, folder] = ["db", "image", "backups"].map(|name| root.path().join(name));
    Db::open(&dir, options()).unwrap().close().unwrap();
    std::fs::create_dir(&image).unwrap();
    for (path, bytes) in files(&dir) {
        std::fs::write(image.join(path.file_name().unwrap()), bytes).unwrap();
    }
    // Both histories have one identity, and make files of the same names and sizes.
    for (dir, seed) in [(dir, 1), (image, 2)] {
        let (db, backup) = (Db::open(dir, options()).unwrap(), folder.join(seed.to_string()));
        db.put("key", noise(seed, 100_000)).unwrap();
        db.backup_incremental(&backup, |_| Continue(())).unwrap();
    }
    let backups = tierkv::Backups::open(&folder).unwrap();
    assert!(backups.list().unwrap().iter().all(|it| it.is_incremental && it.own_bytes == it.bytes));
    assert!(open_stock(&folder.join("1")).get("key").unwrap().unwrap() == noise(1, 100_000));
    // It has been opened, so it may hold writes that exist nowhere else.
    assert_eq!(backups.prune(1).unwrap(), [""; 0]);
    assert!(open_stock(&folder.join("2")).get("key").unwrap().unwrap() == noise(2, 100_000));
}

#[test]
fn many_incremental_backups_leave_only_those_that_are_kept() {
    const ROUNDS: u64 = 100;
    let Fresh(db, dir) = &fresh(options());
    let (folder, mut copied) = (scratch(), 0);
    let backups = db.backups(folder.path());
    load(db);
    for round in 0..ROUNDS {
        db.put(key(round % 7), noise(round, 100)).and_then(|_| db.delete(key(round % 5))).unwrap();
        copied += db
            .backup_incremental(folder.path().join(round.to_string()), |_| Continue(()))
            .unwrap()
            .copied_bytes;
        assert_eq!(backups.prune(3).unwrap().len(), usize::from(round >= 3));
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 3);
    assert!(copied < ROUNDS * disk_use(dir.path()) / 4, "{copied} bytes were copied");
    let last = folder.path().join((ROUNDS - 1).to_string());
    assert!(contents(&Db::open(last, options()).unwrap()) == contents(db));
}
