//! More logs than the ring's header has room for.
//!
//! A fixture holds the file layer's own files of a directory that was killed; the logs are made
//! again from their numbers. It is never rewritten. For a new format, add a test with a new name
//! and run it once with `TIERKV_WRITE_FIXTURES=1`.

use tierkv_fs::ErrorKind;
use tierkv_fs::io::sim::Crash;

use super::*;

/// What a header of version 1 can list.
const FULL_HEADER: u32 = 1127;

fn path(number: u32) -> PathBuf {
    format!("/db/{number:06}.log").into()
}

fn drained(number: u32) -> Vec<u8> {
    number.to_string().into()
}

fn undrained(number: u32) -> &'static [u8] {
    if number.is_multiple_of(100) { b", and more" } else { b"" }
}

/// The disk after a crash, when some of the logs had synced bytes in the ring only.
fn crashed_with(logs: u32, crash: Crash) -> SimDisk {
    let disk = SimDisk::new(1);
    let fs = Fs::new(simulated(&disk, 16)).unwrap();
    let _attachment = fs.attach("/db").unwrap();
    (0..logs).for_each(|number| store(&fs, &path(number), &drained(number)));
    fs.tick();
    for number in 0..logs {
        let log = fs.open_writable(path(number)).unwrap();
        log.append(undrained(number)).and_then(|_| log.sync()).unwrap();
    }
    disk.crash(crash)
}

/// Does what RocksDB's recovery does: reads every log, makes a new one, and removes the old ones.
fn recover(disk: &SimDisk, logs: u32) {
    let fs = Fs::new(simulated(disk, 16)).unwrap();
    let attachment = fs.attach("/db").unwrap();
    let open: Vec<_> = (0..logs).map(|number| fs.open(path(number)).unwrap()).collect();
    for (number, log) in (0..).zip(open) {
        assert_eq!(contents(&log), [&drained(number), undrained(number)].concat());
    }
    store(&fs, &path(logs), b"new");
    (0..logs).for_each(|number| fs.remove(path(number)).unwrap());
    attachment.close().unwrap();
    assert_eq!(disk.read_file(path(logs)), b"new");
    assert_eq!(fs.list("/db").unwrap().len(), 2);
    assert_eq!(rosters(disk), [] as [PathBuf; 0]);
}

fn rosters(disk: &SimDisk) -> Vec<PathBuf> {
    let mut files = disk.files("/db");
    files.retain(|path| path.to_string_lossy().contains("TIERKV.logs"));
    files
}

fn fixture(name: &str, logs: u32) -> SimDisk {
    fixture_of(name, logs, || crashed_with(logs, Crash::Kill))
}

fn fixture_of(name: &str, logs: u32, crashed: impl FnOnce() -> SimDisk) -> SimDisk {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    if std::env::var_os("TIERKV_WRITE_FIXTURES").is_some() && !fixture.exists() {
        let mut files = crashed().snapshot("/db");
        files.retain(|path, _| path.to_string_lossy().contains("TIERKV"));
        std::fs::create_dir_all(&fixture).unwrap();
        for (path, bytes) in files {
            std::fs::write(fixture.join(path.file_name().unwrap()), bytes).unwrap();
        }
    }
    let disk = SimDisk::new(2);
    disk.make_dirs("/db");
    for entry in std::fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        let bytes = std::fs::read(entry.path()).unwrap();
        disk.write_file(Path::new("/db").join(entry.file_name()), &bytes);
    }
    (0..logs).for_each(|number| disk.write_file(path(number), &drained(number)));
    disk
}

#[test]
fn a_directory_that_version_1_left_with_a_full_header_opens_whole() {
    recover(&fixture("full-header-1", FULL_HEADER), FULL_HEADER);
}

#[test]
fn a_directory_that_was_left_with_a_roster_opens_whole() {
    let disk = fixture("roster-2", 300);
    assert!(!rosters(&disk).is_empty());
    recover(&disk, 300);
}

#[test]
fn a_directory_that_was_left_with_a_log_drained_alone_opens_whole() {
    let crashed = || {
        let disk = SimDisk::new(1);
        let classify = |name: &std::ffi::OsStr| match name.as_encoded_bytes().ends_with(b".log") {
            true => tierkv_fs::FileKind::Manifest,
            false => tierkv_fs::FileKind::Data,
        };
        let fs = Fs::new(simulated(&disk, 16).classify(classify)).unwrap();
        let attachment = fs.attach("/db").unwrap();
        attachment.ring().set_holding(true);
        let log = fs.create(path(0)).unwrap();
        log.append(&drained(0)).and_then(|_| log.sync()).unwrap();
        log.append(undrained(0)).unwrap();
        disk.crash(Crash::Kill)
    };
    let disk = fixture_of("ahead-3", 1, crashed);
    assert_eq!(disk.read_file("/db/TIERKV.ring")[8], 3);
    recover(&disk, 1);
}

#[test]
fn thousands_of_logs_survive_a_power_loss() {
    recover(&crashed_with(2000, Crash::PowerLoss), 2000);
}

#[test]
fn a_ring_without_its_roster_is_refused_by_name() {
    let disk = fixture("roster-2", 300);
    rosters(&disk).iter().for_each(|roster| disk.rot(roster, |bytes| bytes[40] ^= 1));
    let error = Fs::new(simulated(&disk, 16)).unwrap().attach("/db").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Mismatch);
    assert!(rosters(&disk).contains(&error.path().unwrap().to_owned()), "{error}");

    let fs = Fs::new(simulated(&disk, 16).discard_undrained(true)).unwrap();
    let _attachment = fs.attach("/db").unwrap();
    assert_eq!(load(&fs, &path(200)), drained(200));
}

#[test]
fn logs_outnumber_the_descriptors() {
    alone(|| {
        set_limit(Resource::Nofile, 64);
        let scratch = Scratch::new();
        let path = |number| scratch.path(&format!("db/{number}.log"));
        let fs = Fs::new(small(16)).unwrap();
        let attachment = fs.attach(scratch.path("db")).unwrap();
        (0..100).for_each(|number| store(&fs, &path(number), &drained(number)));
        attachment.close().unwrap();

        let _attachment = fs.attach(scratch.path("db")).unwrap();
        let open: Vec<_> = (0..100).map(|number| fs.open(path(number)).unwrap()).collect();
        assert!((0..).zip(open).all(|(number, log)| contents(&log) == drained(number)));
    });
}
