//! A write or sync fails: the error reaches the caller and sticks, and nothing is acknowledged that
//! was not kept.

use tierkv::{Db, ErrorKind, NamespaceOptions, WriteOptions};
use tierkv_fs::io::Disk;
use tierkv_fs::io::sim::{Call, Crash, Fault, Medium, Rule};

use crate::machine::*;

/// Fails one `call` on a path that contains `path`. The disk is healthy from then on.
fn sticks(devices: usize, call: Call, path: &str, named: &str) {
    let machine = Machine::new(1, devices);
    let db = machine.open();
    let put = |number| db.put_with(key(number), value(number, 1), WriteOptions::new().sync(true));
    machine.disk.inject(Rule::new(Fault::Io).on(&[call]).path(path).times(1));
    let attempt = |number| Some((number, put(number).err()?));
    let (refused, error) = (0..100_000).find_map(attempt).expect("the error never arrived");
    assert_eq!(error.kind(), ErrorKind::Io, "{error}");
    assert!(error.to_string().contains(named), "{error}");

    for _ in 0..20 {
        assert!(put(refused).is_err() && db.put(key(refused), value(refused, 1)).is_err());
    }
    assert!(db.health().is_err());
    assert_eq!(prefix_held(&db, 1), refused);

    let db = machine.after(Crash::PowerLoss).open();
    assert!((refused..=refused + 1).contains(&prefix_held(&db, 1)));
    fill(&db, refused..refused + 10, 1);
}

#[test]
fn a_failed_sync_of_the_ring_sticks() {
    sticks(0, Call::Persist, "TIERKV.ring", "TIERKV.ring");
}

#[test]
fn a_failed_write_or_sync_of_a_log_sticks() {
    sticks(0, Call::Write, ".log", ".log");
    sticks(0, Call::Sync, ".log", ".log");
}

#[test]
fn a_failed_sync_of_the_manifest_sticks() {
    sticks(0, Call::Sync, "MANIFEST", "MANIFEST");
}

#[test]
fn a_failed_write_or_sync_of_a_table_sticks() {
    sticks(0, Call::Write, ".sst", ".sst");
    sticks(0, Call::Sync, ".sst", ".sst");
}

#[test]
fn a_failed_write_or_sync_on_one_device_sticks() {
    sticks(3, Call::Write, "/ssd1", ".sst");
    sticks(3, Call::Sync, "/ssd1", ".sst");
}

#[test]
fn a_failed_backup_leaves_the_database_healthy_and_its_name_free() {
    let machine = Machine::new(1, 0);
    machine.disk.mount("/backups", Medium::Ssd, ROOMY);
    machine.store(0..500, 1);
    let db = machine.open();
    // Tables go through the cache, whose errors stick for the database's own.
    machine.disk.inject(Rule::new(Fault::Io).on(&[Call::Sync]).path(".sst"));
    assert_eq!(db.backup("/backups/monday").unwrap_err().kind(), ErrorKind::Io);
    db.health().unwrap();
    machine.disk.heal();
    db.backup("/backups/monday").unwrap();
}

#[test]
fn changes_stand_whole_when_the_options_file_cannot_be_written() {
    for fault in [Fault::NoSpace, Fault::Io] {
        let machine = Machine::new(1, 0);
        let db = machine.open();
        let dropped = db.create_namespace("dropped", NamespaceOptions::new()).unwrap();
        machine.disk.inject(Rule::new(fault).on(&[Call::Write]).path("OPTIONS"));
        db.drop_namespace("dropped").unwrap();
        let created = db.create_namespace("created", NamespaceOptions::new()).unwrap();
        db.set_memory(128 << 20).unwrap();
        assert!(machine.disk.faults_injected() >= 3);

        assert_eq!(dropped.put("key", "").unwrap_err().kind(), ErrorKind::NotFound);
        created.put("key", "value").and_then(|_| db.sync()).unwrap();
        let db = machine.after(Crash::PowerLoss).open();
        assert_eq!(db.namespace("created").unwrap().get("key").unwrap().unwrap(), "value");
        assert_eq!(db.namespace("dropped").unwrap_err().kind(), ErrorKind::NotFound);
    }
}

#[test]
fn health_asks_nothing_of_the_devices() {
    let machine = Machine::new(1, 2);
    let db = machine.open();
    machine.disk.inject(Rule::new(Fault::Io).on(&[Call::Inspect]).path("/ssd1").times(1));
    db.health().unwrap();
    assert!(machine.disk.free_space("/ssd1".as_ref()).is_err(), "the fault was used up");
}

#[test]
fn a_failed_read_names_its_file_and_passes() {
    let machine = Machine::new(1, 2);
    machine.store(0..2000, 1);
    let db = machine.open();
    db.set_cache_bypass(true).unwrap();
    machine.disk.inject(Rule::new(Fault::Io).on(&[Call::Read]));
    let error = db.get(key(1000)).unwrap_err();
    assert!(error.kind() == ErrorKind::Io && error.to_string().contains(".sst"), "{error}");
    machine.disk.heal();
    assert_eq!(prefix_held(&db, 1), 2000);
}

#[test]
fn a_lack_of_descriptors_passes() {
    for (devices, path) in [(0, ".sst"), (0, ".log"), (0, "MANIFEST"), (2, ".part")] {
        let machine = Machine::new(1, devices);
        let db = machine.open();
        machine.disk.inject(Rule::new(Fault::NoDescriptor).path(path).times(2));
        let mut stored = 0;
        eventually("writes go on", || {
            stored += (stored..stored + 100)
                .take_while(|&it| db.put(key(it), value(it, 1)).is_ok())
                .count() as u64;
            stored >= 3000 && machine.disk.faults_injected() == 2 && db.health().is_ok()
        });
        assert_eq!(prefix_held(&db, 1), stored, "{path}");
    }
}

/// The entry stays in the ring, so after a kill the MANIFEST names the table of the failed flush.
#[test]
fn changing_the_budget_after_a_failed_write_of_the_manifest_costs_no_table() {
    let machine = Machine::new(1, 0);
    let db = Db::open(DIR, machine.options().rocksdb_options("")).unwrap();
    fill(&db, 0..10, 1);
    machine.disk.inject(Rule::new(Fault::NoSpace).on(&[Call::Write]).path("MANIFEST"));
    assert_eq!(db.flush().unwrap_err().kind(), ErrorKind::NoSpace);
    let _ = db.set_memory(128 << 20);
    // Each attempt to resume ends by deleting the files that RocksDB does not want.
    let failures = machine.disk.faults_injected();
    let resumes = || db.stats().upkeep.work.iter().find(|it| it.action == "resume").unwrap().runs;
    eventually("it has tried", || resumes() > 6 && machine.disk.faults_injected() > failures);
    let killed = Machine { disk: machine.disk.fork(), ..machine.clone() }.after(Crash::Kill);
    assert_eq!(prefix_held(&killed.open(), 1), 10);

    machine.disk.heal();
    eventually("writes resume", || db.compact().is_ok());
    eventually("files are deleted again", || machine.files_ending(".sst").len() == 1);
}
