//! What is cached, and what reaches the device.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::task::{Context, Poll, Wake, Waker};

use tierkv_fs::{Access, ErrorKind, Policy};

use super::*;

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A file of `pages` that the cache has never seen.
fn cold(scratch: &Scratch, options: FsOptions, pages: u64) -> (Fs, File) {
    std::fs::write(scratch.path("file"), pattern(1, pages * PAGE)).unwrap();
    let fs = Fs::new(options).unwrap();
    let file = fs.open(scratch.path("file")).unwrap();
    (fs, file)
}

fn misses_of(fs: &Fs, reads: impl FnOnce()) -> u64 {
    let before = fs.stats().cache.misses;
    reads();
    fs.stats().cache.misses - before
}

#[test]
fn a_hit_allocates_nothing_and_reads_nothing() {
    let scratch = Scratch::new();
    let (fs, file) = cold(&scratch, small(64), 32);
    touch(&file, 0..32);
    let before = ALLOCATIONS.get();
    touch(&file, (0..32).cycle().take(3200));
    assert_eq!(ALLOCATIONS.get(), before);
    let stats = fs.stats();
    assert_eq!(
        (stats.cache.hits, stats.cache.misses, device_bytes_read(&fs)),
        (3200, 32, 32 * PAGE)
    );
}

#[test]
fn nothing_is_evicted_while_there_is_room_and_memory_is_taken_as_needed() {
    let scratch = Scratch::new();
    let (fs, file) = cold(&scratch, small(1500), 1500);
    touch(&file, 0..10);
    assert!(fs.cache_memory() < 2 << 20);
    touch(&file, 0..1500);
    assert_eq!((fs.stats().cache.evictions, fs.stats().cache.used_pages), (0, 1500));
}

#[test]
fn every_policy_keeps_a_page_that_is_read_all_the_time() {
    for &policy in Policy::ALL {
        let scratch = Scratch::new();
        let (fs, file) = cold(&scratch, small(16).policy(policy), 200);
        assert_eq!(
            misses_of(&fs, || touch(&file, (1..200).flat_map(|page| [0, page]))),
            200,
            "{policy}"
        );
    }
}

#[test]
fn a_scan_and_a_single_pass_leave_the_hot_pages() {
    let scratch = Scratch::new();
    let (fs, file) = cold(&scratch, small(512), 4096);
    touch(&file, (0..200).cycle().take(1000));
    for access in [Access::Normal, Access::Once] {
        for offset in (200 * PAGE..4096 * PAGE).step_by(1000) {
            file.read_at_with(&mut [0; 1000], offset, access).unwrap();
        }
        assert_eq!(misses_of(&fs, || touch(&file, 0..200)), 0, "{access:?}");
    }
}

#[test]
fn a_single_pass_leaves_nothing_behind_and_reads_in_long_requests() {
    let scratch = Scratch::new();
    let (fs, file) = cold(&scratch, small(2048), 1024);
    for offset in (0..1024 * PAGE).step_by(4100) {
        file.read_at_with(&mut [0; 4100], offset, Access::Once).unwrap();
    }
    let stats = fs.stats();
    assert_eq!((stats.cache.used_pages, stats.devices[0].read_bytes), (0, 1024 * PAGE));
    assert!(stats.devices[0].reads <= 16, "{stats:?}");
}

#[test]
fn only_a_sequential_reader_gets_read_ahead() {
    let scratch = Scratch::new();
    let (fs, file) = cold(&scratch, small(4096), 1024);
    for page in [900, 700, 800] {
        file.read_at(&mut [0; PAGE_SIZE], page * PAGE).unwrap();
    }
    assert_eq!(device_bytes_read(&fs), 3 * PAGE);
    for page in 0..512 {
        file.read_at(&mut [0; PAGE_SIZE], page * PAGE).unwrap();
    }
    assert!(fs.stats().devices[0].reads < 20);
}

#[test]
fn output_is_as_warm_as_the_input_that_it_replaces() {
    let scratch = Scratch::new();
    let (fs, input) = cold(&scratch, small(1024).dirty_percent(2, 5), 4096);
    touch(&input, (1000..1200).cycle().take(800));
    let (output, mut block) = (fs.create(scratch.path("output")).unwrap(), [0; PAGE_SIZE]);
    for page in 0..4096 {
        input.read_at_with(&mut block, page * PAGE, Access::Rewrite).unwrap();
        output.append_with(&block, Access::Rewrite).unwrap();
    }
    output.sync().unwrap();
    assert_eq!(misses_of(&fs, || touch(&input, 1000..1200)), 0);
    // A few land in a set that the hot input has filled, and wait for that to go.
    assert!(misses_of(&fs, || touch(&output, 1000..1200)) < 40);
    assert!(misses_of(&fs, || touch(&output, 1300..1500)) > 150);
}

#[test]
fn a_hot_set_that_fills_the_cache_is_handed_over_when_its_file_goes() {
    let scratch = Scratch::new();
    let (fs, input) = cold(&scratch, small(1024).dirty_percent(1, 2).background(false), 4096);
    let hot = || (1000..1800).cycle();
    touch(&input, hot().take(3200));
    let (output, mut block) = (fs.create(scratch.path("output")).unwrap(), [0; PAGE_SIZE]);
    for (page, next_hot) in (0..4096).zip(hot()) {
        input.read_at_with(&mut block, page * PAGE, Access::Rewrite).unwrap();
        output.append_with(&block, Access::Rewrite).unwrap();
        touch(&input, [next_hot]);
    }
    output.sync().unwrap();
    assert!(fs.stats().cache.misses < 800 + 40, "{:?}", fs.stats().cache);
    fs.remove(scratch.path("file")).unwrap();
    drop(input);
    touch(&output, [3000]);
    fs.tick();
    assert_eq!(misses_of(&fs, || touch(&output, hot().take(800))), 0);
}

#[test]
fn a_read_for_a_record_passes_a_full_cache_by_until_it_recurs() {
    let scratch = Scratch::new();
    let (fs, file) = cold(&scratch, small(64), 256);
    let (expected, mut block) = (pattern(1, 256 * PAGE), [0; 3000]);
    let mut evictions_of_read = |offset: u64| {
        let before = fs.stats().cache.evictions;
        let len = file.read_at_with(&mut block, offset, Access::Record).unwrap();
        assert!(
            block[..len] == expected[offset as usize..expected.len().min(offset as usize + 3000)]
        );
        fs.stats().cache.evictions - before
    };
    (0..64).for_each(|page| assert_eq!(evictions_of_read(page * PAGE), 0));
    assert_eq!(fs.stats().cache.used_pages, 64, "while there is room, pages are kept");
    assert_eq!([(); 3].map(|()| evictions_of_read(100 * PAGE + 3001)), [0, 2, 0]);
    assert_eq!(evictions_of_read(256 * PAGE - 7), 0);
    let before = ALLOCATIONS.get();
    file.read_at_with(&mut [0; 1100], 200 * PAGE + 3500, Access::Record).unwrap();
    assert_eq!(ALLOCATIONS.get(), before);
}

#[test]
fn pages_loaded_in_a_batch_outlast_probation_until_they_are_read() {
    let scratch = Scratch::new();
    let (fs, file) = cold(&scratch, small(1024), 8192);
    touch(&file, 0..2048);
    let batch = || (4000..8000).step_by(25);
    file.prefetch(batch().map(|page| (page * PAGE, PAGE))).unwrap();
    let before = device_bytes_read(&fs);
    touch(&file, batch());
    assert_eq!(device_bytes_read(&fs), before);
}

#[test]
fn readers_of_a_missing_page_share_one_read() {
    let scratch = Scratch::new();
    let (fs, file) = cold(&scratch, small(512), 256);
    std::thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(|| touch(&file, 0..256))));
    assert_eq!(device_bytes_read(&fs), 256 * PAGE);
}

#[test]
fn the_cache_shrinks_and_grows_while_in_use() {
    let scratch = Scratch::new();
    let (fs, file) = cold(&scratch, small(2000), 2000);
    touch(&file, 0..2000);
    fs.set_cache_size(1 << 20).unwrap();
    assert!(fs.cache_memory() <= 1 << 20 && fs.stats().cache.used_pages > 240);
    fs.set_cache_size(16 << 20).unwrap();
    assert!(contents(&file) == pattern(1, 2000 * PAGE));
    assert_eq!(fs.stats().cache.used_pages, 2000);
    assert_eq!(fs.set_cache_size(1 << 40).unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[test]
fn a_bypassed_cache_holds_nothing_until_it_is_back() {
    let scratch = Scratch::new();
    let fs = Fs::new(small(2000)).unwrap();
    let file = fs.create(scratch.path("file")).unwrap();
    file.append(&pattern(1, 100 * PAGE)).unwrap();
    fs.set_bypass(true);
    file.append(&pattern(2, PAGE)).unwrap();
    assert_eq!(misses_of(&fs, || touch(&file, [5, 5, 100])), 3);
    assert_eq!((fs.stats().cache.used_pages, fs.stats().cache.dirty_pages), (0, 0));
    fs.set_bypass(false);
    assert_eq!(misses_of(&fs, || touch(&file, [5, 5, 5])), 1);
}

#[test]
fn misses_noted_without_waiting_are_fetched_in_one_batch() {
    let scratch = Scratch::new();
    let (fs, file) = cold(&scratch, small(512), 256);
    let read_all =
        || (0..32).map(|step| file.read_at(&mut [0; 8], step * 7 * PAGE)).collect::<Vec<_>>();
    let (outcomes, misses) = fs.without_waiting(read_all);
    assert!(outcomes.iter().all(|it| it.as_ref().unwrap_err().kind() == ErrorKind::WouldBlock));
    assert_eq!((misses.len(), device_bytes_read(&fs)), (32, 0));
    fs.fetch(misses).unwrap();
    assert_eq!((fs.stats().io.batches, fs.stats().io.requests), (1, 32));
    assert!(fs.without_waiting(read_all).0.iter().all(Result::is_ok));
}

#[test]
fn a_noted_prefetch_does_not_count_as_a_long_read() {
    let scratch = Scratch::new();
    let (fs, file) = cold(&scratch, small(512), 256);
    let (_, misses) =
        fs.without_waiting(|| (file.prefetch([(0, 256 * PAGE)]), file.read_at(&mut [0; 8], 0)));
    assert_eq!((misses.len(), misses.longest()), (2, PAGE));
}

#[test]
fn an_asynchronous_read_wakes_its_task() {
    struct Unpark(std::thread::Thread);
    impl Wake for Unpark {
        fn wake(self: std::sync::Arc<Self>) {
            self.0.unpark();
        }
    }
    let scratch = Scratch::new();
    let (_fs, file) = cold(&scratch, small(64), 16);
    let mut buffer = [0; 5000];
    let waker = Waker::from(std::sync::Arc::new(Unpark(std::thread::current())));
    let mut read = Box::pin(file.read_at_async(&mut buffer, 100));
    let outcome = loop {
        match read.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(outcome) => break outcome,
            Poll::Pending => std::thread::park(),
        }
    };
    drop(read);
    assert_eq!(outcome.unwrap(), 5000);
    assert!(buffer == pattern(1, 16 * PAGE)[100..5100]);
}

#[test]
fn a_closed_file_keeps_its_pages_unless_somebody_else_changes_it() {
    let scratch = Scratch::new();
    let (fs, path) = (Fs::new(small(64).io(IoMode::Sync)).unwrap(), scratch.path("file"));
    store(&fs, &path, b"first");
    fs.rename(&path, scratch.path("renamed")).unwrap();
    fs.link(scratch.path("renamed"), &path).unwrap();
    assert_eq!((load(&fs, &path), device_bytes_read(&fs)), (b"first".to_vec(), 0));
    std::fs::write(&path, b"second").unwrap();
    assert_eq!(load(&fs, &path), b"second");
    assert_eq!(fs.stats().io.backend, "sync");
}

#[test]
fn a_handle_outlives_its_name_and_then_frees_its_pages() {
    let scratch = Scratch::new();
    let (fs, path) = (Fs::new(small(4)).unwrap(), scratch.path("file"));
    let old = fs.create(&path).unwrap();
    old.append(&pattern(1, 20 * PAGE)).unwrap();
    fs.remove(&path).unwrap();
    drop(fs.create(&path).unwrap());
    assert!(contents(&old) == pattern(1, 20 * PAGE));
    drop(old);
    assert_eq!((fs.stats().cache.used_pages, fs.metadata(&path).unwrap().len), (0, 0));
}

#[test]
fn a_link_elsewhere_keeps_the_bytes_of_a_removed_file_but_not_its_pages() {
    let scratch = Scratch::new();
    let (fs, path) = (Fs::new(small(64)).unwrap(), scratch.path("file"));
    fs.create(&path).unwrap().append(&pattern(1, 9 * PAGE)).unwrap();
    fs.create_dir(scratch.path("checkpoint")).unwrap();
    fs.link(&path, scratch.path("checkpoint/file")).unwrap();
    fs.remove(&path).unwrap();
    assert_eq!(fs.stats().cache.used_pages, 0);
    assert!(load(&fs, &scratch.path("checkpoint/file")) == pattern(1, 9 * PAGE));
}

#[test]
fn impossible_requests_are_refused_by_name() {
    let scratch = Scratch::new();
    let (fs, reader) = cold(&scratch, small(4), 1);
    let writer = fs.open_writable(scratch.path("file")).unwrap();
    let errors = [
        (reader.write_at(b"x", 0).unwrap_err(), "only for reading"),
        (writer.write_at(b"x", u64::MAX).unwrap_err(), "16 TiB"),
        (writer.set_len(u64::MAX).unwrap_err(), "16 TiB"),
        (fs.create(scratch.path("TIERKV.ring")).unwrap_err(), "reserved"),
        (fs.open(scratch.path("")).unwrap_err(), "directory"),
        (Fs::new(small(0)).unwrap_err(), "cache_size"),
        (Fs::new(small(4).stripe_size(5000)).unwrap_err(), "stripe_size"),
    ];
    for (error, cause) in errors {
        assert!(
            error.kind() == ErrorKind::InvalidInput && error.to_string().contains(cause),
            "{error}"
        );
    }
    assert_eq!(reader.read_at(&mut [0; 8], u64::MAX).unwrap(), 0);
}
