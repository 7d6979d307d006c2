//! Whole transfers on top of calls that may be short or interrupted.

use std::ffi::OsString;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::{Disk, DiskFile, Op, Open, Request, Stat};
use crate::error::{Context, Error, ErrorKind, Result, optional};
use crate::names;
use crate::page::PAGE_SIZE;

/// Attempts in a row that may move nothing before a transfer is given up.
const FRUITLESS_ATTEMPTS: usize = 100;

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock)
}

/// Repeats `call` while it is interrupted.
pub(super) fn patiently<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..FRUITLESS_ATTEMPTS {
        match call() {
            Err(error) if is_transient(&error) => {}
            result => return result,
        }
    }
    call()
}

/// Repeats `step` until it has the descriptors that it needs. For a change that is half made.
pub(crate) fn outlast_shortage<T>(mut step: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match step() {
            Err(error) if error.is_shortage() => std::thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
}

/// Runs a batch whose buffers are single pages until each request is whole or has failed.
/// A read past the end of its file is filled with zeros.
pub(crate) fn complete(disk: &dyn Disk, batch: &mut [Request<'_>]) {
    let mut pending: Vec<_> = batch.iter_mut().collect();
    let mut fruitless = 0;
    while !pending.is_empty() {
        disk.submit(&mut pending);
        let before = pages_left(&pending);
        pending.retain_mut(|request| advance(request));
        fruitless = if pages_left(&pending) < before { 0 } else { fruitless + 1 };
        if fruitless == FRUITLESS_ATTEMPTS {
            for request in pending.drain(..) {
                request.result = Err(io::Error::other("the device makes no progress"));
            }
        }
    }
}

fn pages_left(requests: &[&mut Request<'_>]) -> usize {
    let pages = |request: &&mut Request<'_>| match &request.op {
        Op::Read(pages) => pages.len(),
        Op::Write(pages) => pages.len(),
        Op::Sync => 1,
    };
    requests.iter().map(pages).sum()
}

/// Drops what a request has moved, and says whether it must run again.
fn advance(request: &mut Request<'_>) -> bool {
    let moved = match &request.result {
        Ok(moved) => *moved,
        Err(error) => return is_transient(error),
    };
    // Direct I/O can resume only at an aligned offset, so a partly moved page is moved again.
    let whole = moved / PAGE_SIZE;
    let reached = request.offset + moved as u64;
    request.offset += (whole * PAGE_SIZE) as u64;
    match &mut request.op {
        Op::Sync => false,
        Op::Write(pages) => {
            pages.drain(..whole);
            !pages.is_empty()
        }
        Op::Read(pages) if whole == pages.len() => false,
        Op::Read(pages) => {
            pages.drain(..whole);
            match patiently(|| request.file.stat()) {
                Ok(stat) if reached < stat.len => return true,
                Ok(_) => {
                    pages[0][moved % PAGE_SIZE..].fill(0);
                    pages[1..].iter_mut().for_each(|page| page.fill(0));
                }
                Err(error) => request.result = Err(error),
            }
            false
        }
    }
}

/// An open file and the path that its errors name.
#[derive(Clone)]
pub(crate) struct Handle {
    pub file: Arc<dyn DiskFile>,
    pub path: PathBuf,
}

impl Handle {
    pub fn open(disk: &dyn Disk, path: &Path, how: Open) -> Result<Self> {
        let file = patiently(|| disk.open(path, how)).context(path, "open")?;
        Ok(Self { file, path: path.to_owned() })
    }

    /// Fills `buffer`, or as much of it as the file has.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            let at = offset + done as u64;
            match patiently(|| self.file.read_at(&mut [IoSliceMut::new(&mut buffer[done..])], at)) {
                Ok(0) => break,
                Ok(moved) => done += moved,
                Err(cause) => return Err(self.failure("read", at, &cause)),
            }
        }
        Ok(done)
    }

    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<()> {
        let mut done = 0;
        while done < data.len() {
            let at = offset + done as u64;
            match patiently(|| self.file.write_at(&[IoSlice::new(&data[done..])], at)) {
                Ok(0) => return Err(self.failure("write", at, &io::ErrorKind::WriteZero.into())),
                Ok(moved) => done += moved,
                Err(cause) => return Err(self.failure("write", at, &cause)),
            }
        }
        Ok(())
    }

    /// Durably replaces a file that is one sector long, all or nothing.
    pub fn write_sector(&self, sector: &[u8]) -> Result<()> {
        for _ in 0..FRUITLESS_ATTEMPTS {
            match patiently(|| self.file.write_at(&[IoSlice::new(sector)], 0)) {
                Ok(moved) if moved < sector.len() => {}
                Ok(_) => return self.sync(),
                Err(cause) => return Err(self.failure("write", 0, &cause)),
            }
        }
        Err(self.failure("write", 0, &io::ErrorKind::WriteZero.into()))
    }

    pub fn sync(&self) -> Result<()> {
        patiently(|| self.file.sync()).context(&self.path, "sync")
    }

    pub fn set_len(&self, len: u64) -> Result<()> {
        patiently(|| self.file.set_len(len)).context(&self.path, "set the length")
    }

    pub fn allocate(&self, len: u64) -> Result<()> {
        patiently(|| self.file.allocate(len)).context(&self.path, "reserve space")
    }

    pub fn stat(&self) -> Result<Stat> {
        patiently(|| self.file.stat()).context(&self.path, "inspect")
    }

    /// Fails if the file has lost its descriptor and cannot get another just now.
    pub fn check_for_descriptor(&self) -> Result<()> {
        patiently(|| self.file.reopen()).context(&self.path, "open")
    }

    pub fn failure(&self, action: &str, offset: u64, cause: &io::Error) -> Error {
        Error::io(&self.path, format_args!("{action} at offset {offset}"), cause)
    }
}

/// A handle that can be replaced, once and while in use, by one that may also write.
pub(crate) struct Upgradable(Handle, OnceLock<Box<Handle>>);

impl Upgradable {
    pub fn upgrade(&self, writable: &Handle) {
        self.1.get_or_init(|| Box::new(writable.clone()));
    }
}

impl From<Handle> for Upgradable {
    fn from(handle: Handle) -> Self {
        Self(handle, OnceLock::new())
    }
}

impl Deref for Upgradable {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        self.1.get().map_or(&self.0, |writable| writable)
    }
}

pub(crate) fn sync_dir(disk: &dyn Disk, dir: &Path) -> Result<()> {
    patiently(|| disk.sync_dir(dir)).context(dir, "sync")
}

/// Creates a directory, and any that are missing above it, durably.
pub(crate) fn ensure_dir(disk: &dyn Disk, dir: &Path) -> Result<()> {
    let parent = names::parent(dir);
    match optional(disk.stat(dir).context(dir, "inspect"))? {
        Some(stat) if stat.is_dir => {
            // Its creator may not have synced it, but its parent need not be ours to open.
            return match patiently(|| disk.sync_dir(parent)) {
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
                result => result.context(parent, "sync"),
            };
        }
        Some(_) => return Err(Error::at(ErrorKind::InvalidInput, dir, "not a directory")),
        None if parent != dir && disk.stat(parent).is_err() => ensure_dir(disk, parent)?,
        None => {}
    }
    disk.create_dir(dir).context(dir, "create")?;
    sync_dir(disk, parent)
}

/// Sorted, so that what is done for each name happens in the same order every time.
pub(crate) fn list_sorted(disk: &dyn Disk, dir: &Path) -> Result<Vec<OsString>> {
    let mut names = patiently(|| disk.list(dir)).context(dir, "list")?;
    names.sort();
    Ok(names)
}

/// The whole of a file that may not be longer than `limit`, or `None` if it does not exist.
pub(crate) fn read_small(disk: &dyn Disk, path: &Path, limit: u64) -> Result<Option<Vec<u8>>> {
    let Some(handle) = optional(Handle::open(disk, path, Open::READ))? else { return Ok(None) };
    let len = handle.stat()?.len;
    if len > limit {
        return Err(Error::at(ErrorKind::Damaged, path, format!("{len} bytes is far too long")));
    }
    let mut bytes = vec![0; len as usize];
    let read = handle.read_at(&mut bytes, 0)?;
    bytes.truncate(read);
    Ok(Some(bytes))
}

/// Makes `dir/name` hold `bytes`, durably. After a crash it holds them or what it held before.
pub(crate) fn replace_atomically(
    disk: &dyn Disk,
    dir: &Path,
    name: &str,
    bytes: &[u8],
) -> Result<()> {
    let draft = dir.join(format!("{name}.new"));
    // A leftover draft may be a second name of the real file, so it is never written through.
    optional(disk.remove(&draft).context(&draft, "remove"))?;
    let handle = Handle::open(disk, &draft, Open::CREATE)?;
    handle.write_at(bytes, 0)?;
    handle.sync()?;
    disk.rename(&draft, &dir.join(name)).context(&draft, "rename")?;
    sync_dir(disk, dir)
}
