//! Who writes dirty pages back.

use tierkv_fs::WriteMode;

use super::*;

fn scatter(file: &File, pages: u64) {
    for step in 0..pages {
        file.write_at(&[1; PAGE_SIZE], step * 7 % pages * PAGE).unwrap();
    }
}

#[test]
fn a_writer_over_the_limit_flushes_for_itself() {
    let scratch = Scratch::new();
    let fs = Fs::new(small(1000).background(false).dirty_percent(5, 10)).unwrap();
    let file = fs.create(scratch.path("file")).unwrap();
    scatter(&file, 900);
    let cache = fs.stats().cache;
    assert!(
        cache.dirty_pages <= 100 && cache.dirty_pages + cache.flushed_by_writers == 900,
        "{cache:?}"
    );
    assert_eq!(cache.writer_stalls, 0);
}

#[test]
fn a_writer_that_may_not_flush_waits_for_the_device_thread() {
    let scratch = Scratch::new();
    let fs = Fs::new(small(1000).writers_flush(false).dirty_percent(5, 10)).unwrap();
    let file = fs.create(scratch.path("file")).unwrap();
    scatter(&file, 900);
    let cache = fs.stats().cache;
    assert!(cache.flushed_in_background >= 800 && cache.flushed_by_writers == 0, "{cache:?}");
}

#[test]
fn neighbours_merge_and_all_devices_share_a_batch() {
    let scratch = Scratch::new();
    let options = small(4000).background(false).device(scratch.path("a")).device(scratch.path("b"));
    let fs = Fs::new(options).unwrap();
    let _attachment = fs.attach(scratch.path("db")).unwrap();
    let file = fs.create(scratch.path("db/file")).unwrap();
    scatter(&file, 256);
    file.sync().unwrap();
    let stats = fs.stats();
    let traffic: Vec<_> = stats.devices.iter().map(|it| (it.writes, it.written_bytes)).collect();
    assert_eq!(traffic, [(1, 128 * PAGE); 2]);
    // One batch of writes, and one of syncs.
    assert_eq!((stats.io.batches, stats.io.requests), (2, 4));
}

#[test]
fn write_through_leaves_nothing_dirty() {
    let scratch = Scratch::new();
    let fs = Fs::new(small(100).write_mode(WriteMode::WriteThrough)).unwrap();
    let file = fs.create(scratch.path("file")).unwrap();
    file.write_at(&[7; 2 * PAGE_SIZE], 0).unwrap();
    assert_eq!((fs.stats().cache.dirty_pages, fs.stats().cache.used_pages), (0, 2));
    assert!(std::fs::read(scratch.path("file")).unwrap() == [7; 2 * PAGE_SIZE]);
}
