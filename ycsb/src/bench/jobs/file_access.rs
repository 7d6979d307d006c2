//! One face over the three ways to reach a file: our cache, the kernel's, and direct I/O.

use std::fs::OpenOptions;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};
use tierkv_fs::{Attachment, Fs, FsOptions, IoMode};

use super::BLOCK;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(in crate::bench) enum Access {
    Cache(CacheSettings),
    Buffered,
    Direct,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(in crate::bench) struct CacheSettings {
    pub bytes: u64,
    pub devices: Vec<PathBuf>,
    pub writers_flush: bool,
    pub dirty_percent: Option<(u8, u8)>,
}

impl CacheSettings {
    pub fn of(bytes: u64) -> Self {
        Self { bytes, devices: Vec::new(), writers_flush: true, dirty_percent: None }
    }

    /// With io_uring and direct I/O or not at all, and cold at every start.
    pub fn options(&self) -> FsOptions {
        let options = FsOptions::new().cache_size(self.bytes).writers_flush(self.writers_flush);
        let options =
            self.dirty_percent.iter().fold(options, |it, &(low, high)| it.dirty_percent(low, high));
        self.devices
            .iter()
            .fold(options, FsOptions::device)
            .io(IoMode::Uring)
            .reload_hot_pages(false)
    }
}

/// Opens the files of one directory.
pub(super) enum Opener {
    Cache(Fs, Option<Attachment>),
    Kernel(OFlags),
}

impl Opener {
    pub fn new(access: &Access, dir: &Path) -> Result<Self> {
        Ok(match access {
            Access::Cache(settings) => {
                let fs = Fs::new(settings.options())?;
                let attachment = (!settings.devices.is_empty()).then(|| fs.attach(dir));
                Self::Cache(fs, attachment.transpose()?)
            }
            Access::Buffered => Self::Kernel(OFlags::empty()),
            Access::Direct => Self::Kernel(OFlags::DIRECT),
        })
    }

    pub fn open(&self, path: &Path, create: bool) -> Result<Handle> {
        Ok(match self {
            Self::Cache(fs, _) if create => Handle::Cache(fs.create(path)?),
            Self::Cache(fs, _) => Handle::Cache(fs.open_writable(path)?),
            Self::Kernel(flags) => {
                let mut options = OpenOptions::new();
                options.read(true).write(true).create(create).truncate(create);
                let file = options.custom_flags(flags.bits().cast_signed()).open(path);
                Handle::Kernel(file.with_context(|| format!("cannot open {}", path.display()))?)
            }
        })
    }

    /// Reads one block at each place. Our cache has all its misses in flight at once.
    pub fn read_batch(&self, places: &mut Vec<(&Handle, u64)>, block: &mut [u8]) -> Result<()> {
        if let Self::Cache(fs, _) = self {
            let note = |(file, offset): &(&Handle, u64)| match file {
                Handle::Cache(file) => file.prefetch([(*offset, BLOCK)]),
                Handle::Kernel(_) => Ok(()),
            };
            let (noted, misses) = fs.without_waiting(|| places.iter().try_for_each(note));
            noted?;
            fs.fetch(misses)?;
        }
        places.drain(..).try_for_each(|(file, offset)| file.read(offset, block))
    }

    pub fn close(self) -> Result<()> {
        if let Self::Cache(_, Some(attachment)) = self {
            attachment.close()?;
        }
        Ok(())
    }
}

pub(super) enum Handle {
    Cache(tierkv_fs::File),
    Kernel(std::fs::File),
}

impl Handle {
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let read = match self {
            Self::Cache(file) => file.read_at(buffer, offset)?,
            Self::Kernel(file) => file.read_at(buffer, offset)?,
        };
        ensure!(read == buffer.len(), "a read at {offset} came short");
        Ok(())
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        match self {
            Self::Cache(file) => file.write_at(bytes, offset)?,
            Self::Kernel(file) => file.write_all_at(bytes, offset)?,
        }
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        match self {
            Self::Cache(file) => file.sync()?,
            Self::Kernel(file) => file.sync_data()?,
        }
        Ok(())
    }
}

/// Random bytes, aligned as direct I/O needs them.
pub(super) struct Buffer(Vec<u8>);

impl Buffer {
    pub fn new(length: u64) -> Self {
        let mut bytes = vec![0; (length + BLOCK) as usize];
        fastrand::fill(&mut bytes);
        Self(bytes)
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        let start = self.0.as_ptr().align_offset(BLOCK as usize);
        let length = self.0.len() - BLOCK as usize;
        &mut self.0[start..][..length]
    }
}
