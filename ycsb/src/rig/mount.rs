//! ext4 on a loop device.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::mount::UnmountFlags;

use super::Scratch;

/// A small file system in memory, to be filled.
pub(crate) struct SmallDisk {
    // Dropped in this order.
    mount: Mount,
    _image: Scratch,
}

impl SmallDisk {
    pub fn new(bytes: u64) -> Result<Self> {
        let image = Scratch::in_memory()?;
        Ok(Self { mount: Mount::new(image.join("disk"), bytes)?, _image: image })
    }

    pub fn path(&self) -> &Path {
        &self.mount.0
    }
}

/// A mounted image. Unmounting it also frees its loop device.
pub(super) struct Mount(pub PathBuf);

impl Mount {
    pub fn new(dir: PathBuf, bytes: u64) -> Result<Self> {
        ensure!(rustix::process::geteuid().is_root(), "loop devices need root");
        let image = dir.with_extension("img");
        File::create(&image)?.set_len(bytes)?;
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
