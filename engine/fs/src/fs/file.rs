//! Open files.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::Fs;
use super::nodes::{NodeRef, is_deleted};
use crate::cache::{Access, Cache, Misses};
use crate::error::{Error, ErrorKind, Result};
use crate::io::Handle;
use crate::log::{Log, Ring};
use crate::page::pages_of;

/// An asynchronous read fetches this often before it concludes that the cache cannot hold its
/// pages for long enough, and waits for them like any other.
const ASYNC_ATTEMPTS: usize = 8;

/// An open file. It may be shared between threads, and outlives the removal of its name.
///
/// Closing the last writable handle hands everything to the device; only [`sync`](Self::sync)
/// makes it durable. Once a write-back or a sync has failed, every later write and sync does.
pub struct File {
    // Before `fs`, whose last clone expects every node to be idle.
    body: Body,
    writable: bool,
    fs: Fs,
}

pub(super) enum Body {
    Cached(NodeRef),
    Log { ring: Arc<Ring>, log: Arc<Log>, drains_on_sync: bool, _opening: Arc<()> },
    Ordinary(Ordinary),
}

pub(super) struct Ordinary {
    handle: Handle,
    appending: Mutex<()>,
    failed_sync: OnceLock<Error>,
}

impl Ordinary {
    pub fn new(handle: Handle) -> Self {
        Self { handle, appending: Mutex::new(()), failed_sync: OnceLock::new() }
    }

    fn healthy(&self) -> Result<&Handle> {
        self.failed_sync.get().map_or(Ok(&self.handle), |error| Err(error.clone()))
    }

    fn sync(&self) -> Result<()> {
        self.healthy()?.sync().map_err(|error| match error.is_shortage() {
            true => error,
            false => self.failed_sync.get_or_init(|| error).clone(),
        })
    }
}

/// One read of [`File::read_batch`].
#[derive(Debug)]
pub struct ReadRequest<'a> {
    buffer: &'a mut [u8],
    offset: u64,
    read: usize,
}

impl<'a> ReadRequest<'a> {
    /// A request to fill `buffer` from `offset`.
    pub fn new(buffer: &'a mut [u8], offset: u64) -> Self {
        Self { buffer, offset, read: 0 }
    }

    /// What was read: less than the buffer only at the end of the file.
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.read]
    }
}

impl File {
    pub(super) fn new(fs: &Fs, body: Body, writable: bool) -> Self {
        Self { body, writable, fs: fs.clone() }
    }

    #[inline]
    fn cache(&self) -> &Cache {
        self.fs.shared().cache()
    }

    fn path(&self) -> &std::path::Path {
        match &self.body {
            Body::Cached(node) => node.file.store.path(),
            Body::Log { log, .. } => &log.handle.path,
            Body::Ordinary(file) => &file.handle.path,
        }
    }

    fn body_to_write(&self) -> Result<&Body> {
        match self.writable {
            true => Ok(&self.body),
            false => {
                Err(Error::at(ErrorKind::InvalidInput, self.path(), "it is open only for reading"))
            }
        }
    }

    /// The length, with every write that has returned.
    #[allow(clippy::len_without_is_empty, reason = "as `std::fs::Metadata`")]
    pub fn len(&self) -> Result<u64> {
        match &self.body {
            Body::Cached(node) => Ok(node.file.len()),
            Body::Log { log, .. } => Ok(log.len()),
            Body::Ordinary(file) => Ok(file.handle.stat()?.len),
        }
    }

    /// Fills `buffer` from `offset` and says how much it read: less only at the end of the file.
    /// Each page is read whole, before or after any write to it.
    #[inline]
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.read_at_with(buffer, offset, Access::Normal)
    }

    /// The same, telling the cache what to expect.
    #[inline]
    pub fn read_at_with(&self, buffer: &mut [u8], offset: u64, access: Access) -> Result<usize> {
        match &self.body {
            Body::Cached(node) => self.cache().read(&node.file, buffer, offset, access),
            Body::Log { ring, log, .. } => ring.read(log, buffer, offset),
            Body::Ordinary(file) => file.handle.read_at(buffer, offset),
        }
    }

    /// Like [`read_at`](Self::read_at), but a miss waits on a shared thread instead of this one.
    /// Dropping the future is safe: the device reads into the cache, never into `buffer`.
    ///
    /// If the pages are evicted again and again before they are read, the last resort is an
    /// ordinary read, which blocks this thread.
    pub async fn read_at_async(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        for _ in 0..ASYNC_ATTEMPTS {
            match self.fs.without_waiting(|| self.read_at_with(buffer, offset, Access::Random)) {
                (Err(_), misses) if !misses.is_empty() => self.fs.fetch_async(misses).await?,
                (outcome, _) => return outcome,
            }
        }
        self.read_at_with(buffer, offset, Access::Random)
    }

    /// Serves every request, with all their misses in flight at once.
    pub fn read_batch(&self, requests: &mut [ReadRequest<'_>]) -> Result<()> {
        self.prefetch(requests.iter().map(|it| (it.offset, it.buffer.len() as u64)))?;
        requests.iter_mut().try_for_each(|request| {
            request.read = self.read_at_with(request.buffer, request.offset, Access::Random)?;
            Ok(())
        })
    }

    /// Loads ranges, each an offset and a length, in one batch. Inside
    /// [`without_waiting`](Fs::without_waiting) it only notes them, and succeeds.
    pub fn prefetch(&self, ranges: impl IntoIterator<Item = (u64, u64)>) -> Result<()> {
        let Body::Cached(node) = &self.body else { return Ok(()) };
        let mut misses = Misses::default();
        for (offset, len) in ranges {
            misses.add(self.cache(), &node.file, offset, len);
        }
        self.cache().fetch_or_note(misses)
    }

    /// Drops the clean cached pages of a range, in both tiers, so that they are read again.
    pub fn invalidate(&self, offset: u64, len: u64) {
        if let Body::Cached(node) = &self.body {
            self.cache().drop_clean(&node.file, pages_of(offset..offset.saturating_add(len)));
        }
    }

    /// Writes all of `data` at `offset`; a gap before it reads as zeros.
    /// A log in an attached directory can only be appended to.
    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<()> {
        match self.body_to_write()? {
            Body::Cached(node) => self.cache().write(&node.file, data, offset, Access::Normal),
            Body::Log { .. } => {
                Err(Error::at(ErrorKind::Unsupported, self.path(), "a log is append-only"))
            }
            Body::Ordinary(file) => file.healthy()?.write_at(data, offset),
        }
    }

    /// Writes all of `data` at the end, in one piece, and says at which offset.
    pub fn append(&self, data: &[u8]) -> Result<u64> {
        self.append_with(data, Access::Normal)
    }

    /// The same, telling the cache what to expect.
    pub fn append_with(&self, data: &[u8], access: Access) -> Result<u64> {
        match self.body_to_write()? {
            Body::Cached(node) => self.cache().append(&node.file, data, access),
            Body::Log { ring, log, drains_on_sync, .. } => {
                if *drains_on_sync {
                    ring.note_next_record(log);
                }
                ring.append(log, data)
            }
            Body::Ordinary(file) => {
                let _appending = file.appending.lock();
                let end = file.handle.stat()?.len;
                file.healthy()?.write_at(data, end).map(|()| end)
            }
        }
    }

    /// Cuts the file short, or lengthens it with zeros.
    pub fn set_len(&self, len: u64) -> Result<()> {
        match self.body_to_write()? {
            Body::Cached(node) => self.cache().set_len(&node.file, len),
            Body::Log { ring, log, .. } => ring.set_len(log, len),
            Body::Ordinary(file) => file.healthy()?.set_len(len),
        }
    }

    /// Makes every write that has returned, and the length, survive a power loss. The file's name
    /// is durable only after [`Fs::sync_dir`].
    pub fn sync(&self) -> Result<()> {
        match &self.body {
            Body::Cached(node) => self.cache().sync(&node.file),
            Body::Log { ring, log, drains_on_sync: true, .. } => ring.sync_to_file(log),
            Body::Log { ring, log, .. } => ring.sync(log),
            Body::Ordinary(file) => file.sync(),
        }
    }

    /// Closes the file, and reports what dropping it would only log.
    pub fn close(mut self) -> Result<()> {
        self.stop_writing()
    }

    fn stop_writing(&mut self) -> Result<()> {
        let (true, Body::Cached(node)) = (std::mem::take(&mut self.writable), &self.body) else {
            return Ok(());
        };
        let file = &node.file;
        let outcome = if is_deleted(file) { Ok(()) } else { self.cache().finish_writing(file) };
        file.writers.fetch_sub(1, SeqCst);
        self.cache().seal(file);
        outcome
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if let Err(error) = self.stop_writing() {
            tracing::warn!(%error, "a file was closed with writes that are lost");
        }
    }
}

impl std::fmt::Debug for File {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("File")
            .field("path", &self.path())
            .field("writable", &self.writable)
            .finish()
    }
}
