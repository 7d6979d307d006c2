//! Emulated SSDs: ext4 on loop devices over tmpfs, each limited by a cgroup.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, ensure};
use rustix::fs::{major, minor};

use super::mount::Mount;
use super::{Cgroup, Scratch};
use crate::interrupt;

/// Sparse, so a disk takes only as much memory as was written to it.
const DISK_BYTES: u64 = 2 << 30;

pub(crate) struct SlowDisks {
    // Dropped in this order.
    group: Cgroup,
    mounts: Vec<Mount>,
    scratch: Scratch,
}

impl SlowDisks {
    pub const BYTES_PER_SECOND: u64 = 50 << 20;
    pub const READS_PER_SECOND: u64 = 3000;

    pub fn new(count: usize, parent_cgroup: Option<&Path>) -> Result<Self> {
        Self::limited_to(Self::BYTES_PER_SECOND, Self::READS_PER_SECOND, count, parent_cgroup)
    }

    /// Disks that each take so many `bytes` and `reads` a second.
    pub fn limited_to(
        bytes: u64,
        reads: u64,
        count: usize,
        parent_cgroup: Option<&Path>,
    ) -> Result<Self> {
        ensure!(rustix::process::geteuid().is_root(), "loop devices need root");
        let group = Cgroup::for_io(parent_cgroup)?;
        let mut disks = Self { group, mounts: Vec::new(), scratch: Scratch::in_memory()? };
        for index in 0..count {
            interrupt::check()?;
            let mount = Mount::new(disks.scratch.join(format!("disk{index}")), DISK_BYTES)?;
            let device = fs::metadata(&mount.0)?.dev();
            let device = format!("{}:{}", major(device), minor(device));
            disks.group.limit_io(&device, bytes, reads)?;
            disks.mounts.push(mount);
        }
        Ok(disks)
    }

    /// The disks are slow only for processes in this group.
    pub fn group(&self) -> &Cgroup {
        &self.group
    }

    /// A new directory on each of the first `count` disks.
    pub fn directories(&self, count: usize) -> Result<Vec<Scratch>> {
        self.mounts[..count].iter().map(|mount| Scratch::under(&mount.0)).collect()
    }
}
