//! Each rule must allow every outcome that it names, and no other.

use std::collections::BTreeSet;
use std::io::{ErrorKind, IoSlice, IoSliceMut};

use super::*;
use crate::io::{Disk, DiskFile, Mapping, Op, Open, Persistence, Request};

/// The different results of a scenario over many seeds.
fn outcomes<T: Ord>(scenario: impl Fn(SimDisk) -> T) -> Vec<T> {
    Vec::from_iter(BTreeSet::from_iter((0..400).map(|seed| scenario(SimDisk::new(seed)))))
}

fn open(disk: &SimDisk, path: &str) -> Arc<dyn DiskFile> {
    disk.open(Path::new(path), Open::CREATE).unwrap()
}

fn write(file: &dyn DiskFile, bytes: &[u8], offset: u64) -> Result<usize, ErrorKind> {
    file.write_at(&[IoSlice::new(bytes)], offset).map_err(|error| error.kind())
}

/// The value of each piece of `bytes`, which must not be torn within.
fn pieces(bytes: &[u8], size: usize) -> Vec<u8> {
    assert!(bytes.chunks(size).all(|piece| piece.iter().all(|&byte| byte == piece[0])));
    bytes.iter().copied().step_by(size).collect()
}

fn names(disk: &SimDisk, dir: &str) -> String {
    let paths = disk.files(dir);
    Vec::from_iter(paths.iter().map(|path| path.to_str().unwrap())).join(" ")
}

fn fill(mapping: &dyn Mapping, range: std::ops::Range<usize>, byte: u8) {
    // SAFETY: the tests pass ranges inside their mappings, which no other thread uses.
    unsafe { mapping.base().add(range.start).write_bytes(byte, range.len()) };
}

#[test]
fn syncing_one_file_syncs_no_other() {
    let seen = outcomes(|disk| {
        for path in ["/a", "/b"] {
            disk.write_file(path, &[1]);
            write(&*open(&disk, path), &[2], 0).unwrap();
        }
        open(&disk, "/a").sync().unwrap();
        let image = disk.crash(Crash::PowerLoss);
        (image.read_file("/a")[0], image.read_file("/b")[0])
    });
    assert_eq!(seen, [(2, 1), (2, 2)]);
}

#[test]
fn sectors_and_length_survive_independently() {
    let seen = outcomes(|disk| {
        disk.write_file("/a", &[1; 512]);
        write(&*open(&disk, "/a"), &[2; 1024], 0).unwrap();
        pieces(&disk.crash(Crash::PowerLoss).read_file("/a"), 512)
    });
    assert_eq!(seen, [&[1][..], &[1, 0], &[1, 2], &[2], &[2, 0], &[2, 2]]);
}

#[test]
fn an_overwritten_unsynced_version_can_survive() {
    let seen = outcomes(|disk| {
        disk.write_file("/a", &[1]);
        write(&*open(&disk, "/a"), &[2], 0).unwrap();
        write(&*open(&disk, "/a"), &[3], 0).unwrap();
        disk.crash(Crash::PowerLoss).read_file("/a")[0]
    });
    assert_eq!(seen, [1, 2, 3]);
}

#[test]
fn names_are_volatile_until_their_directory_is_synced() {
    let scenario = |synced: &'static str| {
        outcomes(|disk| {
            disk.make_dirs("/d");
            disk.write_file("/d/old", &[1]);
            disk.rename("/d/old".as_ref(), "/d/renamed".as_ref()).unwrap();
            open(&disk, "/d/new").sync().unwrap();
            disk.sync_dir(synced.as_ref()).unwrap();
            names(&disk.crash(Crash::PowerLoss), "/d")
        })
    };
    assert_eq!(scenario("/"), ["/d/new /d/old", "/d/new /d/renamed", "/d/old", "/d/renamed"]);
    assert_eq!(scenario("/d"), ["/d/new /d/renamed"]);
}

#[test]
fn a_failed_sync_loses_writes_and_the_next_succeeds() {
    let seen = outcomes(|disk| {
        disk.write_file("/a", &[1; 1024]);
        let file = open(&disk, "/a");
        write(&*file, &[2; 1024], 0).unwrap();
        disk.inject(Rule::new(Fault::Io).on(&[Call::Sync]).times(1));
        assert!(file.sync().is_err());
        file.sync().unwrap();
        pieces(&disk.crash(Crash::PowerLoss).read_file("/a"), 512)
    });
    assert_eq!(seen, [[1, 1], [1, 2], [2, 1], [2, 2]]);
}

#[test]
fn calls_fail_as_the_rules_say() {
    let disk = SimDisk::new(1);
    let (file, other) = (open(&disk, "/a"), open(&disk, "/b"));
    for fault in [Fault::NoSpace, Fault::Interrupted, Fault::Short] {
        disk.inject(Rule::new(fault).path("/a").times(1));
    }
    assert_eq!(write(&*other, &[1; 100], 0), Ok(100));
    assert_eq!(write(&*file, &[1; 100], 0), Err(ErrorKind::StorageFull));
    assert_eq!(write(&*file, &[1; 100], 0), Err(ErrorKind::Interrupted));
    assert!((1..1000).contains(&write(&*file, &[1; 1000], 0).unwrap()));
    assert_eq!(write(&*file, &[1; 100], 0), Ok(100));
}

#[test]
fn a_batch_runs_in_any_order() {
    let seen = outcomes(|disk| {
        let file = open(&disk, "/a");
        let request = |bytes| Request::new(&*file, 0, Op::Write(vec![IoSlice::new(bytes)]));
        disk.submit(&mut [&mut request(&[1]), &mut request(&[2])]);
        disk.read_file("/a")[0]
    });
    assert_eq!(seen, [1, 2]);
}

#[test]
fn unfenced_stores_tear_in_words_on_persistent_memory() {
    let seen = outcomes(|disk| {
        disk.mount("/pmem", Medium::PersistentMemory, 1 << 20);
        disk.write_file("/pmem/a", &[1; 80]);
        let mapping = open(&disk, "/pmem/a").map(80, false).unwrap();
        fill(&*mapping, 0..80, 2);
        mapping.persist(0..64).unwrap();
        let bytes = disk.crash(Crash::PowerLoss).read_file("/pmem/a");
        assert_eq!(bytes[..64], [2; 64]);
        pieces(&bytes[64..], 8)
    });
    assert_eq!(seen, [[1, 1], [1, 2], [2, 1], [2, 2]]);
}

#[test]
fn a_kill_keeps_everything_visible_and_makes_nothing_durable() {
    let seen = outcomes(|disk| {
        disk.write_file("/a", &[1; 8192]);
        let _lock = disk.lock("/a".as_ref()).unwrap();
        assert_eq!(disk.lock("/a".as_ref()).err().unwrap().kind(), ErrorKind::WouldBlock);
        let mapping = open(&disk, "/a").map(8192, false).unwrap();
        assert_eq!(mapping.persistence(), Persistence::Msync);
        fill(&*mapping, 0..4608, 2);
        mapping.persist(0..1).unwrap();
        let killed = disk.crash(Crash::Kill);
        assert_eq!(killed.read_file("/a")[..4608], [2; 4608]);
        assert!(killed.lock("/a".as_ref()).is_ok());
        pieces(&killed.crash(Crash::PowerLoss).read_file("/a")[3584..4608], 512)
    });
    assert_eq!(seen, [[2, 1], [2, 2]]);
}

#[test]
fn a_planned_crash_ignores_what_follows() {
    let disk = SimDisk::new(1);
    let file = open(&disk, "/a");
    disk.crash_after(2, Crash::Kill);
    let counted = (0..4).filter(|&at| write(&*file, &[7], at).is_ok() && !disk.has_crashed());
    assert_eq!(counted.count(), 2);
    assert_eq!(disk.crash(Crash::Kill).read_file("/a"), [7, 7]);
}

#[test]
fn a_volatile_device_comes_back_empty() {
    let disk = SimDisk::new(1);
    disk.mount("/shm", Medium::Volatile, 1 << 20);
    disk.write_file("/shm/a", &[1]);
    assert_eq!(names(&disk.crash(Crash::PowerLoss), "/shm"), "");
}

#[test]
fn each_device_fills_alone_and_frees_space_at_the_last_close() {
    let disk = SimDisk::new(1);
    disk.mount("/small", Medium::Ssd, 8192);
    let file = open(&disk, "/small/a");
    assert_eq!(write(&*file, &[1; 10_000], 0), Ok(8192));
    assert_eq!(write(&*file, &[1], 8192), Err(ErrorKind::StorageFull));
    assert_eq!(write(&*open(&disk, "/a"), &[1; 10_000], 0), Ok(10_000));
    let link = disk.link("/a".as_ref(), "/small/b".as_ref());
    assert_eq!(link.unwrap_err().kind(), ErrorKind::CrossesDevices);
    disk.remove("/small/a".as_ref()).unwrap();
    assert_eq!(disk.used("/small"), 8192);
    drop(file);
    assert_eq!(disk.used("/small"), 0);
}

#[test]
fn direct_transfers_must_be_aligned() {
    let file = SimDisk::new(1).open("/a".as_ref(), Open::CREATE.direct()).unwrap();
    let mut bytes = vec![0; 3 * 4096];
    let start = bytes.as_ptr().align_offset(4096);
    assert_eq!(write(&*file, &bytes[start..][..4096], 0), Ok(4096));
    for (skip, len, offset) in [(1, 4096, 0), (0, 512, 0), (0, 4096, 512)] {
        let buffer = &mut bytes[start + skip..][..len];
        assert_eq!(write(&*file, buffer, offset), Err(ErrorKind::InvalidInput));
        assert!(file.read_at(&mut [IoSliceMut::new(buffer)], offset).is_err());
    }
}

#[test]
fn a_mapped_terabyte_keeps_only_what_was_stored() {
    const TIB: usize = 1 << 40;
    let disk = SimDisk::new(1);
    disk.write_file("/tier", &[]);
    let file = open(&disk, "/tier");
    assert!(file.map(TIB, true).is_err(), "it is not allocated yet");
    file.allocate(TIB as u64).and_then(|()| file.sync()).unwrap();
    let mapping = file.map(TIB, true).unwrap();
    fill(&*mapping, TIB - 1..TIB, 9);
    mapping.persist(TIB - 1..TIB).unwrap();
    let (image, mut last) = (disk.crash(Crash::PowerLoss), [1; 2]);
    open(&image, "/tier").read_at(&mut [IoSliceMut::new(&mut last)], TIB as u64 - 2).unwrap();
    assert_eq!(last, [0, 9]);
}
