//! What a crash cuts short is never taken for whole, and can be done again.

use std::ops::ControlFlow::Continue;

use tierkv::{Db, ErrorKind, KeyRange, WriteOptions, offline};
use tierkv_fs::io::Disk;
use tierkv_fs::io::sim::{Crash, Medium};

use crate::machine::*;

const RECORDS: u64 = 150;
const BACKUP: &str = "/backups/monday";

fn exists(machine: &Machine, path: &str) -> bool {
    machine.disk.stat(path.as_ref()).is_ok()
}

/// Crashes `work` at one point after another, and has `check` look at what each crash leaves.
fn at_each_point(machine: &Machine, work: impl Fn(&Machine, &dyn Fn()), check: impl Fn(&Machine)) {
    for point in (0..).step_by(3) {
        let crash = [Crash::Kill, Crash::PowerLoss][point as usize % 2];
        let victim = Machine { disk: machine.disk.fork(), ..machine.clone() };
        work(&victim, &|| victim.disk.crash_after(point, crash));
        let has_crashed = victim.disk.has_crashed();
        check(&victim.after(crash));
        if !has_crashed {
            return assert!(point > 10);
        }
    }
}

fn with_records() -> Machine {
    let machine = Machine::new(1, 0);
    machine.disk.mount("/backups", Medium::Ssd, ROOMY);
    machine.store(0..RECORDS, 1);
    machine
}

#[test]
fn a_backup() {
    for exists_already in [false, true] {
        let machine = with_records();
        if exists_already {
            machine.disk.make_dirs(BACKUP);
        }
        let back_up = |machine: &Machine, arm: &dyn Fn()| {
            let db = machine.open();
            arm();
            let _ = db.backup(BACKUP);
        };
        at_each_point(&machine, back_up, |machine| {
            if !exists(machine, &format!("{BACKUP}/CURRENT")) {
                assert_eq!(exists(machine, BACKUP), exists_already);
                machine.open().backup(BACKUP).unwrap();
            }
            assert_eq!(machine.disk.list("/backups".as_ref()).unwrap(), ["monday"]);
            assert_eq!(prefix_held(&Db::open(BACKUP, machine.options()).unwrap(), 1), RECORDS);
        });
    }
}

#[test]
fn a_restore_onto_devices() {
    const RESTORED: &str = "/data/restored";
    let mut machine = with_records();
    machine.open().backup(BACKUP).unwrap();
    machine.devices = vec!["/backups/ssd0".into(), "/backups/ssd1".into()];
    machine.devices.iter().for_each(|device| machine.disk.make_dirs(device));
    let restore =
        |it: &Machine| offline::restore(BACKUP, RESTORED, &it.options(), |_| Continue(()));
    let work = |machine: &Machine, arm: &dyn Fn()| {
        arm();
        let _ = restore(machine);
    };
    at_each_point(&machine, work, |machine| {
        if !exists(machine, RESTORED) {
            restore(machine).unwrap();
        }
        let options = machine.options().create_if_missing(false);
        assert_eq!(prefix_held(&Db::open(RESTORED, options).unwrap(), 1), RECORDS);
    });
}

#[test]
fn a_history_that_a_power_loss_took_cannot_be_watched() {
    let machine = Machine::new(1, 0);
    let db = machine.open();
    let kept = db.put_with("synced", "", WriteOptions::new().sync(true)).unwrap();
    // As if the power had failed before any of the later writes reached the disk.
    let image = Machine { disk: machine.disk.fork(), ..machine.clone() };
    fill(&db, 0..10, 1);
    let lost = db.sequence();

    let db = image.after(Crash::PowerLoss).open();
    fill(&db, 100..120, 1);
    assert_eq!(db.watch(KeyRange::all(), Some(lost)).unwrap_err().kind(), ErrorKind::FellBehind);
    assert!(db.watch(KeyRange::all(), Some(kept)).is_ok());
}
