//! The log ring while it runs. Crashes are the business of the power-loss tests.

use tierkv_fs::io::sim::{Call, Fault, Medium, Rule};

use super::*;

fn attached(scratch: &Scratch) -> (Fs, tierkv_fs::Attachment) {
    let fs = Fs::new(small(16).background(false)).unwrap();
    let attachment = fs.attach(scratch.path("db")).unwrap();
    (fs, attachment)
}

#[test]
fn appends_wait_in_the_ring_and_readers_see_them() {
    let scratch = Scratch::new();
    let ((fs, _attachment), path) = (attached(&scratch), scratch.path("db/1.log"));
    let (log, reader) = (fs.create(&path).unwrap(), fs.open(&path).unwrap());
    log.append(b"one").unwrap();
    log.sync().unwrap();
    assert_eq!((std::fs::read(&path).unwrap().len(), fs.metadata(&path).unwrap().len), (0, 3));
    assert_eq!(contents(&reader), b"one");
    log.append(b"two").unwrap();
    assert_eq!(contents(&reader), b"onetwo");
}

#[test]
fn a_record_larger_than_the_ring_arrives_whole_after_a_clean_close() {
    let scratch = Scratch::new();
    let ((fs, attachment), path) = (attached(&scratch), scratch.path("db/1.log"));
    fs.create(&path).unwrap().append(&pattern(1, 1_000_003)).unwrap();
    assert!(fs.needs_recovery(scratch.path("db")).unwrap());
    attachment.close().unwrap();
    assert!(!fs.needs_recovery(scratch.path("db")).unwrap());
    assert!(std::fs::read(&path).unwrap() == pattern(1, 1_000_003));
}

#[test]
fn a_link_gets_everything_and_a_removed_log_is_never_written() {
    let scratch = Scratch::new();
    let (fs, _attachment) = attached(&scratch);
    for name in ["db/1.log", "db/2.log"] {
        fs.create(scratch.path(name)).unwrap().append(b"bytes").unwrap();
    }
    fs.remove(scratch.path("db/1.log")).unwrap();
    fs.link(scratch.path("db/2.log"), scratch.path("link.log")).unwrap();
    assert_eq!(std::fs::read(scratch.path("link.log")).unwrap(), b"bytes");
    assert_eq!(fs.stats().ring.drained_bytes, 5);
}

#[test]
fn a_ring_that_holds_writes_no_log_that_is_removed_in_time() {
    let scratch = Scratch::new();
    let classify = |name: &std::ffi::OsStr| match name.as_encoded_bytes() {
        b"manifest" => tierkv_fs::FileKind::Manifest,
        name if name.ends_with(b".log") => tierkv_fs::FileKind::Log,
        _ => tierkv_fs::FileKind::Ordinary,
    };
    let fs = Fs::new(small(16).classify(classify)).unwrap();
    let attachment = fs.attach(scratch.path("db")).unwrap();
    let (ring, manifest) = (attachment.ring(), fs.create(scratch.path("db/manifest")).unwrap());
    ring.resize(256 << 10).unwrap();
    ring.set_holding(true);
    let path = |number: u64| scratch.path(&format!("db/{number}.log"));
    for number in 1..=100 {
        fs.create(path(number)).unwrap().append(&pattern(1, 100_000)).unwrap();
        manifest.append(b"x").and_then(|_| manifest.sync()).unwrap();
        assert_eq!(std::fs::read(scratch.path("db/manifest")).unwrap().len() as u64, number);
        if number > 1 {
            fs.remove(path(number - 1)).unwrap();
        }
    }
    assert_eq!(fs.stats().ring.drained_bytes, 100);
    ring.resize(16 << 10).unwrap();
    assert!(std::fs::read(path(100)).unwrap() == pattern(1, 100_000));
    assert_eq!(std::fs::metadata(scratch.path("db/TIERKV.ring")).unwrap().len(), 80 << 10);
}

#[test]
fn a_log_can_be_cut_renamed_and_removed_under_its_writer() {
    let scratch = Scratch::new();
    let (fs, _attachment) = attached(&scratch);
    let log = fs.create(scratch.path("db/1.log")).unwrap();
    log.append(b"abcdef").unwrap();
    log.set_len(2).unwrap();
    log.append(b"x").unwrap();
    fs.rename(scratch.path("db/1.log"), scratch.path("db/2.log")).unwrap();
    log.append(b"y").unwrap();
    assert_eq!(load(&fs, &scratch.path("db/2.log")), b"abxy");
    fs.remove(scratch.path("db/2.log")).unwrap();
    log.append(b"z").unwrap();
    assert_eq!(contents(&log), b"abxyz");
}

#[test]
fn a_log_whose_removal_failed_is_not_opened_without_its_bytes() {
    let disk = SimDisk::new(1);
    disk.mount("/data", Medium::Ssd, 1 << 30);
    let fs = Fs::new(simulated(&disk, 16)).unwrap();
    let (_attachment, path) = (fs.attach("/data/db").unwrap(), "/data/db/1.log");
    fs.create(path).unwrap().append(b"old").unwrap();
    disk.inject(Rule::new(Fault::Io).on(&[Call::Name]).times(1));
    fs.remove(path).unwrap_err();
    assert_eq!(fs.open_writable(path).unwrap_err().kind(), tierkv_fs::ErrorKind::NotFound);
    fs.create(path).unwrap().append(b"new").unwrap();
    assert_eq!(load(&fs, path.as_ref()), b"new");
}

#[test]
fn a_sync_that_another_has_covered_does_nothing() {
    let scratch = Scratch::new();
    let (fs, _attachment) = attached(&scratch);
    let logs = ["db/1.log", "db/2.log"].map(|name| fs.create(scratch.path(name)).unwrap());
    logs.iter().for_each(|log| _ = log.append(b"x").unwrap());
    logs.iter().for_each(|log| log.sync().unwrap());
    assert_eq!((fs.stats().ring.sync_calls, fs.stats().ring.syncs), (2, 1));
}

#[test]
fn many_writers_wrap_the_ring_many_times() {
    let scratch = Scratch::new();
    let fs = Fs::new(small(16)).unwrap();
    let attachment = fs.attach(scratch.path("db")).unwrap();
    let path = |seed| scratch.path(&format!("db/{seed}.log"));
    std::thread::scope(|scope| {
        for seed in 1..5 {
            let log = fs.create(path(seed)).unwrap();
            scope.spawn(move || {
                pattern(seed, 300_000)
                    .chunks(seed as usize * 331)
                    .for_each(|it| _ = log.append(it).unwrap());
            });
        }
    });
    attachment.close().unwrap();
    assert!((1..5).all(|seed| std::fs::read(path(seed)).unwrap() == pattern(seed, 300_000)));
}
