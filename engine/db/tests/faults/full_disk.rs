//! A disk fills: writes get a clear error, reads go on, and writes resume when there is room.

use tierkv::{Batch, Db, ErrorKind};
use tierkv_fs::io::sim::{Call, Crash, Fault, Rule};

use crate::machine::*;

const STORED: u64 = 500;

/// Leaves each of the disks only `room` more bytes.
fn squeeze(machine: &Machine, disks: &[&str], room: u64) {
    disks.iter().for_each(|path| machine.disk.set_capacity(path, machine.disk.used(path) + room));
}

fn put_when_possible(db: &Db, number: u64) {
    eventually("writes resume", || match db.put(key(number), value(number, 1)) {
        Ok(_) => true,
        Err(error) if error.kind() == ErrorKind::NoSpace => false,
        Err(error) => panic!("{error}"),
    });
}

fn fills_and_recovers(devices: usize, disks: &[&str], room: u64) {
    let machine = Machine::new(1, devices);
    machine.store(0..STORED, 1);
    let db = machine.open();
    squeeze(&machine, disks, room);
    let attempt = |number| Some((number, db.put(key(number), value(number, 1)).err()?));
    let (refused, error) = (STORED..100_000).find_map(attempt).expect("the disk never filled");
    assert_eq!(error.kind(), ErrorKind::NoSpace, "{error}");
    assert!(disks.iter().any(|disk| error.to_string().contains(disk)), "{error}");
    assert_eq!(prefix_held(&db, 1), refused);

    let killed_while_full = Machine { disk: machine.disk.fork(), ..machine.clone() };
    disks.iter().for_each(|path| killed_while_full.disk.set_capacity(path, ROOMY));
    assert!(prefix_held(&killed_while_full.open(), 1) >= refused);

    disks.iter().for_each(|path| machine.disk.set_capacity(path, ROOMY));
    (refused..refused + 500).for_each(|number| put_when_possible(&db, number));
    eventually("it is healthy", || db.health().is_ok());
    db.sync().unwrap();
    assert_eq!(prefix_held(&machine.after(Crash::PowerLoss).open(), 1), refused + 500);
}

#[test]
fn the_only_disk_fills() {
    fills_and_recovers(0, &["/data"], 300 << 10);
}

#[test]
fn the_disk_of_the_logs_fills() {
    fills_and_recovers(2, &["/data"], 0);
}

#[test]
fn every_device_fills() {
    fills_and_recovers(2, &["/ssd0", "/ssd1"], 150 << 10);
}

#[test]
fn one_full_device_stops_no_write() {
    let machine = Machine::new(1, 3);
    machine.store(0..STORED, 1);
    squeeze(&machine, &["/ssd1"], 0);
    let db = machine.open();
    fill(&db, STORED..4000, 1);
    db.compact().unwrap();
    assert_eq!(prefix_held(&db, 1), 4000);
}

/// Its reserve is no help if something else takes all the space while a table is being written.
#[test]
fn a_device_that_fills_under_a_table_stops_no_write() {
    let machine = Machine::new(1, 3);
    let db = machine.open();
    machine.disk.inject(Rule::new(Fault::NoSpace).on(&[Call::Write]).path("/ssd1").times(1));
    fill(&db, 0..2000, 1);
    assert_eq!((machine.disk.faults_injected(), prefix_held(&db, 1)), (1, 2000));
}

#[test]
fn a_write_that_may_not_wait_for_such_a_table_is_told_to() {
    let machine = Machine::new(1, 3);
    let db = machine.open();
    fill(&db, 0..10, 1);
    // The devices still report room, but no second try succeeds before the write has been seen.
    machine.disk.inject(Rule::new(Fault::NoSpace).on(&[Call::Write]).path("/ssd"));
    assert_eq!(db.flush().unwrap_err().kind(), ErrorKind::NoSpace);
    let mut batch = Batch::new();
    batch.put(key(10), value(10, 1));
    assert_eq!(db.try_write(&batch).unwrap_err().kind(), ErrorKind::WouldBlock);
    machine.disk.heal();
    put_when_possible(&db, 10);
    assert_eq!(prefix_held(&db, 1), 11);
}

#[test]
fn a_writer_that_waits_for_a_compaction_with_no_room_gets_an_error() {
    let machine = Machine::new(1, 2);
    let stops_early = "write_buffer_size=2097152;level0_file_num_compaction_trigger=4;\
                       level0_slowdown_writes_trigger=4;level0_stop_writes_trigger=4";
    let db = Db::open(DIR, machine.options().rocksdb_options(stops_early)).unwrap();
    for round in 0..4 {
        fill(&db, 0..STORED, round);
        if round == 3 {
            // For the table of this flush, but not for that of the compaction which it starts.
            squeeze(&machine, &["/ssd0", "/ssd1"], 200 << 10);
        }
        db.flush().unwrap();
    }
    assert_eq!(db.put(key(0), value(0, 3)).unwrap_err().kind(), ErrorKind::NoSpace);
    assert_eq!(prefix_held(&db, 3), STORED);
    ["/ssd0", "/ssd1"].iter().for_each(|device| machine.disk.set_capacity(device, ROOMY));
    (0..STORED).for_each(|number| put_when_possible(&db, number));
    assert_eq!(prefix_held(&db, 1), STORED);
}
