//! Bytes rot on an SSD: an error that names the file, never a wrong value.

use std::path::{Path, PathBuf};

use tierkv::{Db, ErrorKind, WriteOptions};
use tierkv_fs::io::sim::{Call, Crash, Fault, Rule};

use crate::machine::*;

const RECORDS: u64 = 300;

/// Flips a bit of the one copy of `bytes` in a file with this suffix, and says in which file.
fn rot_within(machine: &Machine, suffix: &str, bytes: &[u8]) -> PathBuf {
    let search = |path: PathBuf| {
        let at = machine.disk.read_file(&path).windows(32).position(|it| it == &bytes[..32])?;
        Some((path, at))
    };
    let found = machine.files_ending(suffix).into_iter().find_map(search);
    let (path, at) = found.expect("the bytes are in such a file");
    machine.disk.rot(&path, |bytes| bytes[at] ^= 4);
    path
}

fn name_of(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

#[test]
fn a_rotten_table_or_blob_fails_only_the_reads_that_need_it() {
    let blob = noise(9, 20_000);
    let cases = [(0, ".sst", ".sst"), (2, ".part", ".sst"), (0, ".blob", ".blob")];
    for (devices, suffix, named) in cases {
        let machine = Machine::new(1, devices);
        machine.open().put("blob", &blob).unwrap();
        machine.store(0..RECORDS, 1);
        let (victim, bytes) = if named == ".blob" {
            ("blob".into(), blob.clone())
        } else {
            (key(150), value(150, 1))
        };
        rot_within(&machine, suffix, &bytes);

        let report = tierkv::offline::check(DIR, &machine.options()).unwrap();
        assert!(report.problems.iter().any(|it| it.contains(named)), "{report:?}");
        let db = machine.open();
        let error = db.get(victim).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Corruption && error.to_string().contains(named),
            "{error}"
        );
        assert!(db.get(key(0)).unwrap().unwrap() == value(0, 1));
    }
}

#[test]
fn a_bad_cached_copy_of_a_blob_is_read_again() {
    let machine = Machine::new(1, 0).separating();
    let value = noise(1, 1000);
    let db = machine.open();
    db.put("key", &value).and_then(|_| db.close()).unwrap();
    let file = machine.files_ending(".blob").remove(0);
    machine.disk.rot(&file, |bytes| bytes[500] ^= 1);
    let db = machine.open();
    assert_eq!(db.get("key").unwrap_err().kind(), ErrorKind::Corruption);
    machine.disk.rot(&file, |bytes| bytes[500] ^= 1);
    assert!(db.get("key").unwrap().unwrap() == value);
}

#[test]
fn collecting_a_rotten_blob_file_neither_hides_the_damage_nor_stops_writes() {
    let machine = Machine::new(1, 0).separating();
    let value = |number| noise(number, 1000);
    let db = machine.open();
    (0..50).for_each(|number| _ = db.put(key(number), value(number)).unwrap());
    db.close().unwrap();
    let file = rot_within(&machine, ".blob", &value(20));

    let db = machine.open();
    db.compact().and_then(|()| db.put("more", "data")).unwrap();
    assert!(db.get(key(20)).unwrap_err().to_string().contains(name_of(&file)));
    for number in (0..50).filter(|&number| number != 20) {
        assert!(db.get(key(number)).unwrap().unwrap() == value(number));
    }
}

/// Every stored byte is either checked or unused.
#[test]
fn a_flipped_bit_in_any_file_never_gives_a_wrong_value() {
    let original = Machine::new(1, 2);
    original.store(0..RECORDS, 1);
    let mut rng = fastrand::Rng::with_seed(1);
    for (path, bytes) in original.disk.snapshot("/").iter().filter(|(_, it)| !it.is_empty()) {
        // Our own small files are padded with zeros.
        let used = bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0);
        for _ in 0..3 {
            let (at, bit) = (rng.usize(..=used), rng.u8(..8));
            let machine = Machine { disk: original.disk.fork(), ..original.clone() };
            machine.disk.rot(path, |bytes| bytes[at] ^= 1 << bit);
            let Ok(db) = Db::open(DIR, machine.options()) else { continue };
            for number in 0..RECORDS {
                let is_right = db.get(key(number)).map(|it| it == Some(value(number, 1).into()));
                assert!(is_right.unwrap_or(true), "{path:?}, byte {at}, bit {bit}");
            }
        }
    }
}

/// A machine that was killed with `count` synced records in its log, and no table.
fn killed_after_synced_writes(count: u64, drained: bool) -> Machine {
    let machine = Machine::new(1, 0);
    let db = Db::open(DIR, machine.options().rocksdb_options("")).unwrap();
    if !drained {
        machine.disk.inject(Rule::new(Fault::NoSpace).on(&[Call::Write]).path(".log"));
    }
    for number in 0..count {
        db.put_with(key(number), value(number, 1), WriteOptions::new().sync(true)).unwrap();
    }
    machine.after(Crash::Kill)
}

fn salvaged(machine: &Machine) -> u64 {
    let db = Db::open(DIR, machine.options().salvage_logs(true)).unwrap();
    let held = prefix_held(&db, 1);
    db.close().unwrap();
    assert_eq!(prefix_held(&machine.open(), 1), held);
    held
}

#[test]
fn rot_in_the_ring_before_a_sync_is_refused_until_salvage_keeps_the_prefix() {
    let machine = killed_after_synced_writes(40, false);
    rot_within(&machine, "TIERKV.ring", &value(25, 1));
    machine.assert_refused(ErrorKind::Corruption, &["TIERKV.ring", "salvage_logs"]);
    assert_eq!(salvaged(&machine), 25);
}

#[test]
fn rot_in_a_drained_log_is_refused_until_salvage_keeps_the_prefix() {
    let machine = killed_after_synced_writes(RECORDS, true);
    let log = rot_within(&machine, ".log", &value(25, 1));
    machine.assert_refused(ErrorKind::Corruption, &[name_of(&log), "salvage_logs"]);
    assert_eq!(salvaged(&machine), 25);
}

#[test]
fn rot_in_the_last_record_passes_for_a_torn_write() {
    let machine = killed_after_synced_writes(40, false);
    rot_within(&machine, "TIERKV.ring", &value(39, 1));
    assert_eq!(prefix_held(&machine.open(), 1), 39);
}

#[test]
fn either_copy_of_the_rings_header_is_enough() {
    for at in [20, (32 << 10) + 20] {
        let machine = killed_after_synced_writes(40, false);
        machine.disk.rot(format!("{DIR}/TIERKV.ring"), |bytes| bytes[at] ^= 1);
        assert_eq!(prefix_held(&machine.open(), 1), 40);
    }
}
