//! Misses that end one by one, and records that are handed to the repeated read.

use std::pin::pin;
use std::task::{Context, Poll, Wake, Waker};

use tierkv_fs::io::sim::{Call, Fault, Rule};
use tierkv_fs::{Access, Fetched, Misses};

use super::*;

const RECORD: usize = 1100;

fn block_on<T>(future: impl Future<Output = T>) -> T {
    struct Unpark(std::thread::Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let (waker, mut future) = (Waker::from(Arc::new(Unpark(std::thread::current()))), pin!(future));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(outcome) => return outcome,
            Poll::Pending => std::thread::park(),
        }
    }
}

fn try_read(fs: &Fs, file: &File, offset: u64, fetched: &mut Fetched) -> Result<Vec<u8>, Misses> {
    let mut bytes = vec![0; RECORD];
    let read = || file.read_at_with(&mut bytes, offset, Access::Record);
    match fs.without_waiting_given(fetched, read) {
        (Ok(len), _) => Ok(bytes[..len].to_vec()),
        (Err(_), misses) => Err(misses),
    }
}

fn miss(fs: &Fs, file: &File, offset: u64) -> Misses {
    try_read(fs, file, offset, &mut Fetched::default()).unwrap_err()
}

fn fetch_on_this_thread(fs: &Fs, misses: Misses) -> tierkv_fs::Result<Fetched> {
    let mut queue = fs.fetch_queue();
    queue.push((), misses);
    queue.pop().unwrap().1
}

fn fetch_on_another_thread(fs: &Fs, misses: Misses) -> tierkv_fs::Result<Fetched> {
    block_on(fs.fetch_for_repeat(misses))
}

const FETCHES: [fn(&Fs, Misses) -> tierkv_fs::Result<Fetched>; 2] =
    [fetch_on_this_thread, fetch_on_another_thread];

/// Reads of the first file do not end.
fn slow_and_fast() -> (SimDisk, Fs, [File; 2]) {
    let disk = SimDisk::new(1);
    let fs = Fs::new(simulated(&disk, 1024).background(true)).unwrap();
    let files = ["/slow", "/fast"].map(|path| {
        disk.write_file(path, &pattern(1, 256 * PAGE));
        fs.open(path).unwrap()
    });
    disk.hold_reads(Some(Path::new("/slow")));
    (disk, fs, files)
}

/// A file of 256 pages, whose first 16 fill the cache.
fn full(scratch: &Scratch, options: FsOptions) -> (Fs, File) {
    std::fs::write(scratch.path("file"), pattern(1, 256 * PAGE - 100)).unwrap();
    let fs = Fs::new(options).unwrap();
    let file = fs.open_writable(scratch.path("file")).unwrap();
    touch(&file, 0..16);
    (fs, file)
}

#[test]
fn a_fast_asynchronous_miss_ends_while_slow_ones_are_held_back() {
    let (disk, fs, [slow, fast]) = slow_and_fast();
    let held: Vec<_> = (0..50).map(|it| fs.fetch_for_repeat(miss(&fs, &slow, it * PAGE))).collect();
    block_on(fs.fetch_async(miss(&fs, &fast, 0))).unwrap();
    // Too long for a ring, so a thread waits for each.
    let long = |file: &File| fs.without_waiting(|| file.prefetch([(100 * PAGE, 100 * PAGE)])).1;
    let held_long = fs.fetch_for_repeat(long(&slow));
    block_on(fs.fetch_async(long(&fast))).unwrap();
    assert!(try_read(&fs, &fast, 150 * PAGE, &mut Fetched::default()).is_ok());
    disk.hold_reads(None);
    held.into_iter().chain([held_long]).for_each(|fetch| _ = block_on(fetch).unwrap());
    assert!(try_read(&fs, &slow, 49 * PAGE, &mut Fetched::default()).is_ok());
}

#[test]
fn a_queue_gives_back_a_fast_miss_before_a_slow_one_and_holds_no_frame() {
    let (disk, fs, [slow, fast]) = slow_and_fast();
    let mut queue = fs.fetch_queue();
    queue.push("slow", miss(&fs, &slow, 0));
    queue.push("fast", miss(&fs, &fast, 0));
    assert_eq!((queue.pop().unwrap().0, fs.stats().cache.used_pages), ("fast", 1));
    disk.hold_reads(None);
    assert_eq!(queue.pop().unwrap().0, "slow");
    assert!(queue.pop().is_none());
}

#[test]
fn a_queue_starts_reading_before_it_is_asked_to_wait_and_reads_a_page_once() {
    let (_disk, fs, [_, file]) = slow_and_fast();
    let mut queue = fs.fetch_queue();
    (0..8).for_each(|step| queue.push((), miss(&fs, &file, step / 2 * PAGE)));
    assert_eq!(fs.stats().io.requests, 4);
    assert_eq!(std::iter::from_fn(|| queue.pop()).filter(|it| it.1.is_ok()).count(), 8);
    assert_eq!(fs.stats().io.requests, 4);
}

#[test]
fn a_failure_reaches_only_its_own_caller() {
    let (disk, fs, [bad, good]) = slow_and_fast();
    disk.hold_reads(None);
    disk.inject(Rule::new(Fault::Io).on(&[Call::Read]).path("slow"));
    disk.inject(Rule::new(Fault::Short).path("fast").times(1));
    let [bad, good] = [&bad, &good].map(|file| fs.fetch_for_repeat(miss(&fs, file, 0)));
    assert!(block_on(bad).unwrap_err().to_string().contains("slow"));
    block_on(good).unwrap();
}

#[test]
fn more_misses_than_a_ring_holds_all_end_and_a_queue_can_be_dropped() {
    let scratch = Scratch::new();
    let (fs, file) = full(&scratch, small(16));
    let misses = || (0..600).map(|step| miss(&fs, &file, (16 + step % 240) * PAGE));
    let [first, second, third] = [(); 3].map(|()| misses().collect::<Vec<_>>());
    let fetches: Vec<_> = first.into_iter().map(|it| fs.fetch_for_repeat(it)).collect();
    fetches.into_iter().for_each(|fetch| _ = block_on(fetch).unwrap());
    for (misses, awaited) in [(second, 1), (third, 600)] {
        let mut queue = fs.fetch_queue();
        misses.into_iter().for_each(|it| queue.push((), it));
        (0..awaited).for_each(|_| _ = queue.pop().unwrap().1.unwrap());
    }
}

#[test]
fn a_record_that_passes_a_full_cache_by_is_handed_to_the_repeated_read() {
    let expected = pattern(1, 256 * PAGE - 100);
    let all_options = [small(16), small(16).io(IoMode::Sync), small(16).background(false)];
    for (options, fetch) in all_options.iter().flat_map(|it| FETCHES.map(|fetch| (it, fetch))) {
        let scratch = Scratch::new();
        let (fs, file) = full(&scratch, options.clone());
        for offset in [100 * PAGE + 7, 110 * PAGE - 300, 256 * PAGE - 150] {
            let mut fetched = fetch(&fs, miss(&fs, &file, offset)).unwrap();
            let wanted = &expected[offset as usize..expected.len().min(offset as usize + RECORD)];
            assert!(try_read(&fs, &file, offset, &mut fetched).unwrap() == wanted);
        }
        let stats = fs.stats();
        assert_eq!((stats.cache.evictions, stats.devices[0].reads), (0, 16 + 3));
        fetch(&fs, miss(&fs, &file, 100 * PAGE + 2000)).unwrap();
        assert_eq!(fs.stats().cache.evictions, 1, "a page that recurs is kept");
    }
}

#[test]
fn a_plain_fetch_loads_the_pages_of_a_record() {
    let scratch = Scratch::new();
    let (fs, file) = full(&scratch, small(16));
    fs.fetch(miss(&fs, &file, 100 * PAGE)).unwrap();
    assert!(try_read(&fs, &file, 100 * PAGE, &mut Fetched::default()).is_ok());
    block_on(fs.fetch_async(miss(&fs, &file, 200 * PAGE))).unwrap();
    assert!(try_read(&fs, &file, 200 * PAGE, &mut Fetched::default()).is_ok());
}

#[test]
fn fetched_bytes_are_not_used_once_the_file_has_changed() {
    const AT: u64 = 100 * PAGE;
    let changes: [fn(&File); 3] = [
        |file| file.write_at(&[0; RECORD], AT).unwrap(),
        |file| {
            file.write_at(&[0; RECORD], AT).and_then(|()| file.sync()).unwrap();
            file.invalidate(AT, PAGE);
        },
        |file| file.set_len(AT).and_then(|()| file.set_len(2 * AT)).unwrap(),
    ];
    for change in changes {
        let scratch = Scratch::new();
        let (fs, file) = full(&scratch, small(16));
        let mut fetched = fetch_on_this_thread(&fs, miss(&fs, &file, AT)).unwrap();
        // The second miss of the page is for the cache, and its read is sent by the fourth.
        let mut queue = fs.fetch_queue();
        (0..4).for_each(|step| queue.push((), miss(&fs, &file, AT + step * 2 * PAGE)));
        change(&file);
        assert!(try_read(&fs, &file, AT, &mut fetched).ok().is_none_or(|it| it == [0; RECORD]));
        while queue.pop().is_some() {}
        assert!(contents(&file)[AT as usize..][..RECORD] == [0; RECORD]);
    }
}

#[test]
fn fetched_bytes_outlast_appends_but_not_a_demand_to_read_again() {
    let scratch = Scratch::new();
    let (fs, file) = full(&scratch, small(16));
    file.append(&[1; 100]).and_then(|_| file.sync()).unwrap();
    let mut fetched = fetch_on_this_thread(&fs, miss(&fs, &file, 100 * PAGE)).unwrap();
    file.append(&[1; 100]).and_then(|_| file.sync()).unwrap();
    assert!(try_read(&fs, &file, 100 * PAGE, &mut fetched).is_ok());
    fs.without_waiting_given(&mut fetched, || file.invalidate(100 * PAGE, 1));
    assert!(try_read(&fs, &file, 100 * PAGE, &mut fetched).is_err());
}
