//! The ring holds the only copy of acknowledged writes, and is missing or no longer matches the
//! directory: opening is refused by name, and only an explicit option discards them.

use tierkv::fs::TierOptions;
use tierkv::{Db, ErrorKind};
use tierkv_fs::io::sim::{Call, Crash, Fault, Medium, Rule};

use crate::machine::*;

const STORED: u64 = 300;
const UNDRAINED: u64 = 20;
const RING: &str = "/data/db/TIERKV.ring";

/// With a copy of the directory from before the last run in `/backup`.
fn killed_with_undrained_writes(machine: Machine) -> Machine {
    machine.store(0..STORED, 1);
    machine.disk.copy_all(DIR, "/backup");
    let db = machine.open();
    // Keeps the background thread from draining them.
    machine.disk.inject(Rule::new(Fault::NoSpace).on(&[Call::Write]).path(".log"));
    fill(&db, STORED..STORED + UNDRAINED, 1);
    machine.after(Crash::Kill)
}

fn with_ring_in_tier() -> Machine {
    killed_with_undrained_writes(Machine::new(1, 0).with_tier(Medium::PersistentMemory))
}

#[track_caller]
fn assert_refused_until_discarded(machine: &Machine, named: &str) {
    machine.assert_refused(ErrorKind::Mismatch, &[named, "discard_undrained"]);
    let db = Db::open(DIR, machine.options().discard_undrained(true)).unwrap();
    assert_eq!(prefix_held(&db, 1), STORED);
    db.close().unwrap();
    assert_eq!(prefix_held(&machine.open(), 1), STORED);
}

#[test]
fn a_missing_ring() {
    let machine = killed_with_undrained_writes(Machine::new(1, 0));
    machine.disk.remove_all(RING);
    assert_refused_until_discarded(&machine, RING);
}

#[test]
fn a_ring_that_was_cut_short() {
    let machine = killed_with_undrained_writes(Machine::new(1, 0));
    machine.disk.write_file(RING, &machine.disk.read_file(RING)[..70_000]);
    assert_refused_until_discarded(&machine, RING);
}

#[test]
fn a_directory_restored_around_its_ring() {
    let machine = killed_with_undrained_writes(Machine::new(1, 0));
    machine.disk.copy_all(RING, "/backup/TIERKV.ring");
    machine.disk.remove_all(DIR);
    machine.disk.copy_all("/backup", DIR);
    assert_refused_until_discarded(&machine, RING);
}

#[test]
fn a_missing_tier() {
    let machine = with_ring_in_tier();
    machine.disk.remove_all(TIER);
    Machine { tier: None, ..machine.clone() }.assert_refused(ErrorKind::Mismatch, &[TIER]);
    assert_refused_until_discarded(&machine, TIER);
}

#[test]
fn a_directory_restored_under_a_tier_that_holds_its_ring() {
    let machine = with_ring_in_tier();
    machine.disk.remove_all(DIR);
    machine.disk.copy_all("/backup", DIR);
    assert_refused_until_discarded(&machine, TIER);
}

#[test]
fn a_volatile_tier_that_was_vouched_for() {
    let mut machine = Machine::new(1, 0).with_tier(Medium::Volatile);
    machine.tier = machine.tier.map(|tier| tier.assume_persistent(true));
    let machine = killed_with_undrained_writes(machine).after(Crash::PowerLoss);
    assert_refused_until_discarded(&machine, TIER);
}

#[test]
fn another_database_cannot_take_a_tier_that_holds_a_ring() {
    let machine = with_ring_in_tier();
    let error = Db::open("/data/other", machine.options()).unwrap_err();
    assert!(error.kind() == ErrorKind::Mismatch && error.to_string().contains(DIR), "{error}");
    assert_eq!(prefix_held(&machine.open(), 1), STORED + UNDRAINED);
}

#[test]
fn nor_can_a_copy_of_its_own_directory_unless_the_tier_was_copied_too() {
    let machine = with_ring_in_tier();
    machine.disk.copy_all(DIR, "/data/copy");
    let no_tier = Machine { tier: None, ..machine.clone() }.options();
    for options in [no_tier, machine.options(), machine.options().discard_undrained(true)] {
        let error = Db::open("/data/copy", options).unwrap_err();
        assert!(error.to_string().contains("is a copy of"), "{error}");
    }
    machine.disk.copy_all(TIER, "/pmem/copy");
    let own_tier = machine.options().tier(TierOptions::new("/pmem/copy", 4 << 20));
    assert_eq!(prefix_held(&Db::open("/data/copy", own_tier).unwrap(), 1), STORED + UNDRAINED);
    assert_eq!(prefix_held(&machine.open(), 1), STORED + UNDRAINED);
}

#[test]
fn the_ring_is_replayed_from_a_tier_that_is_resized_or_no_longer_wanted() {
    for tier in [None, Some(tier_of(1 << 20)), Some(tier_of(8 << 20))] {
        let machine = Machine { tier, ..with_ring_in_tier() };
        assert_eq!(prefix_held(&machine.open(), 1), STORED + UNDRAINED);
    }
}

#[test]
fn stock_rocksdb_sees_every_write_after_recover_and_makes_the_ring_stale_before() {
    for recovered in [true, false] {
        let mut machine = killed_with_undrained_writes(Machine::new(1, 0));
        if recovered {
            tierkv::offline::recover(DIR, &machine.options()).unwrap();
        }
        let host = tempfile::tempdir().unwrap();
        for (path, bytes) in machine.disk.snapshot(DIR) {
            std::fs::write(host.path().join(path.file_name().unwrap()), bytes).unwrap();
        }
        let stock = rocksdb::DB::open_default(host.path()).unwrap();
        let seen = stock.iterator(rocksdb::IteratorMode::Start).count() as u64;
        drop(stock);
        machine = Machine::new(2, 0);
        machine.disk.make_dirs(DIR);
        for file in std::fs::read_dir(host.path()).unwrap().map(Result::unwrap) {
            let path = std::path::Path::new(DIR).join(file.file_name());
            machine.disk.write_file(path, &std::fs::read(file.path()).unwrap());
        }
        if recovered {
            assert_eq!([seen, prefix_held(&machine.open(), 1)], [STORED + UNDRAINED; 2]);
        } else {
            assert_refused_until_discarded(&machine, RING);
        }
    }
}
