//! The real disk.

use std::ffi::OsString;
use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::host_file::{HostFile, stat_of};
use super::uring_queue::UringQueue;
use super::{Disk, DiskFile, FdPool, Open, ReadQueue, Request, Stat, uring};
use crate::choices::IoMode;
use crate::counter::SpreadCounter;
use crate::error::{Error, ErrorKind, Result, is_shortage};
use crate::stats::IoStats;

/// Requests in flight can keep a killed process's lock for a moment, so a refusal is tried again.
const LOCK_ATTEMPTS: u32 = 25;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

/// With its file system and inode.
type HeldDir = ((u64, u64), Weak<fs::File>);

#[derive(Debug)]
pub(crate) struct HostDisk {
    mode: IoMode,
    use_uring: bool,
    uring_refusal: OnceLock<String>,
    direct_refusal: OnceLock<String>,
    held_dirs: Mutex<Vec<HeldDir>>,
    batches: SpreadCounter,
    requests: SpreadCounter,
}

impl HostDisk {
    pub fn new(mode: IoMode) -> Result<Self> {
        let probe = || FdPool::of_process().retrying(uring::probe);
        // A lack of descriptors passes, and each thread asks for its own ring later.
        let refusal = (mode != IoMode::Sync).then(probe).and_then(Result::err);
        let refusal = refusal.filter(|cause| !is_shortage(cause));
        let disk = Self {
            mode,
            use_uring: mode != IoMode::Sync && refusal.is_none(),
            uring_refusal: OnceLock::new(),
            direct_refusal: OnceLock::new(),
            held_dirs: Mutex::default(),
            batches: SpreadCounter::default(),
            requests: SpreadCounter::default(),
        };
        match refusal {
            Some(cause) if mode == IoMode::Uring => {
                let message = format!("io_uring was asked for, but the kernel refuses it: {cause}");
                return Err(Error::new(ErrorKind::Unsupported, message));
            }
            Some(cause) => disk.note_uring_refusal(&cause),
            None => {}
        }
        Ok(disk)
    }

    fn note_uring_refusal(&self, cause: &io::Error) {
        fall_back(&self.uring_refusal, || {
            format!("io_uring is refused ({cause}); using preadv and pwritev")
        });
    }

    fn open_direct(&self, path: &Path, options: &fs::OpenOptions) -> io::Result<HostFile> {
        match options.clone().custom_flags(libc::O_DIRECT).open(path).map(HostFile::direct) {
            Ok(Some(file)) => return Ok(file),
            Ok(None) => {}
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
            Err(error) => return Err(error),
        }
        if self.mode == IoMode::Uring {
            let problem = "the file system refuses O_DIRECT, which the `uring` back end insists on";
            return Err(io::Error::new(io::ErrorKind::Unsupported, problem));
        }
        fall_back(&self.direct_refusal, || {
            format!("O_DIRECT is refused for {path:?}; going through the kernel's cache")
        });
        options.open(path).map(HostFile::new)
    }
}

fn fall_back(once: &OnceLock<String>, describe: impl FnOnce() -> String) {
    once.get_or_init(|| {
        let message = describe();
        tracing::warn!("{message}");
        message
    });
}

fn open_options(how: Open) -> fs::OpenOptions {
    let mut options = fs::OpenOptions::new();
    options.read(true).write(how.write).create(how.create).mode(0o600);
    options
}

impl Disk for HostDisk {
    fn open(&self, path: &Path, how: Open) -> io::Result<Arc<dyn DiskFile>> {
        let options = open_options(how);
        Ok(Arc::new(match how.direct {
            true => self.open_direct(path, &options)?,
            false => HostFile::new(options.open(path)?),
        }))
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        fs::metadata(path).map(|metadata| stat_of(&metadata))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::DirBuilder::new().mode(0o700).create(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let stat = self.stat(dir)?;
        let held_dirs = self.held_dirs.lock();
        let mut matches = held_dirs.iter().filter(|it| it.0 == stat.key());
        let held = matches.find_map(|it| it.1.upgrade());
        drop(held_dirs);
        held.map_or_else(|| fs::File::open(dir)?.sync_all(), |held| held.sync_all())
    }

    fn hold_dir(&self, dir: &Path) -> io::Result<Box<dyn Send + Sync>> {
        let held = Arc::new(fs::File::open(dir)?);
        let stat = stat_of(&held.metadata()?);
        let mut held_dirs = self.held_dirs.lock();
        held_dirs.retain(|it| it.1.strong_count() > 0);
        held_dirs.push((stat.key(), Arc::downgrade(&held)));
        Ok(Box::new(held))
    }

    fn free_space(&self, path: &Path) -> io::Result<u64> {
        let space = rustix::fs::statvfs(path)?;
        Ok(space.f_bavail.saturating_mul(space.f_frsize))
    }

    fn canonical(&self, path: &Path) -> io::Result<PathBuf> {
        fs::canonicalize(path)
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn Send + Sync>> {
        let file = HostFile::new(open_options(Open::CREATE).open(path)?);
        for _ in 0..LOCK_ATTEMPTS {
            if file.try_lock()? {
                return Ok(Box::new(file.into_lock()));
            }
            std::thread::sleep(LOCK_PAUSE);
        }
        Err(io::ErrorKind::WouldBlock.into())
    }

    fn submit(&self, batch: &mut [&mut Request<'_>]) {
        self.batches.add(1);
        self.requests.add(batch.len() as u64);
        // For one request, a plain call is cheaper than a trip through the ring.
        if self.use_uring && batch.len() > 1 {
            // One thread may be refused a ring, for want of descriptors or lockable memory.
            match uring::submit(batch) {
                Ok(()) => return,
                Err(cause) if is_shortage(&cause) => {}
                Err(cause) => self.note_uring_refusal(&cause),
            }
        }
        batch.iter_mut().for_each(|request| request.run());
    }

    fn read(&self, file: &dyn DiskFile, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.batches.add(1);
        self.requests.add(1);
        file.read_at(&mut [io::IoSliceMut::new(buffer)], offset)
    }

    fn read_queue(&self) -> Option<Box<dyn ReadQueue + '_>> {
        match self.use_uring.then(|| UringQueue::new(&self.batches, &self.requests))? {
            Ok(queue) => return Some(Box::new(queue)),
            Err(cause) if is_shortage(&cause) => {}
            Err(cause) => self.note_uring_refusal(&cause),
        }
        None
    }

    fn random(&self) -> u64 {
        // The standard library keys each hasher differently, from the kernel's randomness.
        RandomState::new().hash_one(std::time::SystemTime::now())
    }

    fn stats(&self) -> IoStats {
        let refusals = [&self.uring_refusal, &self.direct_refusal];
        IoStats {
            backend: if self.use_uring { "uring" } else { "sync" },
            direct: self.direct_refusal.get().is_none(),
            fallbacks: refusals.into_iter().filter_map(|each| each.get().cloned()).collect(),
            batches: self.batches.get(),
            requests: self.requests.get(),
            ..IoStats::default()
        }
    }

    fn numa_node(&self, path: &Path) -> Option<usize> {
        let device = self.stat(path).ok()?.device;
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let block = fs::canonicalize(format!("/sys/dev/block/{major}:{minor}")).ok()?;
        // A partition or a namespace inherits the node of the controller above it.
        block
            .ancestors()
            .find_map(|dir| fs::read_to_string(dir.join("numa_node")).ok()?.trim().parse().ok())
    }
}
