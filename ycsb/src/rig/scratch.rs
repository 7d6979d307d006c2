//! Directories for a benchmark's data.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{Advice, SeekFrom, seek};
use rustix::io::Errno;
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
    for_each_file(dir, &mut |path| {
        let file = File::open(path)?;
        file.sync_all()?;
        Ok(rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?)
    })
}

/// Puts the files in `dir` in the kernel's cache.
pub(crate) fn read_into_kernel(dir: &Path) -> Result<()> {
    for_each_file(dir, &mut |path| {
        let file = File::open(path)?;
        io::copy(&mut (&file).take(data_end(&file)?), &mut io::sink()).map(drop)
    })
}

/// Copies a file without reading the hole at its end, which in LMDB's is as large as its map.
pub(crate) fn copy_file(from: &Path, to: &Path) -> io::Result<()> {
    let (source, mut target) = (File::open(from)?, File::create(to)?);
    io::copy(&mut (&source).take(data_end(&source)?), &mut target)?;
    target.set_len(source.metadata()?.len())
}

/// Where the last data in `file` ends. Leaves the file's position at its start.
fn data_end(file: &File) -> io::Result<u64> {
    let mut end = 0;
    loop {
        match seek(file, SeekFrom::Data(end)) {
            Ok(data) => end = seek(file, SeekFrom::Hole(data))?,
            Err(Errno::NXIO) => break,
            Err(error) => return Err(error.into()),
        }
    }
    seek(file, SeekFrom::Start(0))?;
    Ok(end)
}

/// The space that the files under `dir` take.
pub(crate) fn bytes_under(dir: &Path) -> Result<u64> {
    let mut bytes = 0;
    for_each_file(dir, &mut |path| {
        bytes += path.symlink_metadata()?.blocks() * 512;
        Ok(())
    })?;
    Ok(bytes)
}

/// Passes over a file that an open database deletes meanwhile.
fn for_each_file(dir: &Path, visit: &mut dyn FnMut(&Path) -> io::Result<()>) -> Result<()> {
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        if path.is_dir() {
            for_each_file(&path, visit)?;
        } else if let Err(error) = visit(&path)
            && error.kind() != ErrorKind::NotFound
        {
            return Err(error).with_context(|| format!("cannot read {}", path.display()));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn a_copy_has_the_data_beyond_a_hole_and_does_not_fill_the_last_one() {
        let dir = tempfile::tempdir().unwrap();
        let (from, to) = (dir.path().join("from"), dir.path().join("to"));
        let file = File::create(&from).unwrap();
        file.write_all_at(b"first", 0).unwrap();
        file.write_all_at(b"second", 1 << 20).unwrap();
        file.set_len(64 << 20).unwrap();
        copy_file(&from, &to).unwrap();
        assert!(bytes_under(dir.path()).unwrap() < 16 << 20);
        assert!(fs::read(from).unwrap() == fs::read(to).unwrap());
    }
}
