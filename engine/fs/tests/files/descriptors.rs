//! More files than descriptors, and a process that has none left.

use tierkv_fs::FileKind;
use tierkv_fs::io::sim::{Fault, Rule};

use super::*;

fn open_descriptors() -> u64 {
    // The listing has one of its own.
    std::fs::read_dir("/proc/self/fd").unwrap().count() as u64 - 1
}

/// Takes every descriptor that the process has left, as a flood of connections would.
fn exhaust() -> Vec<std::fs::File> {
    std::iter::from_fn(|| std::fs::File::open("/dev/null").ok()).collect()
}

fn table(scratch: &Scratch, number: u64) -> PathBuf {
    scratch.path(&format!("db/table-{number}"))
}

fn striped(scratch: &Scratch, devices: u64) -> Fs {
    let devices = (0..devices).map(|number| scratch.path(&format!("ssd{number}")));
    let devices = devices.inspect(|device| std::fs::create_dir(device).unwrap());
    Fs::new(devices.fold(small(64).stripe_size(PAGE), FsOptions::device)).unwrap()
}

#[test]
fn open_tables_on_sixteen_devices_take_half_of_the_limit_at_most() {
    alone(|| {
        set_limit(Resource::Nofile, 128);
        let (scratch, before) = (Scratch::new(), open_descriptors());
        let fs = striped(&scratch, 16);
        let _attachment = fs.attach(scratch.path("db")).unwrap();
        let bytes = |number| pattern(number, 20 * PAGE);
        let write = |number| {
            store(&fs, &table(&scratch, number), &bytes(number));
            fs.open(table(&scratch, number)).unwrap()
        };
        let tables: Vec<_> = (0..12).map(write).collect();
        let read_all = || assert!((0..).zip(&tables).all(|(at, it)| contents(it) == bytes(at)));
        std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(read_all)));
        assert!(open_descriptors() - before <= 64);
    });
}

#[test]
fn the_stats_count_the_descriptors() {
    alone(|| {
        set_limit(Resource::Nofile, 128);
        let (scratch, before) = (Scratch::new(), open_descriptors());
        let fs = Fs::new(small(4).background(false)).unwrap();
        let _attachment = fs.attach(scratch.path("db")).unwrap();
        let mut tables = Vec::new();
        for number in 0..100 {
            tables.push(fs.create(table(&scratch, number)).unwrap());
            assert_eq!(fs.stats().io.open_descriptors, open_descriptors() - before);
        }
        assert_eq!(fs.stats().io.descriptor_limit, 62);
    });
}

#[test]
fn open_files_keep_their_bytes_while_their_names_change() {
    alone(|| {
        set_limit(Resource::Nofile, 48);
        let scratch = Scratch::new();
        let fs = striped(&scratch, 2);
        let attachment = fs.attach(scratch.path("db")).unwrap();
        let (path, bytes) = (|at| table(&scratch, at), |at| pattern(at, 3 * PAGE));
        (0..30).for_each(|at| store(&fs, &path(at), &bytes(at)));
        let tables: Vec<_> = (0..30).map(|at| fs.open(path(at)).unwrap()).collect();
        let read_all = || {
            for (at, table) in (0..).zip(&tables) {
                table.invalidate(0, u64::MAX);
                assert!(contents(table) == bytes(at), "table {at}");
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(|| (0..10).for_each(|_| read_all()));
            for at in (0..30).step_by(3) {
                fs.remove(path(at)).unwrap();
                store(&fs, &path(at), b"another file");
                fs.rename(path(at + 1), path(at + 2)).unwrap();
            }
        });
        read_all();
        drop(tables);
        attachment.close().unwrap();
        // Nothing is left of the files that were removed or replaced.
        assert!(fs.check(scratch.path("db")).unwrap().is_empty());
        let names = std::fs::read_dir(scratch.path("db")).unwrap().map(|it| it.unwrap().path());
        assert_eq!(names.filter(|path| path.to_string_lossy().contains("draft")).count(), 0);
    });
}

#[test]
fn a_file_that_another_program_replaced_is_not_taken_for_the_old_one() {
    alone(|| {
        set_limit(Resource::Nofile, 32);
        let (scratch, fs) = (Scratch::new(), Fs::new(small(4)).unwrap());
        let path = |number: u64| scratch.path(&number.to_string());
        (0..60).for_each(|number| std::fs::write(path(number), b"old").unwrap());
        let files: Vec<_> = (0..60).map(|number| fs.open(path(number)).unwrap()).collect();
        std::fs::remove_file(path(0)).unwrap();
        std::fs::write(path(0), b"newer").unwrap();
        let error = files[0].read_at(&mut [0; 3], 0).unwrap_err();
        assert!(error.to_string().contains("replaced"), "{error}");
        assert_eq!(load(&fs, &path(0)), b"newer");
    });
}

#[test]
fn the_ring_drains_while_the_process_has_no_descriptor_left() {
    alone(|| {
        set_limit(Resource::Nofile, 64);
        let scratch = Scratch::new();
        let fs = Fs::new(small(4).background(false)).unwrap();
        let _attachment = fs.attach(scratch.path("db")).unwrap();
        // A new log makes the next drain sync the directory.
        let log = fs.create(scratch.path("db/1.log")).unwrap();
        let flood = exhaust();
        log.append(&pattern(1, 200_000)).unwrap();
        drop(flood);
        assert!(contents(&log) == pattern(1, 200_000));
    });
}

#[test]
fn a_lack_of_descriptors_sticks_to_no_kind_of_file() {
    let disk = SimDisk::new(1);
    let classify = |name: &std::ffi::OsStr| match name.to_str() {
        Some("log") => FileKind::Manifest,
        Some("note") => FileKind::Ordinary,
        _ => FileKind::Data,
    };
    let fs = Fs::new(simulated(&disk, 16).classify(classify).most_descriptors(8)).unwrap();
    let _attachment = fs.attach("/db").unwrap();
    for path in ["/db/log", "/db/note", "/db/table"] {
        let file = fs.create(path).unwrap();
        file.append(b"bytes").unwrap();
        disk.inject(Rule::new(Fault::NoDescriptor));
        // In trying, the pool gives up every descriptor that it can.
        assert!(fs.create("/db/other").unwrap_err().is_shortage());
        assert!(file.sync().unwrap_err().is_shortage(), "{path}");
        disk.heal();
        file.sync().unwrap();
        assert_eq!(disk.read_file(path), b"bytes");
    }
    assert_eq!(fs.stats().stuck_error, None);
}

#[test]
fn closed_tables_keep_their_pages_within_a_share_of_the_budget() {
    let disk = SimDisk::new(1);
    disk.make_dirs("/db");
    let path = |number: u64| PathBuf::from(format!("/db/{number}"));
    (0..2000).for_each(|number| disk.write_file(path(number), b"x"));
    let fs = Fs::new(simulated(&disk, 2500)).unwrap();
    let read = |tables: u64| (0..tables).for_each(|number| _ = load(&fs, &path(number)));
    (0..2).for_each(|_| read(600));
    assert_eq!((fs.stats().cache.misses, fs.stats().cache.hits), (600, 600));
    read(2000);
    assert!((600..1500).contains(&fs.stats().cache.used_pages), "{:?}", fs.stats().cache);
}
