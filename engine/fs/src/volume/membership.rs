//! Changing a directory's labels: raising the generation, and devices joining and leaving.

use std::path::{Path, PathBuf};

use super::labels::{DeviceLabel, FolderLabel, Label, identity};
use super::verify::foreign;
use super::{DeviceKey, Devices, Member, Volume};
use crate::error::{Context, Error, ErrorKind, Result, optional};
use crate::io::{ensure_dir, sync_dir};
use crate::names;
use crate::options::MAX_DEVICES;

impl Volume {
    /// Stores `self.label` under a higher generation.
    pub fn commit(&mut self) -> Result<()> {
        // No folder may fall two generations behind, however often this is cut short.
        self.rewrite_folder_labels(true)?;
        let next = Label { generation: self.label.generation + 1, ..self.label.clone() };
        next.write(self.disk(), &self.dir)?;
        self.label = next;
        self.members.iter_mut().for_each(|member| member.lags = true);
        self.rewrite_folder_labels(true)
    }

    /// Tells the folders where the directory is now.
    pub fn announce_move(&mut self) -> Result<()> {
        self.rewrite_folder_labels(false)
    }

    fn rewrite_folder_labels(&mut self, only_lagging: bool) -> Result<()> {
        if self.members.iter().any(|member| member.lags) {
            // A killed process may have renamed the label without making that durable.
            sync_dir(self.disk(), &self.dir)?;
        }
        for at in 0..self.members.len() {
            let Member { folder, lags, .. } = &self.members[at];
            if *lags || !only_lagging {
                self.folder_label(folder)?.rewrite(self.disk(), folder)?;
                self.members[at].lags = false;
            }
        }
        Ok(())
    }

    fn folder_label(&self, folder: &Path) -> Result<FolderLabel> {
        Ok(FolderLabel {
            generation: self.label.generation,
            owner_identity: identity(&self.disk.stat(&self.dir).context(&self.dir, "inspect")?),
            folder_identity: identity(&self.disk.stat(folder).context(folder, "inspect")?),
            owner: self.dir.clone(),
        })
    }

    /// Checks, writing nothing, that `paths` may become devices. A directory with no volume yet
    /// may share `sibling`, the volume of another directory of the same file layer.
    pub fn vet_newcomers(&mut self, paths: &[PathBuf], sibling: Option<u64>) -> Result<()> {
        if self.members.len() + paths.len() > MAX_DEVICES {
            return Err(Error::invalid(format!("a volume has at most {MAX_DEVICES} devices")));
        }
        let mut seen: Vec<_> = self.members.iter().map(|it| it.device.path.clone()).collect();
        let mut ids: Vec<_> = self.members.iter().map(|member| member.id).collect();
        for path in paths {
            let parent = names::parent(path);
            let real = match optional(self.disk.canonical(path).context(path, "find"))? {
                Some(real) if self.disk.stat(&real).context(path, "inspect")?.is_dir => real,
                Some(_) => return Err(Error::at(ErrorKind::InvalidInput, path, "not a directory")),
                None => optional(self.disk.canonical(parent).context(path, "find"))?
                    .ok_or_else(|| {
                        Error::at(ErrorKind::Mismatch, path, "this device does not exist")
                    })?
                    .join(names::file_name(path)?),
            };
            let label = DeviceLabel::read(self.disk(), &real)?;
            if seen.contains(&real) || label.is_some_and(|label| ids.contains(&label.device)) {
                return Err(Error::at(ErrorKind::InvalidInput, path, "this is a device already"));
            }
            match label {
                Some(label) if self.label.volume == 0 && sibling == Some(label.volume) => {
                    self.label.volume = label.volume;
                }
                Some(label) if label.volume != self.label.volume => return Err(foreign(path)),
                _ => {}
            }
            seen.push(real);
            ids.extend(label.map(|label| label.device));
        }
        Ok(())
    }

    /// Makes vetted paths devices. A crash leaves them labelled but unused, and free to join again.
    pub fn admit(&mut self, devices: &Devices, paths: &[PathBuf]) -> Result<()> {
        if self.label.volume == 0 {
            self.label.volume = self.disk.random() | 1;
        }
        self.commit()?;
        for path in paths {
            ensure_dir(self.disk(), path)?;
            let path = self.disk.canonical(path).context(path, "find")?;
            let fresh = DeviceLabel { volume: self.label.volume, device: self.disk.random() };
            let label = DeviceLabel::read(self.disk(), &path)?.unwrap_or(fresh);
            label.write(self.disk(), &path)?;
            let device = devices.get(DeviceKey::Labelled(label.device), &path);
            self.add_member(Member::new(label.device, device, self.label.id))?;
        }
        self.commit()
    }

    fn add_member(&mut self, member: Member) -> Result<()> {
        ensure_dir(self.disk(), &member.folder)?;
        self.folder_label(&member.folder)?.create(self.disk(), &member.folder)?;
        self.label.devices.push((member.id, member.device.path.clone()));
        self.members.push(member);
        Ok(())
    }

    /// Gives `dir`, a checkpoint, folders of its own on the same devices, and a label.
    pub fn branch(&self, dir: &Path) -> Result<Self> {
        let mut branch = Self {
            disk: self.disk.clone(),
            dir: self.disk.canonical(dir).context(dir, "find")?,
            label: Label { id: self.disk.random(), volume: self.label.volume, ..Label::default() },
            members: Vec::new(),
            turn: Default::default(),
        };
        for member in &self.members {
            branch.add_member(Member::new(member.id, member.device.clone(), branch.label.id))?;
        }
        branch.label.write(self.disk(), &branch.dir)?;
        Ok(branch)
    }

    /// The id of the device at `path`.
    pub fn member_at(&self, path: &Path) -> Result<u64> {
        let real = self.disk.canonical(path).context(path, "find")?;
        let member = self.members.iter().find(|member| member.device.path == real);
        member.map(|member| member.id).ok_or_else(|| {
            Error::at(ErrorKind::InvalidInput, path, format!("not a device of {:?}", self.dir))
        })
    }

    /// Drops a device on which no file has a part any more.
    pub fn dismiss(&mut self, id: u64) -> Result<()> {
        let leaving: Vec<_> = self.members.extract_if(.., |member| member.id == id).collect();
        self.label.devices.retain(|(other, _)| *other != id);
        self.commit()?;
        leaving.iter().try_for_each(|member| self.remove_folder(member))
    }

    /// Removes the label and the folders of a directory that has no files left.
    pub fn dissolve(&self) -> Result<()> {
        let label = self.dir.join(names::LABEL);
        self.disk.remove(&label).context(&label, "remove")?;
        sync_dir(self.disk(), &self.dir)?;
        self.members.iter().try_for_each(|member| self.remove_folder(member))
    }

    /// Frees the device as well, if no checkpoint has a folder on it.
    fn remove_folder(&self, member: &Member) -> Result<()> {
        let Member { folder, device, .. } = member;
        for name in self.disk.list(folder).context(folder, "list")? {
            let path = folder.join(name);
            self.disk.remove(&path).context(&path, "remove")?;
        }
        self.disk.remove_dir(folder).context(folder, "remove")?;
        if self.folders_on(&device.path)?.is_empty() {
            let label = device.path.join(names::DEVICE_LABEL);
            self.disk.remove(&label).context(&label, "remove")?;
        }
        sync_dir(self.disk(), &device.path)
    }

    /// Every directory's folder on a device, with that directory's id.
    pub(super) fn folders_on(&self, device: &Path) -> Result<Vec<(u64, PathBuf)>> {
        let as_folder = |name: std::ffi::OsString| {
            let id =
                u64::from_str_radix(name.to_str().filter(|text| text.len() == 16)?, 16).ok()?;
            Some((id, device.join(name)))
        };
        Ok(self
            .disk
            .list(device)
            .context(device, "list")?
            .into_iter()
            .filter_map(as_folder)
            .collect())
    }
}
