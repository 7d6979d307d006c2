//! Small file systems that can be filled. Mounting them takes root.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::fs::{FallocateFlags, fallocate, fstatvfs};
use tempfile::TempDir;

use crate::run;

/// A file system in a file, unmounted when this is dropped.
pub struct SmallDisk(TempDir);

impl SmallDisk {
    /// Mounts a new ext4 file system of this size, or says on standard error why it cannot.
    pub fn mount(bytes: u64) -> Option<Self> {
        let scratch = tempfile::tempdir().unwrap();
        let (image, root) = (scratch.path().join("image"), scratch.path().join("root"));
        File::create(&image).and_then(|file| file.set_len(bytes)).unwrap();
        fs::create_dir(&root).unwrap();
        let works = |command: &mut Command| command.output().is_ok_and(|it| it.status.success());
        let is_mounted = rustix::process::geteuid().is_root()
            && works(Command::new("mkfs.ext4").args(["-q", "-m0", "-b4096"]).arg(&image))
            && works(Command::new("mount").args(["-o", "loop"]).args([&image, &root]));
        if !is_mounted {
            // Not `eprintln!`, which the test harness would hide.
            let _ = writeln!(std::io::stderr(), "skipped: needs root, mkfs.ext4 and a loop device");
        }
        is_mounted.then(|| Self(scratch))
    }

    /// The path of `name` in its root.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join("root").join(name)
    }

    /// Takes up to `bytes` of the space, until the file `ballast` is removed.
    pub fn add_ballast(&self, bytes: u64) {
        let mut file = File::create(self.path("ballast")).unwrap();
        (0..bytes / 4096).map_while(|_| file.write_all(&[1; 4096]).ok()).count();
        file.sync_all().unwrap();
    }

    /// Takes all the free space but `bytes`, until the file `ballast` is removed.
    pub fn leave_free(&self, bytes: u64) {
        let file = File::create(self.path("ballast")).unwrap();
        let space = fstatvfs(&file).unwrap();
        if let Some(surplus @ 1..) = (space.f_bavail * space.f_frsize).checked_sub(bytes) {
            fallocate(&file, FallocateFlags::empty(), 0, surplus).unwrap();
        }
    }

    /// Takes every free block, until [`make_room`](Self::make_room).
    pub fn fill(&self) {
        let file = File::options().create(true).append(true).open(self.path("filling")).unwrap();
        // A server may be writing too, so the free space cannot be measured first.
        for step in [16 << 20, 256 << 10, 4096] {
            let end = || file.metadata().unwrap().len();
            while fallocate(&file, FallocateFlags::empty(), end(), step).is_ok() {}
        }
    }

    /// Removes the ballast, and what [`fill`](Self::fill) took.
    pub fn make_room(&self) {
        for path in ["ballast", "filling"].map(|name| self.path(name)) {
            if path.exists() {
                fs::remove_file(path).unwrap();
            }
        }
    }

    /// Makes every write to it wait, until the result is dropped.
    pub fn stall(&self) -> Stall {
        let device = |path: &Path| path.metadata().unwrap().dev();
        let root = self.path("");
        assert_ne!(device(&root), device(self.0.path()), "that would freeze the machine's disk");
        run(Command::new("fsfreeze").arg("--freeze").arg(&root)).success();
        Stall(root)
    }
}

/// A stalled [`SmallDisk`]. Drop this before its servers, which cannot be killed while they wait.
#[must_use]
pub struct Stall(PathBuf);

impl Drop for Stall {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze").arg("--unfreeze").arg(&self.0).status();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // Lazily, in case a failed test has left its server a moment to live.
        let _ = Command::new("umount").arg("--lazy").arg(self.path("")).status();
    }
}
