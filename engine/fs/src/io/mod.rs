//! The one door to the disk. Nothing above this module makes a file-system call of its own.
//!
//! [`Disk`] and [`DiskFile`] are as raw as the kernel: transfers may be short or interrupted.
//! The `transfer` module turns them into whole transfers.

mod bus_error;
mod fd_pool;
mod host;
mod host_file;
mod mapping;
mod queue;
mod region;
#[cfg(feature = "testing")]
pub mod sim;
mod transfer;
mod uring;
mod uring_queue;

use std::ffi::OsString;
use std::fmt::Debug;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::ptr::NonNull;
use std::sync::Arc;

pub(crate) use fd_pool::{FdPool, PooledDisk};
pub(crate) use host::HostDisk;
pub use queue::{Buffer, EndedRead, QUEUE_DEPTH, QueuedRead, ReadQueue};
pub(crate) use region::{Losses, Region};
pub(crate) use transfer::{
    Handle, Upgradable, complete, ensure_dir, list_sorted, outlast_shortage, read_small,
    replace_atomically, sync_dir,
};

use crate::stats::IoStats;

/// A machine's file systems. Every method may be called from any thread.
pub trait Disk: Debug + Send + Sync {
    /// Opens a regular file.
    fn open(&self, path: &Path, how: Open) -> io::Result<Arc<dyn DiskFile>>;
    /// Describes a file or directory, following symbolic links.
    fn stat(&self, path: &Path) -> io::Result<Stat>;
    /// The names in a directory, in any order, without `.` and `..`.
    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>>;
    /// Creates one directory.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    /// Removes an empty directory.
    fn remove_dir(&self, path: &Path) -> io::Result<()>;
    /// Removes a file's name. Open handles keep working.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Renames a file or directory, replacing a file at `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Gives a file a second name.
    fn link(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Makes the directory's entries durable.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Until the result is dropped, `sync_dir` needs no new descriptor for this directory.
    fn hold_dir(&self, _dir: &Path) -> io::Result<Box<dyn Send + Sync>> {
        Ok(Box::new(()))
    }
    /// Bytes that can still be written on the file system that holds `path`.
    fn free_space(&self, path: &Path) -> io::Result<u64>;
    /// The absolute form of an existing path, with links resolved.
    fn canonical(&self, path: &Path) -> io::Result<PathBuf>;
    /// Locks the file, creating it if need be, until the result is dropped.
    /// Fails with `WouldBlock` if anybody holds the lock, this process included.
    fn lock(&self, path: &Path) -> io::Result<Box<dyn Send + Sync>>;
    /// Puts every request in flight and returns when each has its result. They run in any order.
    fn submit(&self, batch: &mut [&mut Request<'_>]);
    /// One read that this thread waits for. Unlike a batch of one, it allocates nothing.
    fn read(&self, file: &dyn DiskFile, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// A queue for this thread, unless it can only make calls that wait.
    fn read_queue(&self) -> Option<Box<dyn ReadQueue + '_>>;
    /// Unpredictable bits, for identities.
    fn random(&self) -> u64;
    /// The back end's name and counters.
    fn stats(&self) -> IoStats;
    /// The NUMA node nearest to the device that holds `path`, if known.
    fn numa_node(&self, _path: &Path) -> Option<usize> {
        None
    }
}

/// An open file.
pub trait DiskFile: Send + Sync + std::any::Any {
    /// Like `preadv`.
    fn read_at(&self, buffers: &mut [IoSliceMut<'_>], offset: u64) -> io::Result<usize>;
    /// Like `pwritev`.
    fn write_at(&self, buffers: &[IoSlice<'_>], offset: u64) -> io::Result<usize>;
    /// Like `fdatasync`: makes the data and the length durable, but not the name.
    fn sync(&self) -> io::Result<()>;
    /// Like `ftruncate`.
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// Reserves space for the first `len` bytes and extends the file to them, so that a store to a
    /// mapping cannot fail.
    fn allocate(&self, len: u64) -> io::Result<()>;
    /// Sets space aside for `bytes` without changing the length, unless the disk is nearly full.
    /// It is only a hint. Setting the length to no more than it is gives back what lies beyond.
    fn preallocate(&self, _bytes: Range<u64>) {}
    /// Like `fstat`.
    fn stat(&self) -> io::Result<Stat>;
    /// Maps the first `len` bytes, shared. `assume_persistent` treats them as persistent memory
    /// even where `MAP_SYNC` is refused.
    fn map(&self, len: usize, assume_persistent: bool) -> io::Result<Box<dyn Mapping>>;
    /// What the offset and length of a direct read must be multiples of. At most a page.
    fn sector_size(&self) -> usize {
        crate::page::PAGE_SIZE
    }
    /// Gets a descriptor again, if the file has given its own up.
    fn reopen(&self) -> io::Result<()> {
        Ok(())
    }
    /// Differs between two files that have had the same inode, or is 0 if unknown.
    fn generation(&self) -> u64 {
        0
    }
    /// Whether a link or a rename may copy the file to another inode, as on overlayfs.
    fn may_change_inode(&self) -> bool {
        false
    }
    /// Tells the kernel that its clean copies of this file will not be needed.
    fn drop_kernel_cache(&self) {}
    /// The host's descriptor, for io_uring.
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// A shared mapping of a file. Stores survive the process; `persist` makes them survive the power.
///
/// # Safety
/// `base` must be page-aligned, never change, and be valid for reads and writes of the mapped
/// length until the mapping is dropped.
pub unsafe trait Mapping: Send + Sync {
    /// The first byte.
    fn base(&self) -> NonNull<u8>;
    /// How `persist` works.
    fn persistence(&self) -> Persistence;
    /// Makes earlier stores to `range`, by any thread, durable.
    fn persist(&self, range: Range<usize>) -> io::Result<()>;
    /// Whether the kernel has failed to supply a page of `range`. Such a page reads as zeros, and
    /// stores to it miss the file. Ask after the access.
    fn has_lost(&self, _range: Range<usize>) -> bool {
        false
    }
    /// Hints that `range` is about to be written and persisted in small pieces.
    fn prepare_for_small_writes(&self, _range: Range<usize>) {}
}

/// How stores to a mapping become durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Persistence {
    /// Persistent memory: write the cache lines back with this instruction, then fence.
    CacheLine {
        /// The instruction's name.
        instruction: &'static str,
        /// `MAP_SYNC` was refused, and the user vouches for the memory.
        assumed: bool,
    },
    /// An ordinary file: `msync`.
    Msync,
}

/// How to open a file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Open {
    /// Allow writing.
    pub write: bool,
    /// Create the file, private to its owner, if it does not exist.
    pub create: bool,
    /// Bypass the kernel's cache if possible. Offsets, lengths and addresses are then all
    /// multiples of the page size.
    pub direct: bool,
}

impl Open {
    /// An existing file, to read.
    pub const READ: Self = Self { write: false, create: false, direct: false };
    /// An existing file, to read and write.
    pub const WRITE: Self = Self { write: true, ..Self::READ };
    /// A file that need not exist yet.
    pub const CREATE: Self = Self { create: true, ..Self::WRITE };

    /// The same, bypassing the kernel's cache.
    pub const fn direct(self) -> Self {
        Self { direct: true, ..self }
    }
}

/// What the file system says about a file. Times are nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stat {
    /// The file system. It may differ after a reboot.
    pub device: u64,
    /// The inode, which may be reused once the file is gone and closed.
    pub inode: u64,
    /// Whether this is a directory.
    pub is_dir: bool,
    /// The length in bytes.
    pub len: u64,
    /// How many names it has.
    pub links: u64,
    /// When it was created, or 0 if unknown.
    pub born: u64,
    /// When its contents last changed.
    pub modified: u64,
    /// When its contents, names or attributes last changed. Unlike `modified`, it cannot be set.
    pub changed: u64,
}

impl Stat {
    /// The file system and the inode, which tell a file from all others that exist.
    pub(crate) fn key(&self) -> (u64, u64) {
        (self.device, self.inode)
    }
}

/// One request of a batch.
pub struct Request<'a> {
    /// The file.
    pub file: &'a dyn DiskFile,
    /// Where the transfer starts.
    pub offset: u64,
    /// What to do.
    pub op: Op<'a>,
    /// Bytes moved, set by [`Disk::submit`].
    pub result: io::Result<usize>,
}

/// What a request does.
pub enum Op<'a> {
    /// [`DiskFile::read_at`].
    Read(Vec<IoSliceMut<'a>>),
    /// [`DiskFile::write_at`].
    Write(Vec<IoSlice<'a>>),
    /// [`DiskFile::sync`].
    Sync,
}

impl<'a> Request<'a> {
    /// A request that has not run yet.
    pub fn new(file: &'a dyn DiskFile, offset: u64, op: Op<'a>) -> Self {
        Self { file, offset, op, result: Ok(0) }
    }

    /// Runs the request on this thread, with one call.
    pub fn run(&mut self) {
        self.result = match &mut self.op {
            Op::Read(buffers) => self.file.read_at(buffers, self.offset),
            Op::Write(buffers) => self.file.write_at(buffers, self.offset),
            Op::Sync => self.file.sync().map(|()| 0),
        };
    }
}
