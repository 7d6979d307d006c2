//! A clean cached copy rots, or is stale or lost: it is dropped and read again from the SSD.
//!
//! RocksDB's block checksums would hide much of a failure here, since a bad block is read again
//! from the device. So each case also reads every table through the file layer alone.

use std::ops::ControlFlow;
use std::sync::Arc;

use tierkv::fs::{Fs, FsOptions, TierStats};
use tierkv::{Db, offline};
use tierkv_fs::io::sim::{Crash, Medium};

use crate::machine::*;

const RECORDS: u64 = 600;

/// Runs a case for a tier in an ordinary file and for one in persistent memory.
fn on_each_medium(case: impl Fn(Machine)) {
    for medium in [Medium::Ssd, Medium::PersistentMemory] {
        case(Machine::new(1, 0).with_tier(medium));
    }
}

/// Reads every table through the tier, expecting what the SSD has. This also warms the tier.
#[track_caller]
fn compare_tables(machine: &Machine) -> TierStats {
    let options = FsOptions::new().disk(Arc::new(machine.disk.clone())).cache_pages(64);
    let tier = machine.tier.clone().expect("a tier");
    let fs = Fs::new(options.max_cache_size(1 << 20).ring_size(64 << 10).tier(tier)).unwrap();
    let _attachment = fs.attach(DIR).unwrap();
    for path in machine.files_ending(".sst").into_iter().filter(|path| path.starts_with(DIR)) {
        let expected = machine.disk.read_file(&path);
        let mut bytes = vec![0; expected.len() + 1];
        let read = fs.open(&path).unwrap().read_at(&mut bytes, 0).unwrap();
        assert!(bytes[..read] == expected, "{path:?} is stale");
    }
    fs.stats().tier.expect("a tier")
}

/// Says what the tier made of its contents at the start.
#[track_caller]
fn assert_reads(machine: &Machine, version: u64) -> TierStats {
    let stats = compare_tables(&Machine { disk: machine.disk.fork(), ..machine.clone() });
    assert_eq!(prefix_held(&machine.open(), version), RECORDS);
    stats
}

fn warm(machine: &Machine, version: u64) {
    machine.store(0..RECORDS, version);
    compare_tables(machine);
    assert!(compare_tables(machine).restored_pages > 50, "the tier is not warm");
}

fn without_tier(machine: &Machine) -> Machine {
    Machine { tier: None, ..machine.clone() }
}

fn move_directory(machine: &Machine, from: &str, to: &str) {
    machine.disk.copy_all(from, to);
    machine.disk.remove_all(from);
}

#[test]
fn a_tier_is_warm_after_a_clean_stop_a_kill_and_a_power_loss() {
    on_each_medium(|machine| {
        warm(&machine, 1);
        assert!(assert_reads(&machine, 1).restored_pages > 50);
        for crash in [Crash::Kill, Crash::PowerLoss] {
            let machine = Machine { disk: machine.disk.fork(), ..machine.clone() };
            let _open = machine.open();
            let machine = machine.after(crash);
            let db = machine.open();
            assert_eq!(prefix_held(&db, 1), RECORDS);
            assert!(db.stats().fs.tier.unwrap().restored_pages > 50, "{crash:?}");
        }
    });
}

#[test]
fn the_tier_was_used_by_another_database() {
    on_each_medium(|machine| {
        without_tier(&machine).store(0..RECORDS, 1);
        move_directory(&machine, DIR, "/first");
        warm(&machine, 2);
        machine.disk.remove_all(DIR);
        move_directory(&machine, "/first", DIR);
        assert_eq!(assert_reads(&machine, 1).restored_pages, 0);
    });
}

#[test]
fn the_database_ran_without_the_tier() {
    on_each_medium(|machine| {
        warm(&machine, 1);
        without_tier(&machine).store(0..RECORDS, 2);
        assert_eq!(assert_reads(&machine, 2).restored_pages, 0);
    });
}

#[test]
fn a_copied_directory_is_restored_and_its_file_numbers_repeat() {
    on_each_medium(|machine| {
        warm(&machine, 1);
        machine.disk.copy_all(DIR, "/copy");
        without_tier(&machine).store(0..RECORDS, 2);
        move_directory(&machine, DIR, "/second");
        move_directory(&machine, "/copy", DIR);
        warm(&machine, 3);
        machine.disk.remove_all(DIR);
        move_directory(&machine, "/second", DIR);
        assert_reads(&machine, 2);
    });
}

#[test]
fn a_backup_is_restored() {
    on_each_medium(|machine| {
        machine.store(0..RECORDS, 1);
        machine.open().backup("/backup").unwrap();
        warm(&machine, 2);
        machine.disk.remove_all(DIR);
        offline::restore("/backup", DIR, &machine.options(), |_| ControlFlow::Continue(()))
            .unwrap();
        assert_reads(&machine, 1);
    });
}

/// The label and the names stay, and so the tier still belongs to the directory.
#[test]
fn a_file_is_overwritten_truncated_or_deleted_behind_the_tier() {
    let table = format!("{DIR}/spare.sst");
    on_each_medium(|original| {
        original.store(0..1, 1);
        original.disk.write_file(&table, &noise(1, 100_000));
        warm(&original, 1);
        let changes: [&dyn Fn(&Machine); 3] = [
            &|machine| machine.disk.write_file(&table, &noise(2, 100_000)),
            &|machine| machine.disk.write_file(&table, &noise(1, 30_001)),
            &|machine| {
                machine.disk.remove_all(&table);
                machine.disk.write_file(&table, &noise(3, 100_000));
            },
        ];
        for change in changes {
            let machine = Machine { disk: original.disk.fork(), ..original.clone() };
            change(&machine);
            assert!(assert_reads(&machine, 1).restored_pages > 50, "the other files stay warm");
        }
    });
}

#[test]
fn an_old_copy_of_the_tier_is_put_back() {
    on_each_medium(|machine| {
        warm(&machine, 1);
        let old = machine.disk.read_file(TIER);
        warm(&machine, 2);
        machine.disk.write_file(TIER, &old);
        assert_eq!(assert_reads(&machine, 2).restored_pages, 0);
    });
}

#[test]
fn the_tier_is_resized_cut_short_or_deleted() {
    on_each_medium(|mut machine| {
        for size in [2 << 20, 6 << 20] {
            warm(&machine, 1);
            machine.tier = Some(tier_of(size));
            assert_reads(&machine, 1);
        }
        let tier = machine.disk.read_file(TIER);
        for len in [0, 100, 300_000] {
            machine.disk.write_file(TIER, &tier[..len]);
            assert_reads(&machine, 1);
        }
        machine.disk.remove_all(TIER);
        assert_reads(&machine, 1);
    });
}

#[test]
fn the_tier_is_damaged_anywhere() {
    on_each_medium(|original| {
        warm(&original, 1);
        let mut rng = fastrand::Rng::with_seed(1);
        let mut damaged_pages = 0;
        // From the header alone to everything, with more and more flipped bits.
        for (span, flips) in
            [(64, 1), (4096, 200), (200_000, 2000), (1 << 20, 300), (4 << 20, 9999)]
        {
            let machine = Machine { disk: original.disk.fork(), ..original.clone() };
            machine.disk.rot(TIER, |bytes| (0..flips).for_each(|_| bytes[rng.usize(..span)] ^= 8));
            damaged_pages += assert_reads(&machine, 1).damaged_pages;
        }
        assert!(damaged_pages > 0);
    });
}

#[test]
fn the_tier_rots_while_it_is_in_use() {
    on_each_medium(|machine| {
        warm(&machine, 1);
        let db = machine.open();
        let slots = 200_000;
        machine
            .disk
            .rot(TIER, |bytes| bytes[slots..].iter_mut().step_by(999).for_each(|it| *it ^= 1));
        assert_eq!(prefix_held(&db, 1), RECORDS);
        assert!(db.stats().fs.tier.unwrap().damaged_pages > 0);
    });
}

#[test]
fn a_volatile_tier_is_not_trusted_with_writes() {
    let machine = Machine::new(1, 0).with_tier(Medium::Volatile);
    warm(&machine, 1);
    let db: Db = machine.open();
    fill(&db, 0..RECORDS, 2);
    db.sync().unwrap();
    assert_eq!(prefix_held(&machine.after(Crash::PowerLoss).open(), 2), RECORDS);
}
