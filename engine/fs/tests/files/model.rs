//! Files agree with byte vectors, under caches so small that every path is taken all the time.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tierkv_fs::{Access, Layout, Policy, ReadRequest, TierOptions, WriteMode};

use super::*;

fn varied(scratch: &Scratch, seed: u64) -> FsOptions {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut options = small([1, 2, 3, 8, 40][random.usize(..5)])
        .policy(Policy::ALL[seed as usize % Policy::ALL.len()])
        .layout(Layout::ALL[random.usize(..Layout::ALL.len())])
        .stripe_size(PAGE * random.u64(1..4))
        .writers_flush(random.u8(..4) > 0)
        .write_mode(if random.u8(..5) == 0 {
            WriteMode::WriteThrough
        } else {
            WriteMode::WriteBack
        });
    if random.bool() {
        options = options.io(IoMode::Sync);
    }
    for device in 0..random.usize(..4) {
        options = options.device(scratch.path(&format!("device{device}")));
    }
    if seed % 2 == 1 {
        let tier = TierOptions::new(scratch.path("tier"), 1 << 20).hot_accesses(2);
        options = options.tier(tier.period(std::time::Duration::from_millis(10)));
    }
    options
}

fn exercise(fs: &Fs, path: &Path, model: &mut Vec<u8>, seed: u64, steps: usize) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut file = fs.open_writable(path).unwrap();
    for step in 0..steps {
        let offset = if random.bool() { random.u64(..30) * PAGE } else { random.u64(..30 * PAGE) };
        let len = if random.bool() { random.u64(1..4) * PAGE } else { random.u64(..3 * PAGE) };
        let (start, end) = (offset as usize, (offset + len) as usize);
        match random.u8(..40) {
            0..12 if len > 0 => {
                let data = pattern(random.u64(..), len);
                file.write_at(&data, offset).unwrap();
                model.resize(model.len().max(end), 0);
                model[start..end].copy_from_slice(&data);
            }
            12..15 => {
                let data = pattern(random.u64(..), len / 2);
                assert_eq!(file.append(&data).unwrap(), model.len() as u64);
                model.extend(data);
            }
            15 => {
                file.set_len(offset).unwrap();
                model.resize(start, 0);
            }
            16 => file.sync().unwrap(),
            17 => {
                file.close().unwrap();
                file = fs.open_writable(path).unwrap();
            }
            18 => {
                let (mut first, mut second) = (vec![0; len as usize], [0; 100]);
                let mut requests =
                    [ReadRequest::new(&mut first, offset), ReadRequest::new(&mut second, 0)];
                file.read_batch(&mut requests).unwrap();
                assert!(
                    requests[0].bytes() == &model[start.min(model.len())..end.min(model.len())]
                );
                assert!(requests[1].bytes() == &model[..model.len().min(100)]);
            }
            _ => {
                let access = [Access::Normal, Access::Random, Access::Once, Access::Record]
                    [random.usize(..4)];
                let mut buffer = vec![0xee; len as usize];
                let read = file.read_at_with(&mut buffer, offset, access).unwrap();
                let expected = &model[start.min(model.len())..end.min(model.len())];
                assert!(buffer[..read] == *expected, "seed {seed}, step {step}");
            }
        }
    }
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("TIERKV_SEEDS").map_or(10, |text| text.parse().unwrap())
}

#[test]
fn files_that_share_a_few_frames_agree_with_their_models() {
    for seed in seeds() {
        let scratch = Scratch::new();
        let paths = [0, 1, 2].map(|file| scratch.path(&format!("db/{file}")));
        let mut models = [const { Vec::new() }; 3];
        for life in 0..2 {
            let fs = Fs::new(varied(&scratch, seed)).unwrap();
            let attachment = fs.attach(scratch.path("db")).unwrap();
            std::thread::scope(|scope| {
                for (number, (path, model)) in paths.iter().zip(&mut models).enumerate() {
                    let fs = &fs;
                    scope.spawn(move || {
                        match life {
                            0 => drop(fs.create(path).unwrap()),
                            _ => assert!(load(fs, path) == *model, "seed {seed}"),
                        }
                        exercise(fs, path, model, seed * 100 + life * 10 + number as u64, 300);
                    });
                }
            });
            attachment.close().unwrap();
        }
    }
}

/// Each page is filled with its version, which one thread raises and all of them check.
#[test]
fn threads_on_one_file_see_whole_pages_that_never_go_back() {
    const PAGES: u64 = 48;
    const WRITERS: u64 = 4;
    for seed in seeds() {
        let scratch = Scratch::new();
        let fs = Fs::new(varied(&scratch, seed)).unwrap();
        let _attachment = fs.attach(scratch.path("db")).unwrap();
        let file = fs.create(scratch.path("db/shared")).unwrap();
        file.set_len(PAGES * PAGE).unwrap();
        let acknowledged = [const { std::sync::atomic::AtomicU64::new(0) }; PAGES as usize];
        let check = |page: u64| {
            let (least, mut bytes) = (acknowledged[page as usize].load(SeqCst), [0; PAGE_SIZE]);
            file.read_at(&mut bytes, page * PAGE).unwrap();
            let words = bytes.as_chunks::<8>().0;
            assert!(words.iter().all(|word| *word == words[0]), "seed {seed}: torn page");
            assert!(u64::from_le_bytes(words[0]) >= least, "seed {seed}: stale page");
        };
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let work = |writer: u64| {
                let mut random = fastrand::Rng::with_seed(seed * 10 + writer);
                for version in 1..250_u64 {
                    let page = random.u64(..PAGES / WRITERS) * WRITERS + writer;
                    file.write_at(&version.to_le_bytes().repeat(PAGE_SIZE / 8), page * PAGE)
                        .unwrap();
                    acknowledged[page as usize].store(version, SeqCst);
                    (0..3).for_each(|_| check(random.u64(..PAGES)));
                }
            };
            let writers: Vec<_> =
                (0..WRITERS).map(|writer| scope.spawn(move || work(writer))).collect();
            scope.spawn(|| {
                let mut random = fastrand::Rng::with_seed(seed);
                while !done.load(SeqCst) {
                    match random.u8(..8) {
                        0 => fs.set_bypass(random.u8(..3) == 0),
                        1 => file.sync().unwrap(),
                        _ => fs.set_cache_size(random.u64(1..40) * PAGE).unwrap(),
                    }
                    std::thread::sleep(std::time::Duration::from_millis(1));
                }
            });
            let outcomes: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
            done.store(true, SeqCst);
            assert!(outcomes.iter().all(Result::is_ok));
        });
        file.sync().unwrap();
        assert_eq!(fs.stats().cache.dirty_pages, 0);
        file.invalidate(0, u64::MAX);
        (0..PAGES).for_each(check);
    }
}

#[test]
fn a_sync_that_lengthens_the_file_cuts_off_no_concurrent_write() {
    let scratch = Scratch::new();
    let fs = Fs::new(small(8).write_mode(WriteMode::WriteThrough)).unwrap();
    let file = fs.create(scratch.path("file")).unwrap();
    for round in 0..100 {
        file.set_len((round * 4 + 1) * PAGE).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| file.sync().unwrap());
            file.write_at(&[1; PAGE_SIZE], (round * 4 + 3) * PAGE).unwrap();
        });
    }
    file.close().unwrap();
    let bytes = std::fs::read(scratch.path("file")).unwrap();
    assert_eq!(bytes.iter().filter(|&&byte| byte == 1).count(), 100 * PAGE_SIZE);
}

#[test]
fn concurrent_appends_stay_whole() {
    let scratch = Scratch::new();
    let fs = Fs::new(small(4)).unwrap();
    let file = fs.create(scratch.path("file")).unwrap();
    std::thread::scope(|scope| {
        for byte in 1..=4 {
            let file = &file;
            scope.spawn(move || (0..50).for_each(|_| _ = file.append(&[byte; 5000]).unwrap()));
        }
    });
    file.close().unwrap();
    let bytes = std::fs::read(scratch.path("file")).unwrap();
    assert_eq!(bytes.len(), 4 * 50 * 5000);
    assert!(
        bytes.chunks(5000).all(|piece| piece[0] != 0 && piece.iter().all(|it| *it == piece[0]))
    );
}
