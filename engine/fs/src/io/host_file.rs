//! An open file on the real disk.

use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::fs::{Advice, AtFlags, FallocateFlags, StatxFlags};

use super::mapping::HostMapping;
use super::{DiskFile, Mapping, Stat};
use crate::page::PAGE_SIZE;

/// With less free space, none is set aside: another file's write might need it.
const FREE_TO_PREALLOCATE: u64 = 2 << 30;

pub(super) struct HostFile {
    file: fs::File,
    sector_size: usize,
}

/// Unlocks when dropped. Closing alone would not, while a forked child still has the descriptor.
pub(super) struct HeldLock(HostFile);

impl Drop for HeldLock {
    fn drop(&mut self) {
        // If this fails, closing the file releases the lock.
        let _ = self.0.set_lock(libc::F_UNLCK);
    }
}

impl HostFile {
    pub fn new(file: fs::File) -> Self {
        Self { file, sector_size: PAGE_SIZE }
    }

    /// `None` unless page-aligned direct requests suit the file. Kernels before 6.1 do not say,
    /// and then the successful open is all there is to go by.
    pub fn direct(file: fs::File) -> Option<Self> {
        match rustix::fs::statx(&file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
            Ok(answer) if answer.stx_mask & StatxFlags::DIOALIGN.bits() != 0 => {
                [answer.stx_dio_offset_align, answer.stx_dio_mem_align]
                    .iter()
                    .all(|align| (1..=PAGE_SIZE as u32).contains(align))
                    .then_some(Self { file, sector_size: answer.stx_dio_offset_align as usize })
            }
            _ => Some(Self::new(file)),
        }
    }

    pub fn try_lock(&self) -> io::Result<bool> {
        match self.set_lock(libc::F_WRLCK) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                Ok(false)
            }
            result => result.map(|()| true),
        }
    }

    pub fn into_lock(self) -> HeldLock {
        HeldLock(self)
    }

    /// A lock of the open file conflicts with stock RocksDB's, even within one process.
    fn set_lock(&self, kind: libc::c_int) -> io::Result<()> {
        // SAFETY: `flock` is plain integers, and zeros mean "the whole file".
        let mut lock: libc::flock = unsafe { std::mem::zeroed() };
        lock.l_type = kind as libc::c_short;
        // SAFETY: the descriptor is open, and the call only reads `lock`.
        match unsafe { libc::fcntl(self.file.as_raw_fd(), libc::F_OFD_SETLK, &raw const lock) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Reserves space where the file system has no `fallocate`, by rewriting a byte of each page.
    fn allocate_by_writing(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len.max(self.file.metadata()?.len()))?;
        let mut byte = [0];
        (0..len).step_by(PAGE_SIZE).try_for_each(|offset| {
            self.file.read_exact_at(&mut byte, offset)?;
            self.file.write_all_at(&byte, offset)
        })
    }
}

pub(super) fn stat_of(metadata: &fs::Metadata) -> Stat {
    let nanos = |time: io::Result<SystemTime>| {
        let since = time.ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        since.map_or(0, |since| since.as_nanos() as u64)
    };
    let changed = metadata.ctime().wrapping_mul(1_000_000_000).wrapping_add(metadata.ctime_nsec());
    Stat {
        device: metadata.dev(),
        inode: metadata.ino(),
        is_dir: metadata.is_dir(),
        len: metadata.len(),
        links: metadata.nlink(),
        born: nanos(metadata.created()),
        modified: nanos(metadata.modified()),
        changed: changed as u64,
    }
}

impl DiskFile for HostFile {
    fn read_at(&self, buffers: &mut [IoSliceMut<'_>], offset: u64) -> io::Result<usize> {
        Ok(rustix::io::preadv(&self.file, buffers, offset)?)
    }

    fn write_at(&self, buffers: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        Ok(rustix::io::pwritev(&self.file, buffers, offset)?)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        match rustix::fs::fallocate(&self.file, FallocateFlags::empty(), 0, len) {
            Err(rustix::io::Errno::OPNOTSUPP) => self.allocate_by_writing(len),
            result => Ok(result?),
        }
    }

    fn preallocate(&self, bytes: Range<u64>) {
        let free =
            rustix::fs::fstatvfs(&self.file).map(|it| it.f_bavail.saturating_mul(it.f_frsize));
        if free.is_ok_and(|free| free >= FREE_TO_PREALLOCATE) {
            let (flags, len) = (FallocateFlags::KEEP_SIZE, bytes.end - bytes.start);
            // The write that follows meets any failure that matters.
            let _ = rustix::fs::fallocate(&self.file, flags, bytes.start, len);
        }
    }

    fn stat(&self) -> io::Result<Stat> {
        self.file.metadata().map(|metadata| stat_of(&metadata))
    }

    fn map(&self, len: usize, assume_persistent: bool) -> io::Result<Box<dyn Mapping>> {
        Ok(Box::new(HostMapping::new(self.file.as_fd(), len, assume_persistent)?))
    }

    fn sector_size(&self) -> usize {
        self.sector_size
    }

    fn generation(&self) -> u64 {
        let mut generation: libc::c_long = 0;
        // SAFETY: the descriptor is open, and the call writes at most a `long`. If the file system
        // does not know the request, it writes nothing.
        unsafe { libc::ioctl(self.file.as_raw_fd(), libc::FS_IOC_GETVERSION, &raw mut generation) };
        generation as u64
    }

    fn may_change_inode(&self) -> bool {
        const OVERLAYFS: rustix::fs::FsWord = 0x794c_7630;
        rustix::fs::fstatfs(&self.file).is_ok_and(|it| it.f_type == OVERLAYFS)
    }

    fn drop_kernel_cache(&self) {
        // Advice: the kernel is free to refuse it.
        let _ = rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed);
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.file.as_fd())
    }
}
