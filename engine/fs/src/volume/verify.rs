//! Finding a directory's devices and proving that they are its own. Nothing here writes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::labels::{DeviceLabel, FolderLabel, Label, identity};
use super::{DeviceKey, Devices, Member, Volume};
use crate::error::{Context, Error, ErrorKind, Result, optional};
use crate::io::Disk;

/// How to read the list of devices that the user gave.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Expect {
    /// Unless it is empty, it is this directory's devices, all of them.
    Exactly,
    /// It was given for another directory, and only says where some devices are now.
    Perhaps,
}

fn mismatch(path: &Path, problem: impl std::fmt::Display) -> Error {
    Error::at(ErrorKind::Mismatch, path, problem)
}

impl Volume {
    /// `label` is the directory's, or a fresh one. If it lists no devices, `given` is not looked at.
    pub fn verify(
        disk: &Arc<dyn Disk>,
        devices: &Devices,
        dir: &Path,
        label: Label,
        (given, expect): (&[PathBuf], Expect),
    ) -> Result<Self> {
        let dir = disk.canonical(dir).context(dir, "find")?;
        let mut volume =
            Self { disk: disk.clone(), dir, label, members: Vec::new(), turn: Arc::default() };
        if volume.label.devices.is_empty() {
            return Ok(volume);
        }
        let mut found = Vec::new();
        for path in given {
            match volume.identify(path) {
                Ok((id, path)) if !found.iter().any(|(other, _)| *other == id) => {
                    found.push((id, path));
                }
                _ if expect == Expect::Perhaps => {}
                Ok(_) => return Err(mismatch(path, "this device, or a copy, is given twice")),
                Err(error) => return Err(error),
            }
        }
        for (id, last_seen) in volume.label.devices.clone() {
            let path = match found.iter().position(|(other, _)| *other == id) {
                Some(at) => found.remove(at).1,
                None if expect == Expect::Exactly && !given.is_empty() => {
                    let problem =
                        format!("this device of {:?} is not among those given", volume.dir);
                    return Err(mismatch(&last_seen, problem));
                }
                None => match volume.identify(&last_seen)? {
                    (other, path) if other == id => path,
                    _ => {
                        return Err(mismatch(
                            &last_seen,
                            "another device is here now; name them all",
                        ));
                    }
                },
            };
            let device = devices.get(DeviceKey::Labelled(id), &path);
            let mut member = Member::new(id, device, volume.label.id);
            volume.verify_folder(&member)?;
            // Even a label that looks current may be one that a killed process left volatile.
            member.lags = true;
            volume.members.push(member);
        }
        for (_, path) in found.iter().filter(|_| expect == Expect::Exactly) {
            tracing::warn!(device = ?path, dir = ?volume.dir, "the directory does not use this device");
        }
        volume.label.devices =
            volume.members.iter().map(|member| (member.id, member.device.path.clone())).collect();
        Ok(volume)
    }

    /// The id and the real path of a device of this volume.
    fn identify(&self, path: &Path) -> Result<(u64, PathBuf)> {
        let dir = &self.dir;
        let real = optional(self.disk.canonical(path).context(path, "find"))?
            .ok_or_else(|| mismatch(path, format!("this device of {dir:?} does not exist")))?;
        match DeviceLabel::read(self.disk(), &real)? {
            Some(label) if label.volume == self.label.volume => Ok((label.device, real)),
            Some(_) => Err(foreign(path)),
            None => Err(mismatch(
                path,
                format!(
                    "this device is empty: it holds nothing of {dir:?}. Mount it, or if it is new, \
                     add it with `tierkv device add`"
                ),
            )),
        }
    }

    /// The folder may be one generation behind, as after a crash while they were raised.
    fn verify_folder(&self, member: &Member) -> Result<()> {
        let (dir, device) = (&self.dir, &member.device.path);
        let Some(folder) = FolderLabel::read(self.disk(), &member.folder)? else {
            return Err(mismatch(device, format!("this device has lost its folder for {dir:?}")));
        };
        if folder.generation > self.label.generation {
            let problem = format!(
                "this is an old copy of a directory that has used the device {device:?} since; \
                 restore from a backup instead"
            );
            return Err(mismatch(dir, problem));
        }
        if folder.generation + 1 < self.label.generation {
            return Err(mismatch(device, format!("this is an old copy of a device of {dir:?}")));
        }
        if self.is_copy(member, &folder)? {
            let problem = format!(
                "this is a copy of {:?}, whose parts on {device:?} it would destroy; \
                 make a checkpoint or a backup instead",
                folder.owner
            );
            return Err(mismatch(dir, problem));
        }
        Ok(())
    }

    /// A directory that was moved, or copied along with its devices, is no danger to anybody.
    fn is_copy(&self, member: &Member, folder: &FolderLabel) -> Result<bool> {
        let identity_of =
            |path| self.disk.stat(path).context(path, "inspect").map(|it| identity(&it));
        if identity_of(&self.dir)? == folder.owner_identity
            || identity_of(&member.folder)? != folder.folder_identity
            || folder.owner == self.dir
        {
            return Ok(false);
        }
        Ok(!self.has_left(&folder.owner, self.label.id))
    }

    /// Whether the directory `id` is certainly not at `path`.
    pub(super) fn has_left(&self, path: &Path, id: u64) -> bool {
        !path.as_os_str().is_empty()
            && Label::read(self.disk(), path).is_ok_and(|label| label.is_none_or(|it| it.id != id))
    }
}

pub(super) fn foreign(device: &Path) -> Error {
    mismatch(device, "this device belongs to another database")
}
