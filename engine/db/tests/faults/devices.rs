//! A device is missing, empty or from another database: opening is refused by name, and nothing is
//! changed, even when there is a crash to recover from.

use tierkv::{Db, ErrorKind};
use tierkv_fs::io::Disk;
use tierkv_fs::io::sim::{Crash, Medium};

use crate::machine::*;

const RECORDS: u64 = 500;

fn rename(machine: &Machine, from: &str, to: &str) {
    machine.disk.rename(from.as_ref(), to.as_ref()).unwrap();
}

/// Takes `/ssd1` away from a killed database, and lets `replace` put something in its place.
fn refuses(replace: impl Fn(&Machine), complaint: &str) {
    let machine = Machine::new(1, 3);
    machine.store(0..RECORDS / 2, 1);
    machine.disk.copy_all("/ssd1", "/old-copy");
    let db = machine.open();
    fill(&db, RECORDS / 2..RECORDS, 1);
    let machine = machine.after(Crash::Kill);
    tierkv::offline::recover(DIR, &machine.options()).unwrap();
    let _open = machine.open();
    let mut machine = machine.after(Crash::Kill);

    rename(&machine, "/ssd1", "/elsewhere");
    replace(&machine);
    machine.assert_refused(ErrorKind::Mismatch, &["/ssd1", complaint]);
    machine.devices[1] = "/elsewhere".into();
    assert_eq!(prefix_held(&machine.open(), 1), RECORDS);
}

#[test]
fn a_missing_device() {
    refuses(|_| {}, "does not exist");
}

#[test]
fn an_empty_device() {
    refuses(|machine| machine.disk.mount("/ssd1", Medium::Ssd, ROOMY), "empty");
}

#[test]
fn a_device_of_another_database() {
    let adopt = |machine: &Machine| {
        let other = Machine { devices: vec!["/ssd1".into()], ..machine.clone() };
        Db::open("/data/other", other.options()).unwrap().close().unwrap();
    };
    refuses(adopt, "another database");
}

#[test]
fn an_old_copy_of_a_device() {
    refuses(|machine| rename(machine, "/old-copy", "/ssd1"), "old copy");
}
