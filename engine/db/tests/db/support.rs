//! What the scenarios share.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant, UNIX_EPOCH};
use std::{fs, thread};

use tempfile::TempDir;
use tierkv::{Bytes, Db, ErrorKind, KeyRange, Options, Reader};

pub type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

pub fn options() -> Options {
    Options::new().memory(64 << 20)
}

pub fn scratch() -> TempDir {
    tempfile::tempdir().unwrap()
}

/// The directory is second, so that it is removed after the database has closed.
pub struct Fresh(pub Db, pub TempDir);

pub fn fresh(options: Options) -> Fresh {
    let dir = scratch();
    Fresh(Db::open(dir.path(), options).unwrap(), dir)
}

/// Options with `count` new devices beneath `root`.
pub fn on_devices(root: &Path, name: &str, count: usize) -> (Options, Vec<PathBuf>) {
    let devices: Vec<_> = (0..count).map(|index| root.join(format!("{name}{index}"))).collect();
    devices.iter().for_each(|device| fs::create_dir(device).unwrap());
    (devices.iter().fold(options().stripe_size(16 << 10), Options::device), devices)
}

pub fn kind<T: std::fmt::Debug>(result: tierkv::Result<T>) -> ErrorKind {
    result.unwrap_err().kind()
}

/// How often upkeep has done this work.
pub fn runs(db: &Db, action: &str, reason: &str) -> u64 {
    let work = db.stats().upkeep.work;
    work.iter().find(|it| (it.action, it.reason) == (action, reason)).unwrap().runs
}

pub fn contents(reader: &Reader) -> Contents {
    let entries = reader.scan(KeyRange::all()).map(Result::unwrap);
    entries.map(|entry| (entry.key.to_vec(), entry.value.to_vec())).collect()
}

pub fn stock_contents(db: &rocksdb::DB, column: &str) -> Contents {
    let entries = db.iterator_cf(db.cf_handle(column).unwrap(), rocksdb::IteratorMode::Start);
    entries.map(Result::unwrap).map(|(key, value)| (key.into(), value.into())).collect()
}

pub fn open_stock(dir: &Path) -> rocksdb::DB {
    let options = rocksdb::Options::default();
    rocksdb::DB::open_cf(&options, dir, rocksdb::DB::list_cf(&options, dir).unwrap()).unwrap()
}

/// Every file beneath `dir`, with its bytes.
pub fn files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(files(&path));
        } else {
            found.insert(path.clone(), fs::read(path).unwrap());
        }
    }
    found
}

pub fn files_ending(dir: &Path, suffix: &str) -> Vec<PathBuf> {
    files(dir).into_keys().filter(|path| path.to_string_lossy().ends_with(suffix)).collect()
}

/// The names in `dir` that end so. Unlike `files_ending`, it suits a database that is at work.
pub fn count_ending(dir: &Path, suffix: &str) -> usize {
    let names = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().ends_with(suffix)).count()
}

/// The size of what is in `dir`, but for the ring, whose size is fixed.
pub fn disk_use(dir: &Path) -> u64 {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    let counted = entries.filter(|entry| entry.file_name() != "TIERKV.ring");
    counted.filter_map(|entry| entry.metadata().ok()).map(|it| it.len()).sum()
}

/// The lines of the newest OPTIONS file.
pub fn saved_options(dir: &Path) -> BTreeSet<String> {
    let is_options = |path: &Path| path.to_string_lossy().contains("OPTIONS-");
    let (_, text) = files(dir).into_iter().rfind(|(path, _)| is_options(path)).unwrap();
    str::from_utf8(&text).unwrap().lines().map(|line| line.trim().to_owned()).collect()
}

pub fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

pub fn key(number: u64) -> String {
    format!("key{number:08}")
}

/// Bytes that depend on `seed` and do not compress.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn number(value: Option<Bytes>) -> u64 {
    value.map_or(0, |bytes| str::from_utf8(&bytes).unwrap().parse().unwrap())
}

/// A clock that moves only when told to.
#[derive(Clone, Default)]
pub struct FakeClock(Arc<AtomicU64>);

impl FakeClock {
    pub fn install(&self, options: Options) -> Options {
        let clock = self.clone();
        options.clock(move || UNIX_EPOCH + Duration::from_secs(clock.seconds()))
    }

    pub fn seconds(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub fn advance(&self, seconds: u64) {
        self.0.fetch_add(seconds, SeqCst);
    }

    pub fn set(&self, seconds: u64) {
        self.0.store(seconds, SeqCst);
    }
}

/// Waits for what a background thread is bound to bring about.
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

pub fn block_on<T>(future: impl Future<Output = T> + Send) -> T {
    struct Unpark(thread::Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = std::pin::pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(value) => return value,
            Poll::Pending => thread::park(),
        }
    }
}
