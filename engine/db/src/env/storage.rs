//! The calls of `rocksdb::FileSystem` that take a path.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use tierkv_fs::{Attachment, ErrorKind, Fs, PAGE_SIZE};

use super::bridge::ffi::{Attributes, Code, Mode};
use super::open_file::OpenFile;
use super::status::{Failure, answer};

/// The directories that RocksDB has locked. Attaching only counts, but locking twice must fail.
type Locked = Arc<Mutex<HashSet<(u64, u64)>>>;

pub(super) struct Storage {
    fs: Fs,
    locked: Locked,
}

fn path(bytes: &[u8]) -> &Path {
    OsStr::from_bytes(bytes).as_ref()
}

impl Storage {
    pub fn new(fs: Fs) -> Self {
        Self { fs, locked: Locked::default() }
    }

    pub fn open(&self, name: &[u8], mode: Mode, file: &mut OpenFile) -> Code {
        let (fs, name) = (&self.fs, path(name));
        answer(|| {
            let opened = match mode {
                Mode::Read => fs.open(name),
                Mode::Create => fs.create(name),
                Mode::Reopen if !fs.exists(name)? => fs.create(name),
                _ => fs.open_writable(name),
            }?;
            *file = OpenFile::new(opened, name.extension().is_some_and(|it| it == "sst"));
            Ok(())
        })
    }

    pub fn sync_file(&self, name: &[u8]) -> Code {
        answer(|| Ok(self.fs.open(path(name))?.sync()?))
    }

    pub fn truncate(&self, name: &[u8], len: u64) -> Code {
        answer(|| {
            let file = self.fs.open_writable(path(name))?;
            Ok(file.set_len(len).and_then(|()| file.close())?)
        })
    }

    pub fn exists(&self, name: &[u8]) -> Code {
        answer(|| match self.fs.exists(path(name))? {
            true => Ok(()),
            false => Err(Failure(Code::NotFound, String::new())),
        })
    }

    pub fn attributes(&self, name: &[u8], attributes: &mut Attributes) -> Code {
        answer(|| {
            let found = self.fs.metadata(path(name))?;
            *attributes = Attributes {
                is_dir: found.is_dir,
                len: found.len,
                links: found.links,
                modified_seconds: found
                    .modified
                    .duration_since(UNIX_EPOCH)
                    .map_or(0, |it| it.as_secs()),
                file_system: found.id.0,
                inode: found.id.1,
            };
            Ok(())
        })
    }

    pub fn list(&self, dir: &[u8], names: &mut Vec<u8>) -> Code {
        answer(|| {
            for name in self.fs.list(path(dir)).map_err(|error| Failure::from(error).plainly())? {
                names.extend(name.as_bytes().iter().chain(b"\0"));
            }
            Ok(())
        })
    }

    pub fn absolute(&self, name: &[u8], absolute: &mut Vec<u8>) -> Code {
        answer(|| {
            let found = std::path::absolute(path(name));
            *absolute = found
                .map_err(|it| Failure(Code::IoError, it.to_string()))?
                .into_os_string()
                .into_vec();
            Ok(())
        })
    }

    pub fn remove(&self, name: &[u8]) -> Code {
        answer(|| Ok(self.fs.remove(path(name))?))
    }

    pub fn rename(&self, from: &[u8], to: &[u8]) -> Code {
        answer(|| Ok(self.fs.rename(path(from), path(to))?))
    }

    pub fn link(&self, from: &[u8], to: &[u8]) -> Code {
        answer(|| Ok(self.fs.link(path(from), path(to))?))
    }

    pub fn create_dir(&self, dir: &[u8], may_exist: bool) -> Code {
        answer(|| match self.fs.create_dir(path(dir)) {
            Err(error) if may_exist && error.kind() == ErrorKind::AlreadyExists => {
                Ok(self.fs.metadata(path(dir))?.is_dir.then_some(()).ok_or(error)?)
            }
            created => Ok(created?),
        })
    }

    pub fn remove_dir(&self, dir: &[u8]) -> Code {
        answer(|| Ok(self.fs.remove_dir(path(dir))?))
    }

    pub fn sync_dir(&self, dir: &[u8]) -> Code {
        answer(|| Ok(self.fs.sync_dir(path(dir))?))
    }

    pub fn free_space(&self, dir: &[u8], bytes: &mut u64) -> Code {
        answer(|| Ok(self.fs.free_space(path(dir)).map(|free| *bytes = free)?))
    }

    /// Locking `dir/LOCK` is how RocksDB says that `dir` is a database and is about to be used.
    pub fn lock(&self, name: &[u8], lock: &mut DirLock) -> Code {
        answer(|| {
            let Some(dir) = name.strip_suffix(b"/LOCK").map(path) else {
                return Err(Failure(
                    Code::NotSupported,
                    "only a database's LOCK can be locked".into(),
                ));
            };
            let id = self.fs.metadata(dir)?.id;
            if !self.locked.lock().insert(id) {
                let message = format!("{dir:?}: it is locked: this process has it open already");
                return Err(Failure(Code::IoError, message));
            }
            lock.claim = Some((self.locked.clone(), id));
            lock.attachment = Some(self.fs.attach(dir)?);
            Ok(())
        })
    }

    /// An append is only a copy, so buffering tables gains nothing. It would also part each block
    /// that a compaction writes from the blocks whose heat it inherits.
    pub fn table_buffer_size(&self) -> usize {
        PAGE_SIZE
    }
}

#[derive(Default)]
pub(super) struct DirLock {
    attachment: Option<Attachment>,
    claim: Option<(Locked, (u64, u64))>,
}

pub(super) fn new_lock() -> Box<DirLock> {
    Box::default()
}

impl DirLock {
    pub fn unlock(&mut self) -> Code {
        answer(|| Ok(self.attachment.take().map_or(Ok(()), Attachment::close)?))
    }
}

impl Drop for DirLock {
    fn drop(&mut self) {
        self.unlock();
        if let Some((locked, id)) = &self.claim {
            locked.lock().remove(id);
        }
    }
}
