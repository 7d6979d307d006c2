//! The calls of `rocksdb::FileSystem` that take a path.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use tierkv_fs::{Attachment, ErrorKind, FileKind, Fs, PAGE_SIZE};

use super::bridge::ffi::{Attributes, Code, Mode};
use super::intent::Restriction;
use super::ledger::Ledger;
use super::names::{classify, file_number};
use super::open_file::{OpenFile, Role};
use super::status::{Failure, answer};
use crate::rocks::{OPTIONS_PUT_OFF, full_flush};

/// The directories that RocksDB has locked. Attaching only counts, but locking twice must fail.
type Locked = Arc<Mutex<HashSet<(u64, u64)>>>;

pub(super) struct Storage {
    fs: Fs,
    locked: Locked,
    ledger: Arc<Ledger>,
}

fn path(bytes: &[u8]) -> &Path {
    OsStr::from_bytes(bytes).as_ref()
}

fn kind(path: &Path) -> FileKind {
    path.file_name().map_or(FileKind::Ordinary, classify)
}

impl Storage {
    pub fn new(fs: Fs, ledger: Arc<Ledger>) -> Self {
        Self { fs, locked: Locked::default(), ledger }
    }

    pub fn open(&self, name: &[u8], mode: Mode, file: &mut OpenFile) -> Code {
        let (fs, name) = (&self.fs, path(name));
        full_flush::note_logs_passed();
        answer(|| {
            let is_table = name.extension().is_some_and(|it| it == "sst");
            if is_table && Restriction::NoOpening.holds() {
                return Err(Failure(Code::Busy, String::new()));
            }
            let is_options = |it: &OsStr| it.as_bytes().starts_with(b"OPTIONS-");
            if Restriction::NoOptionsFile.holds() && name.file_name().is_some_and(is_options) {
                return Err(Failure(Code::IoError, OPTIONS_PUT_OFF.to_owned()));
            }
            let opened = match mode {
                Mode::Read => fs.open(name),
                Mode::Create => fs.create(name),
                Mode::Reopen if !fs.exists(name)? => fs.create(name),
                _ => fs.open_writable(name),
            }?;
            if mode == Mode::Create {
                self.ledger.note_created(name, kind(name));
            }
            let role = match kind(name) {
                _ if name.extension().is_some_and(|it| it == "blob") => {
                    Role::Blobs(Default::default(), file_number(name).unwrap_or(0))
                }
                FileKind::Data => Role::Table(Default::default()),
                FileKind::Log => {
                    Role::Log(self.ledger.full_flush.clone(), file_number(name).unwrap_or(u64::MAX))
                }
                FileKind::Manifest => Role::Manifest(self.ledger.manifest.clone()),
                _ => Role::Other,
            };
            let is_read = kind(name) == FileKind::Data && mode == Mode::Read;
            let opened = Arc::new(opened);
            if let (Role::Blobs(_, number), Mode::Read) = (&role, mode) {
                self.ledger.open_blobs.insert(*number, &opened);
            }
            *file = OpenFile::new(opened, role, is_read.then(|| self.ledger.note_open_table()));
            if is_table && mode == Mode::Create && self.ledger.late_syncs.are_wanted() {
                file.allow_late_sync(self.ledger.late_syncs.clone(), name);
            }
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
        let name = path(name);
        answer(|| match self.ledger.note_leaving(name, kind(name), None) {
            true => Ok(()),
            false => Ok(self.fs.remove(name)?),
        })
    }

    pub fn rename(&self, from: &[u8], to: &[u8]) -> Code {
        let (from, to) = (path(from), path(to));
        if to.ends_with("CURRENT") {
            self.ledger.manifest.note_new_current();
        }
        answer(|| match self.ledger.note_leaving(from, kind(from), Some(to)) {
            true => Ok(()),
            false => Ok(self.fs.rename(from, to).inspect_err(|_| {
                if to.ends_with("CURRENT") {
                    self.ledger.manifest.note_failure();
                }
            })?),
        })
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
        full_flush::note_logs_passed();
        let code = answer(|| {
            Ok(self.ledger.late_syncs.settle().and_then(|()| self.fs.sync_dir(path(dir)))?)
        });
        self.ledger.manifest.note_directory_sync(code == Code::Ok);
        code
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
