//! The file layer's interface on the kernel's page cache and the stock Env, until ours is ready.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::error::{Error, ErrorKind, Result};

fn io<T>(result: std::io::Result<T>) -> Result<T> {
    result.map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => Error::new(ErrorKind::NotFound, error.to_string()),
        _ => Error::new(ErrorKind::Io, error.to_string()),
    })
}

fn missing<T>() -> Result<T> {
    Err(Error::new(ErrorKind::Incompatible, "devices need the file layer"))
}

pub struct Env(rocksdb::Env);
impl Env {
    pub fn new(_: tierkv_fs::FsOptions) -> Result<Self> {
        Ok(Self(rocksdb::Env::new()?))
    }
    pub fn fs(&self) -> &Fs {
        &Fs
    }
}
impl std::ops::Deref for Env {
    type Target = rocksdb::Env;
    fn deref(&self) -> &rocksdb::Env {
        &self.0
    }
}
pub enum Access {
    Once,
}
#[derive(Default)]
pub struct Misses {}
impl Misses {
    pub fn is_empty(&self) -> bool {
        true
    }
    pub fn merge(&mut self, _: Self) {}
}
pub struct Attachment;
impl Attachment {
    pub fn close(self) -> Result<()> {
        Ok(())
    }
}
pub struct File(std::fs::File);
impl File {
    pub fn len(&self) -> Result<u64> {
        Ok(io(self.0.metadata())?.len())
    }
    pub fn read_at(&self, buffer: &mut [u8], at: u64) -> Result<usize> {
        io(self.0.read_at(buffer, at))
    }
    pub fn read_at_with(&self, buffer: &mut [u8], at: u64, _: Access) -> Result<usize> {
        self.read_at(buffer, at)
    }
    pub fn append(&self, bytes: &[u8]) -> Result<()> {
        io((&self.0).write_all(bytes))
    }
    pub fn sync(&self) -> Result<()> {
        io(self.0.sync_all())
    }
}
#[derive(Clone)]
pub struct Fs;
impl Fs {
    pub fn without_waiting<T>(&self, read: impl FnOnce() -> T) -> (T, Misses) {
        (read(), Misses {})
    }
    pub fn fetch(&self, _: Misses) -> Result<()> {
        Ok(())
    }
    pub async fn fetch_async(&self, _: Misses) -> Result<()> {
        Ok(())
    }
    pub fn stats(&self) -> tierkv_fs::Stats {
        Default::default()
    }
    pub fn cache_memory(&self) -> u64 {
        0
    }
    pub fn set_cache_size(&self, _: u64) -> Result<()> {
        Ok(())
    }
    pub fn set_bypass(&self, _: bool) -> Result<()> {
        Ok(())
    }
    pub fn attach(&self, _: &Path) -> Result<Attachment> {
        Ok(Attachment)
    }
    pub fn needs_recovery(&self, _: &Path) -> Result<bool> {
        Ok(false)
    }
    pub fn check(&self, _: &Path) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
    pub fn add_device(&self, _: &Path, _: &Path) -> Result<()> {
        missing()
    }
    pub fn retire_device(&self, _: &Path, _: &Path, _: impl FnMut(u64, u64)) -> Result<()> {
        missing()
    }
    pub fn open(&self, path: impl AsRef<Path>) -> Result<File> {
        io(std::fs::File::open(path)).map(File)
    }
    pub fn create(&self, path: &Path) -> Result<File> {
        io(std::fs::File::create(path)).map(File)
    }
    pub fn create_dir_all(&self, path: &Path) -> Result<()> {
        io(std::fs::create_dir_all(path))
    }
    pub fn remove(&self, path: &Path) -> Result<()> {
        io(std::fs::remove_file(path))
    }
    pub fn rename(&self, from: &Path, to: impl AsRef<Path>) -> Result<()> {
        io(std::fs::rename(from, to))
    }
    pub fn sync_dir(&self, path: &Path) -> Result<()> {
        self.open(path)?.sync()
    }
    pub fn list(&self, path: &Path) -> Result<Vec<OsString>> {
        io(io(std::fs::read_dir(path))?.map(|entry| Ok(entry?.file_name())).collect())
    }
}
