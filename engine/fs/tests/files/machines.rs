//! Machines with limits on memory, and file systems on which opening for writing is costly.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tierkv_fs::TierOptions;

use super::*;

const MIB: u64 = 1 << 20;

/// As on a machine with far more RAM than the limit.
fn of_size(bytes: u64) -> FsOptions {
    small(1).cache_size(bytes).max_cache_size(64 << 30).background(false)
}

fn works(fs: &Fs, scratch: &Scratch) {
    store(fs, &scratch.path("file"), &pattern(1, 9 * MIB));
    assert!(load(fs, &scratch.path("file")) == pattern(1, 9 * MIB));
}

#[test]
fn under_a_limit_on_address_space_the_cache_works_or_says_why_not() {
    alone(|| {
        set_limit(Resource::As, status("VmSize:") + 512 * MIB);
        let fs = Fs::new(of_size(4 * MIB)).unwrap();
        fs.set_cache_size(100 * MIB).unwrap();
        works(&fs, &Scratch::new());
        let error = Fs::new(of_size(2048 * MIB)).unwrap_err();
        assert!(error.to_string().contains("ulimit -v"), "{error}");
    });
}

#[test]
fn the_cache_grows_to_the_largest_size_that_it_states() {
    alone(|| {
        let limit = status("VmSize:") + 512 * MIB;
        set_limit(Resource::As, limit);
        let fs = Fs::new(of_size(4 * MIB)).unwrap();
        assert_eq!(fs.largest_cache_size(), limit / 4);
        fs.set_cache_size(limit / 4).unwrap();
        fs.set_cache_size(limit / 4 + 1).unwrap_err();
    });
}

/// This limit counts what strict overcommit counts, but for one process.
#[test]
fn under_a_limit_on_writable_memory_only_the_budget_counts() {
    alone(|| {
        set_limit(Resource::Data, status("VmData:") + 128 * MIB);
        let scratch = Scratch::new();
        let tier = TierOptions::new(scratch.path("tier"), 2 * MIB);
        let fs = Fs::new(of_size(4 * MIB).tier(tier)).unwrap();
        let _attachment = fs.attach(&scratch.0).unwrap();
        fs.set_cache_size(8 * MIB).unwrap();
        let capacity = fs.stats().cache.capacity_pages;
        let refusals = [fs.set_cache_size(256 * MIB), Fs::new(of_size(256 * MIB)).map(drop)];
        assert!(refusals.into_iter().all(|it| it.unwrap_err().to_string().contains("overcommit")));
        assert_eq!(fs.stats().cache.capacity_pages, capacity);
        works(&fs, &scratch);
    });
}

/// overlayfs copies a file to its upper layer as soon as it is opened for writing.
#[test]
fn only_a_writer_opens_a_table_for_writing() {
    let (disk, path) = (SimDisk::new(1), Path::new("/db/table"));
    disk.make_dirs("/db");
    disk.write_file(path, b"old");
    let is_copied_up = Arc::new(AtomicBool::new(false));
    let copy_up = is_copied_up.clone();
    disk.before_changing(path, move || copy_up.store(true, SeqCst));
    let fs = Fs::new(simulated(&disk, 4).tier(TierOptions::new("/tier", MIB))).unwrap();
    let _attachment = fs.attach("/db").unwrap();
    let reader = fs.open(path).unwrap();
    assert_eq!(contents(&reader), b"old");
    reader.sync().unwrap();
    assert!(!is_copied_up.load(SeqCst));

    let writer = fs.open_writable(path).unwrap();
    writer.append(b"er").and_then(|_| writer.sync()).unwrap();
    assert!(is_copied_up.load(SeqCst));
    assert_eq!([contents(&reader), disk.read_file(path)], [b"older"; 2]);
}
