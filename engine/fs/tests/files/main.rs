//! The file layer through its public face, on the real disk.

mod cache;
mod descriptors;
mod directory;
mod fallback;
mod flushing;
mod growth;
mod logs;
mod machines;
mod many_logs;
mod mapping_faults;
mod misses;
mod model;
mod preallocation;
mod tier;
mod volume;

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tierkv_fs::io::sim::SimDisk;
use tierkv_fs::{File, Fs, FsOptions, IoMode, PAGE_SIZE};

const PAGE: u64 = PAGE_SIZE as u64;

struct Scratch(tempfile::TempDir);

impl Scratch {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}

fn small(pages: u64) -> FsOptions {
    // valgrind cannot see what io_uring writes, so `make memcheck` sets this.
    let io = std::env::var("TIERKV_TEST_IO").map_or(IoMode::Auto, |name| name.parse().unwrap());
    FsOptions::new().cache_pages(pages).max_cache_size(64 << 20).ring_size(64 << 10).io(io)
}

fn simulated(disk: &SimDisk, pages: u64) -> FsOptions {
    small(pages).background(false).disk(Arc::new(disk.clone()))
}

/// Runs the calling test again in a process of its own. There it runs `test`, and gives `None`.
fn in_child(test: impl FnOnce()) -> Option<Output> {
    const MARK: &str = "TIERKV_TEST_CHILD";
    if std::env::var_os(MARK).is_some() {
        set_limit(Resource::Core, 0);
        test();
        return None;
    }
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]);
    Some(child.env(MARK, "1").output().unwrap())
}

/// For a test that changes the limits of its process, or might end it.
fn alone(test: impl FnOnce()) {
    if let Some(Output { status, stdout, stderr }) = in_child(test) {
        let has_passed = String::from_utf8_lossy(&stdout).contains("1 passed");
        assert!(has_passed, "{status}\n{}", String::from_utf8_lossy(&stderr));
    }
}

fn set_limit(resource: Resource, value: u64) {
    setrlimit(resource, Rlimit { current: Some(value), ..getrlimit(resource) }).unwrap();
}

/// A size from `/proc/self/status`, in bytes.
fn status(field: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

fn pattern(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn store(fs: &Fs, path: &Path, bytes: &[u8]) {
    let file = fs.create(path).unwrap();
    file.append(bytes).unwrap();
    file.sync().unwrap();
}

fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.len().unwrap() as usize + 1];
    let read = file.read_at(&mut bytes, 0).unwrap();
    bytes.truncate(read);
    bytes
}

fn load(fs: &Fs, path: &Path) -> Vec<u8> {
    contents(&fs.open(path).unwrap())
}

fn touch(file: &File, pages: impl IntoIterator<Item = u64>) {
    for page in pages {
        file.read_at_with(&mut [0; 8], page * PAGE, tierkv_fs::Access::Random).unwrap();
    }
}

fn device_bytes_read(fs: &Fs) -> u64 {
    fs.stats().devices.iter().map(|device| device.read_bytes).sum()
}

fn copy_tree(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-r").args([from, to]).status().unwrap().success());
}
