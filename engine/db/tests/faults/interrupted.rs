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
    let points = (0..).step_by(3).zip([Crash::Kill, Crash::PowerLoss].into_iter().cycle());
    at_points(points, machine, work, check);
}

/// The same, with both kinds of crash at every point.
fn at_every_point(machine: &Machine, work: impl Fn(&Machine, &dyn Fn()), check: impl Fn(&Machine)) {
    let points = (0..).flat_map(|point| [(point, Crash::Kill), (point, Crash::PowerLoss)]);
    at_points(points, machine, work, check);
}

fn at_points(
    points: impl Iterator<Item = (u64, Crash)>,
    machine: &Machine,
    work: impl Fn(&Machine, &dyn Fn()),
    check: impl Fn(&Machine),
) {
    for (point, crash) in points {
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

/// Each finished backup is whole, and has the records that `name` counts.
fn assert_all_whole(machine: &Machine) -> Vec<String> {
    let db = machine.open();
    let backups = db.backups("/backups");
    let names: Vec<_> = backups.list().unwrap().into_iter().map(|it| it.name).collect();
    for name in &names {
        backups.verify(name, |_| Continue(())).unwrap();
        let copy = Machine { disk: machine.disk.fork(), ..machine.clone() };
        let opened = Db::open(format!("/backups/{name}"), copy.options()).unwrap();
        assert_eq!(prefix_held(&opened, 1).to_string(), *name);
    }
    names
}

fn with_incremental_backups(counts: &[u64]) -> Machine {
    let machine = with_records();
    let db = machine.open();
    for &count in counts {
        fill(&db, RECORDS..count, 1);
        db.backup_incremental(format!("/backups/{count}"), |_| Continue(())).unwrap();
    }
    assert!(
        db.backups("/backups")
            .list()
            .unwrap()
            .iter()
            .all(|it| counts.len() == 1 || it.own_bytes < it.bytes)
    );
    db.close().unwrap();
    machine
}

#[test]
fn an_incremental_backup() {
    let machine = with_incremental_backups(&[150]);
    fill(&machine.open(), RECORDS..160, 1);
    let back_up = |db: &Db| db.backup_incremental("/backups/160", |_| Continue(()));
    let work = |machine: &Machine, arm: &dyn Fn()| {
        let db = machine.open();
        arm();
        let _ = back_up(&db);
    };
    at_every_point(&machine, work, |machine| {
        if assert_all_whole(machine) == ["150"] {
            back_up(&machine.open()).unwrap();
        }
        assert_eq!(assert_all_whole(machine), ["150", "160"]);
        assert_eq!(machine.disk.list("/backups".as_ref()).unwrap().len(), 2);
    });
}

#[test]
fn a_prune() {
    let machine = with_incremental_backups(&[150, 160, 170]);
    let work = |machine: &Machine, arm: &dyn Fn()| {
        let db = machine.open();
        arm();
        let _ = db.backups("/backups").prune(1);
    };
    at_every_point(&machine, work, |machine| {
        assert_eq!(assert_all_whole(machine).last().unwrap(), "170");
        machine.open().backups("/backups").prune(1).unwrap();
        assert_eq!(machine.disk.list("/backups".as_ref()).unwrap(), ["170"]);
    });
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
