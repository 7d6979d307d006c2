//! A disk whose open files share a bounded pool of file descriptors.
//!
//! A file that has not been used lately loses its descriptor, and is opened again by name when it
//! is needed. So names are followed through renames and removals (`renaming`), and a file is
//! recognised before it is used again (`identity`).
//!
//! **No deadlock:** a thread waits for a descriptor only while it holds no other and no file's
//! lock. Lock order: files by their ids, then the pool's `closable` or `names`.

mod budget;
mod file;
mod identity;
mod queue;
mod renaming;

use std::any::Any;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use budget::Patience;
pub(crate) use budget::{FdPool, Kept, Permit};
use file::PooledFile;
use queue::PooledQueue;

use super::{Disk, DiskFile, Op, Open, ReadQueue, Request, Stat};
use crate::stats::IoStats;

#[derive(Debug)]
pub(crate) struct PooledDisk {
    disk: Arc<dyn Disk>,
    pool: Arc<FdPool>,
}

impl PooledDisk {
    pub fn new(disk: Arc<dyn Disk>, pool: Arc<FdPool>) -> Self {
        Self { disk, pool }
    }

    /// For a call that opens a descriptor and closes it again.
    fn briefly<T>(&self, call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let _permit = self.pool.permit(Patience::Wait)?;
        self.pool.retrying(call)
    }

    /// For a call whose result holds a descriptor.
    fn keeping(
        &self,
        call: impl FnMut() -> io::Result<Box<dyn Send + Sync>>,
    ) -> io::Result<Box<dyn Send + Sync>> {
        let permit = self.pool.permit(Patience::Wait)?;
        Ok(Box::new((self.pool.retrying(call)?, permit, Kept::new(&self.pool))))
    }

    /// Runs as many requests from the front as there are descriptors for, and says how many.
    fn submit_some(&self, batch: &mut [&mut Request<'_>]) -> usize {
        let mut leases = Vec::with_capacity(batch.len());
        for request in batch.iter_mut() {
            let patience = if leases.is_empty() { Patience::Wait } else { Patience::GiveUp };
            let file = (request.file as &dyn Any).downcast_ref::<PooledFile>();
            let file = file.ok_or_else(|| io::Error::from(io::ErrorKind::InvalidInput));
            match file.and_then(|file| Ok((file, file.lease(patience)?))) {
                Ok(lease) => leases.push(lease),
                Err(_) if !leases.is_empty() => break,
                Err(error) => {
                    request.result = Err(error);
                    return 1;
                }
            }
        }
        let mut requests = Vec::with_capacity(leases.len());
        for (request, (file, lease)) in batch.iter_mut().zip(&leases) {
            if matches!(request.op, Op::Sync) {
                file.begin_sync();
            }
            // The buffers are lent again, since these requests live shorter than the caller's.
            let op = match &mut request.op {
                Op::Read(to) => Op::Read(to.iter_mut().map(|it| io::IoSliceMut::new(it)).collect()),
                Op::Write(from) => Op::Write(from.clone()),
                Op::Sync => Op::Sync,
            };
            requests.push(Request::new(&*lease.file, request.offset, op));
        }
        self.disk.submit(&mut requests.iter_mut().collect::<Vec<_>>());
        let results: Vec<_> = requests.into_iter().map(|request| request.result).collect();
        for ((request, (file, _)), result) in batch.iter_mut().zip(&leases).zip(results) {
            request.result = match request.op {
                Op::Read(_) => result,
                Op::Write(_) => file.end_change(result),
                Op::Sync => file.end_sync(result),
            };
        }
        leases.len()
    }
}

impl Disk for PooledDisk {
    fn open(&self, path: &Path, how: Open) -> io::Result<Arc<dyn DiskFile>> {
        Ok(PooledFile::open(&self.disk, &self.pool, path, how)?)
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.disk.stat(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        let mut names = self.briefly(|| self.disk.list(dir))?;
        names.retain(|name| !self.pool.names.is_hidden(name));
        Ok(names)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.disk.create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.disk.remove_dir(path)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.follow(None, path, || self.disk.remove(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.follow(Some(from), to, || self.disk.rename(from, to))
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.disk.link(from, to)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.briefly(|| self.disk.sync_dir(dir))
    }

    fn hold_dir(&self, dir: &Path) -> io::Result<Box<dyn Send + Sync>> {
        self.keeping(|| self.disk.hold_dir(dir))
    }

    fn free_space(&self, path: &Path) -> io::Result<u64> {
        self.disk.free_space(path)
    }

    fn canonical(&self, path: &Path) -> io::Result<PathBuf> {
        self.disk.canonical(path)
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn Send + Sync>> {
        self.keeping(|| self.disk.lock(path))
    }

    fn submit(&self, batch: &mut [&mut Request<'_>]) {
        let mut done = 0;
        while done < batch.len() {
            done += self.submit_some(&mut batch[done..]);
        }
    }

    fn read(&self, file: &dyn DiskFile, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let file = (file as &dyn Any).downcast_ref::<PooledFile>();
        let lease = file.ok_or(io::ErrorKind::InvalidInput)?.lease(Patience::Wait)?;
        self.disk.read(&*lease.file, buffer, offset)
    }

    fn read_queue(&self) -> Option<Box<dyn ReadQueue + '_>> {
        Some(Box::new(PooledQueue::new(self.disk.read_queue()?)))
    }

    fn random(&self) -> u64 {
        self.disk.random()
    }

    fn stats(&self) -> IoStats {
        IoStats {
            open_descriptors: self.pool.taken() as u64,
            descriptor_limit: self.pool.limit() as u64,
            ..self.disk.stats()
        }
    }

    fn numa_node(&self, path: &Path) -> Option<usize> {
        self.disk.numa_node(path)
    }
}
