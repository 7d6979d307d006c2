//! A disk fills: writes get a clear error, reads go on, and writes resume when there is room.

use std::path::Path;
use std::sync::mpsc;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tierkv::{Batch, Db, ErrorKind, KeyRange, NamespaceOptions, WriteOptions};
use tierkv_fs::io::Disk;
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
    let stops_early = "write_buffer_size=2097152;level0_file_num_compaction_trigger=4;\
                       level0_slowdown_writes_trigger=4;level0_stop_writes_trigger=4";
    let attempt = |_| {
        let machine = Machine::new(1, 2);
        let db = Db::open(DIR, machine.options().rocksdb_options(stops_early)).unwrap();
        for round in 0..4 {
            fill(&db, 0..STORED, round);
            if round == 3 {
                // For the table of this flush, but not for that of the compaction which it starts.
                squeeze(&machine, &["/ssd0", "/ssd1"], 200 << 10);
            }
            db.flush().unwrap();
        }
        db.put(key(0), value(0, 3)).err().map(|error| (machine, db, error))
    };
    // Now and then the compaction finds room after all, and the writer need not wait.
    let (machine, db, error) = (0..8).find_map(attempt).expect("no writer was refused");
    assert_eq!(error.kind(), ErrorKind::NoSpace);
    assert_eq!(prefix_held(&db, 3), STORED);
    ["/ssd0", "/ssd1"].iter().for_each(|device| machine.disk.set_capacity(device, ROOMY));
    (0..STORED).for_each(|number| put_when_possible(&db, number));
    assert_eq!(prefix_held(&db, 1), STORED);
}

/// The size of the files beneath `path`, which may come and go meanwhile. The space that is held in
/// reserve has no name, and is left out.
fn stored_on(machine: &Machine, path: &Path) -> u64 {
    match machine.disk.stat(path) {
        Ok(stat) if stat.is_dir => {
            let names = machine.disk.list(path).unwrap_or_default();
            names.iter().map(|name| stored_on(machine, &path.join(name))).sum()
        }
        stat => stat.map_or(0, |stat| stat.len),
    }
}

/// Who takes the last of the space.
#[derive(Clone, Copy, PartialEq)]
enum Filler {
    Ourselves,
    AnotherProgram,
}

/// Fills the disks, has `empty` get rid of every record, and expects the space back unasked.
fn is_emptied(empty: fn(&Db, u64, &dyn Fn())) {
    const CAPACITY: u64 = 16 << 20;
    let run = |filler, devices| {
        let (machine, expired) = (Machine::new(1, devices), Arc::new(OnceLock::new()));
        let disks: &[&str] = if devices == 0 { &["/data"] } else { &["/ssd0", "/ssd1"] };
        disks
            .iter()
            .for_each(|disk| machine.disk.set_capacity(disk, CAPACITY / disks.len() as u64));
        let used = || disks.iter().map(|disk| stored_on(&machine, Path::new(disk))).sum::<u64>();
        let time = expired.clone();
        let clock = move || std::time::UNIX_EPOCH + time.get().copied().unwrap_or_default();
        let db = Db::open(DIR, machine.options().rocksdb_options("").clock(clock)).unwrap();
        let records = db.create_namespace("records", NamespaceOptions::new().ttl(true)).unwrap();
        let lifetime = WriteOptions::new().ttl(Duration::from_secs(60));
        let put = |number| records.put_with(key(number), value(number, 1), lifetime);
        let stored = (0..).find(|&number| {
            if number == 16_000 && filler == Filler::AnotherProgram {
                squeeze(&machine, disks, 0);
            }
            put(number).inspect_err(|error| assert_eq!(error.kind(), ErrorKind::NoSpace)).is_err()
        });
        let full = used();
        assert!(full > CAPACITY / 4, "only {full} bytes could be used");
        drop(records);
        empty(&db, stored.unwrap(), &|| expired.set(Duration::from_secs(60)).unwrap());
        eventually("the space is back", || used() < full / 4);
        (0..2000).for_each(|number| put_when_possible(&db, number));
    };
    std::thread::scope(|scope| {
        for filler in [Filler::Ourselves, Filler::AnotherProgram] {
            for devices in [0, 2] {
                scope.spawn(move || run(filler, devices));
            }
        }
    });
}

#[test]
fn a_range_deletion_gets_the_user_out() {
    is_emptied(|db, _, _| {
        _ = db.namespace("records").unwrap().delete_range(KeyRange::all()).unwrap()
    });
}

#[test]
fn deleting_each_key_and_compacting_gets_the_user_out() {
    is_emptied(|db, stored, _| {
        let records = db.namespace("records").unwrap();
        (0..=stored).for_each(|number| _ = records.delete(key(number)).unwrap());
        db.compact().unwrap();
    });
}

#[test]
fn dropping_the_namespace_gets_the_user_out() {
    is_emptied(|db, _, _| db.drop_namespace("records").unwrap());
}

#[test]
fn expiry_gets_the_user_out() {
    is_emptied(|_, _, expire| expire());
}

fn last_file_number(machine: &Machine) -> u64 {
    let number = |path: &std::path::PathBuf| {
        let name = path.file_name()?.to_str()?;
        name.trim_matches(|it: char| !it.is_ascii_digit()).parse::<u64>().ok()
    };
    machine.disk.files(DIR).iter().filter_map(number).max().unwrap()
}

/// The memtables grow meanwhile, and all of them have to be flushed before any write resumes.
#[test]
fn deleting_works_on_a_disk_that_is_taken_during_a_slow_flush() {
    let machine = Machine::new(1, 0);
    machine.disk.set_capacity("/data", 16 << 20);
    let db = Db::open(DIR, machine.options().rocksdb_options("")).unwrap();
    let ((begun, has_begun), (go_on, may_go_on)) = (mpsc::channel(), mpsc::channel::<()>());
    // One log comes before the first table.
    let first_table = format!("{DIR}/{:06}.sst", last_file_number(&machine) + 2);
    machine.disk.before_changing(first_table, move || {
        begun.send(()).unwrap();
        let _ = may_go_on.recv();
    });
    let mut numbers = 0..;
    let put = |number| db.try_write(Batch::new().put(key(number), value(number, 1)));
    // Writing on could begin a third log, which would take the table's number.
    let logs = machine.files_ending(".log");
    while machine.files_ending(".log") == logs {
        let _ = numbers.next().map(put);
    }
    has_begun.recv_timeout(Duration::from_secs(60)).expect("the table has another name");
    // One write may be refused just because upkeep has the turn.
    for _ in 0..10 {
        numbers.find(|&number| put(number).is_err());
        std::thread::sleep(Duration::from_millis(5));
    }
    squeeze(&machine, &["/data"], 0);
    drop(go_on);
    // The failure itself may be over before anyone looks.
    eventually("the flush fails", || {
        let work = db.stats().upkeep.work;
        db.health().is_err() || work.iter().any(|it| it.reason == "full_disk" && it.runs > 0)
    });
    db.delete_range(KeyRange::all()).unwrap();
    assert_eq!(prefix_held(&db, 1), 0);
}

/// If a later flush could finish first, RocksDB would delete its table and then install it.
#[test]
fn writes_resume_after_a_slow_flush_of_two_memtables_has_failed() {
    let machine = Machine::new(1, 0);
    let options = "write_buffer_size=65536;arena_block_size=4096;max_background_jobs=8;\
                   max_write_buffer_number=8;min_write_buffer_number_to_merge=2";
    let db = Db::open(DIR, machine.options().rocksdb_options(options)).unwrap();
    // Two logs come before the first table.
    let first_table = last_file_number(&machine) + 3;
    let first_table = format!("{DIR}/{first_table:06}.sst");
    machine.disk.inject(Rule::new(Fault::NoSpace).on(&[Call::Write]).path(&first_table));
    let ((begun, has_begun), (go_on, may_go_on)) = (mpsc::channel(), mpsc::channel::<()>());
    machine.disk.before_changing(first_table, move || {
        begun.send(()).unwrap();
        let _ = may_go_on.recv();
    });
    let mut written = 0;
    while machine.files_ending(".log").len() < 3 {
        fill(&db, written..written + 1, 1);
        written += 1;
    }
    has_begun.recv_timeout(Duration::from_secs(60)).expect("the table has another name");
    fill(&db, written..2 * written + 20, 1);
    // Long enough for the later flush, if it may run.
    std::thread::sleep(Duration::from_millis(500));
    drop(go_on);

    eventually("the flush fails", || machine.disk.faults_injected() > 0);
    (2 * written + 20..1500).for_each(|number| put_when_possible(&db, number));
    db.flush().unwrap();
    assert_eq!(prefix_held(&db, 1), 1500);
}

#[test]
fn flushes_that_are_asked_for_while_the_log_has_no_room_do_no_harm() {
    let machine = Machine::new(1, 2);
    let db = Db::open(DIR, machine.options().rocksdb_options("")).unwrap();
    let other = db.create_namespace("other", NamespaceOptions::new()).unwrap();
    other.put("key", "value").unwrap();
    machine.disk.inject(Rule::new(Fault::NoSpace).on(&[Call::Write]).path(".log"));
    let refused = (0..).find(|&number| db.put(key(number), value(number, 1)).is_err()).unwrap();
    (0..200).for_each(|_| assert_eq!(db.flush().unwrap_err().kind(), ErrorKind::NoSpace));
    machine.disk.heal();
    put_when_possible(&db, refused);
    assert_eq!(prefix_held(&db, 1), refused + 1);
}

#[test]
fn deleting_some_of_the_large_values_gets_the_user_out() {
    let run = |is_deleted: fn(u64, u64) -> bool| {
        let machine = Machine::new(1, 0);
        machine.disk.set_capacity("/data", 48 << 20);
        let db = Db::open(DIR, machine.options().rocksdb_options("")).unwrap();
        let stored = (0..).find(|&it| db.put(key(it), noise(it, 300_000)).is_err()).unwrap();
        (0..stored)
            .filter(|&it| is_deleted(it, stored))
            .for_each(|it| _ = db.delete(key(it)).unwrap());
        for number in stored..stored + stored / 5 {
            eventually("there is room", || db.put(key(number), noise(number, 300_000)).is_ok());
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| run(|number, stored| number >= stored / 2));
        run(|number, _| number % 2 == 0);
    });
}

#[test]
fn writes_resume_after_a_flush_of_several_namespaces_has_failed() {
    for failures in [1, 3] {
        let machine = Machine::new(1, 0);
        let db = machine.open();
        let create = |name| db.create_namespace(name, NamespaceOptions::new()).unwrap();
        let others = ["a", "b", "c"].map(create);
        others.iter().for_each(|other| _ = other.put("key", "value").unwrap());
        machine
            .disk
            .inject(Rule::new(Fault::NoSpace).on(&[Call::Write]).path(".sst").times(failures));
        assert_eq!(db.flush().unwrap_err().kind(), ErrorKind::NoSpace);
        put_when_possible(&db, 0);
        let db = machine.after(Crash::PowerLoss).open();
        assert!(db.namespaces()[..3].iter().all(|other| other.get("key").unwrap().is_some()));
    }
}
