//! Directories for a benchmark's data.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::Advice;
use tempfile::TempDir;

/// A new directory, removed with all that is in it on drop.
pub(crate) struct Scratch(TempDir);

impl Scratch {
    pub fn under(parent: &Path) -> Result<Self> {
        let create = || {
            fs::create_dir_all(parent)?;
            tempfile::Builder::new().prefix("tierkv-bench-").tempdir_in(parent.canonicalize()?)
        };
        let failed = || format!("cannot make a directory in {}", parent.display());
        let dir = create().with_context(failed)?;
        // Paths travel to the measured processes as text.
        dir.path().to_str().context("its path is not UTF-8").with_context(failed)?;
        Ok(Self(dir))
    }

    /// On tmpfs, to stand in for a device.
    pub fn in_memory() -> Result<Self> {
        Self::under(Path::new("/dev/shm"))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path().join(name)
    }
}

/// Drops the kernel's cached copies of the files in `dir`. They would be charged to whoever read
/// them first, and so be free memory for the next process under a cap.
pub(crate) fn evict_from_kernel(dir: &Path) -> Result<()> {
    for entry in fs::read_dir(dir)? {
        let file = File::open(entry?.path())?;
        file.sync_all()?;
        rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;
    }
    Ok(())
}

/// The space that the files under `dir` take.
pub(crate) fn bytes_under(dir: &Path) -> Result<u64> {
    let mut bytes = 0;
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let metadata = entry.metadata()?;
        bytes +=
            if metadata.is_dir() { bytes_under(&entry.path())? } else { metadata.blocks() * 512 };
    }
    Ok(bytes)
}
