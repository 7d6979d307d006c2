//! Emulated SSDs: ext4 on loop devices over tmpfs, each limited by a cgroup.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::fs::{major, minor};
use rustix::mount::UnmountFlags;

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
        ensure!(rustix::process::geteuid().is_root(), "loop devices need root");
        let group = Cgroup::for_io(parent_cgroup)?;
        let mut disks = Self { group, mounts: Vec::new(), scratch: Scratch::in_memory()? };
        for index in 0..count {
            interrupt::check()?;
            let mount = Mount::new(disks.scratch.join(format!("disk{index}")))?;
            let device = fs::metadata(&mount.0)?.dev();
            let device = format!("{}:{}", major(device), minor(device));
            disks.group.limit_io(&device, Self::BYTES_PER_SECOND, Self::READS_PER_SECOND)?;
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

/// A mounted image. Unmounting it also frees its loop device.
struct Mount(PathBuf);

impl Mount {
    fn new(dir: PathBuf) -> Result<Self> {
        let image = dir.with_extension("img");
        File::create(&image)?.set_len(DISK_BYTES)?;
        fs::create_dir(&dir)?;
        // Nothing may be left for the kernel to initialise during a measurement.
        let eager = "lazy_itable_init=0,lazy_journal_init=0";
        run(Command::new("mkfs.ext4")
            .args(["-qF", "-m0", "-b4096", "-N8192", "-E", eager])
            .arg(&image))?;
        run(Command::new("mount")
            .args(["-t", "ext4", "-o", "loop,noatime"])
            .arg(&image)
            .arg(&dir))?;
        Ok(Self(dir))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        super::remove_patiently(self.0.display(), || {
            Ok(rustix::mount::unmount(&self.0, UnmountFlags::empty())?)
        });
    }
}

fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    // In a group of its own, Ctrl-C cannot end it between mounting and saying so.
    let output =
        command.process_group(0).output().with_context(|| format!("cannot run {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program} failed: {}", complaint.trim());
    Ok(())
}
