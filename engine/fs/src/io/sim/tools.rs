//! What an operator does with `cat`, `cp` and `rm`, for tests. Each panics if the disk fails.

use std::collections::BTreeMap;
use std::io::{IoSlice, IoSliceMut};
use std::path::{Path, PathBuf};

use super::SimDisk;
use crate::io::{Disk, Open};
use crate::page::PAGE_SIZE;

impl SimDisk {
    /// The bytes of a file.
    pub fn read_file(&self, path: impl AsRef<Path>) -> Vec<u8> {
        let file = self.open(path.as_ref(), Open::READ).expect("an existing file");
        let mut bytes = vec![0; file.stat().expect("a healthy disk").len as usize];
        assert_eq!(file.read_at(&mut [IoSliceMut::new(&mut bytes)], 0).ok(), Some(bytes.len()));
        bytes
    }

    /// Durably gives a file, new or old, these bytes.
    pub fn write_file(&self, path: impl AsRef<Path>, bytes: &[u8]) {
        let path = path.as_ref();
        let file = self.open(path, Open::CREATE).expect("an existing directory");
        assert_eq!(file.write_at(&[IoSlice::new(bytes)], 0).ok(), Some(bytes.len()));
        file.set_len(bytes.len() as u64).and_then(|()| file.sync()).expect("a healthy disk");
        self.sync_parent(path);
    }

    /// Changes a file's bytes in place, durably and without a trace in its times, as decay does.
    pub fn rot(&self, path: impl AsRef<Path>, damage: impl FnOnce(&mut [u8])) {
        let mut bytes = self.read_file(&path);
        damage(&mut bytes);
        let world = &mut self.machine().world;
        let id = world.find(path.as_ref()).expect("an existing file");
        let contents = &mut world.inode_mut(id).contents;
        contents.write(&bytes, 0);
        contents.sync(0..u64::MAX);
        world.memories.get(&id).inspect(|memory| memory.write(&bytes, 0));
    }

    /// A media error: mappings lose the page at `offset`, until the file is cut short of it.
    pub fn lose_page(&self, path: impl AsRef<Path>, offset: usize) {
        self.rot(&path, |bytes| bytes[offset..][..PAGE_SIZE].fill(0));
        self.machine().lost_pages.push((path.as_ref().to_owned(), offset));
    }

    /// Durably creates a directory and those above it.
    pub fn make_dirs(&self, path: impl AsRef<Path>) {
        let missing = path.as_ref().ancestors().take_while(|dir| self.stat(dir).is_err());
        for dir in Vec::from_iter(missing).into_iter().rev() {
            self.create_dir(dir).expect("a healthy disk");
            self.sync_parent(dir);
        }
    }

    /// The paths of all files at or below `path`, sorted.
    pub fn files(&self, path: impl AsRef<Path>) -> Vec<PathBuf> {
        let path = path.as_ref();
        if !self.stat(path).expect("an existing path").is_dir {
            return vec![path.to_owned()];
        }
        self.sorted_names(path).iter().flat_map(|name| self.files(path.join(name))).collect()
    }

    /// Every file at or below `path`, with its bytes.
    pub fn snapshot(&self, path: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
        self.files(path).into_iter().map(|file| (file.clone(), self.read_file(file))).collect()
    }

    /// Like `cp -r` and `sync`, where `to` is the copy's own path.
    pub fn copy_all(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) {
        let (from, to) = (from.as_ref(), to.as_ref());
        if !self.stat(from).expect("an existing path").is_dir {
            return self.write_file(to, &self.read_file(from));
        }
        self.make_dirs(to);
        for name in self.sorted_names(from) {
            self.copy_all(from.join(&name), to.join(&name));
        }
    }

    /// Like `rm -r` and `sync`.
    pub fn remove_all(&self, path: impl AsRef<Path>) {
        let path = path.as_ref();
        if self.stat(path).expect("an existing path").is_dir {
            self.sorted_names(path).iter().for_each(|name| self.remove_all(path.join(name)));
            self.remove_dir(path).expect("a healthy disk");
        } else {
            self.remove(path).expect("a healthy disk");
        }
        self.sync_parent(path);
    }

    fn sorted_names(&self, dir: &Path) -> Vec<std::ffi::OsString> {
        let mut names = self.list(dir).expect("a healthy disk");
        names.sort();
        names
    }

    fn sync_parent(&self, path: &Path) {
        self.sync_dir(path.parent().unwrap_or(path)).expect("a healthy disk");
    }
}
