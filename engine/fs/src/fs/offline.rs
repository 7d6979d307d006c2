//! Work on a directory that nobody is using: checking it, and adding and retiring devices.

use std::ops::ControlFlow;
use std::path::Path;

use super::Fs;
use crate::cache::Access;
use crate::directory::{Inspection, lock};
use crate::error::{Error, ErrorKind, Result};
use crate::names;
use crate::options::FileKind;
use crate::volume::Finding;

const COPY_BYTES: usize = 1 << 20;

impl Fs {
    /// Verifies the directory's labels, log ring, descriptors and parts, and changes nothing.
    /// What the files contain is their owner's to check. Fails if the directory is in use.
    pub fn check(&self, dir: impl AsRef<Path>) -> Result<Vec<Finding>> {
        let (shared, dir) = (self.shared(), dir.as_ref());
        shared.stat(dir)?;
        let lock_file = dir.join(names::LOCK);
        let _lock =
            self.exists(&lock_file)?.then(|| lock(shared.disk(), &lock_file, dir)).transpose()?;
        let Inspection { volume, recovery } = match Inspection::of(&shared.context, dir) {
            Ok(inspection) => inspection,
            Err(error) => return Ok(vec![Finding::damage(&error)]),
        };
        let mut findings = volume.check()?;
        findings.extend(recovery.map(|recovery| {
            let bytes = recovery.replayed_bytes();
            Finding::note(
                dir.to_owned(),
                format!("not closed cleanly; its log ring holds {bytes} undrained bytes"),
            )
        }));
        Ok(findings)
    }

    /// Adds an empty directory to the devices of `dir`. Only new files use it.
    pub fn add_device(&self, dir: impl AsRef<Path>, device: impl AsRef<Path>) -> Result<()> {
        let attachment = self.attach_alone(dir.as_ref())?;
        let newcomer = [device.as_ref().to_owned()];
        attachment.directory().change_volume(|volume| {
            volume.vet_newcomers(&newcomer, None)?;
            volume.admit(&self.shared().context.devices, &newcomer)
        })?;
        attachment.close()
    }

    /// Rewrites every file that has a part on `device`, and drops the device. Without the last one,
    /// the files are plain again. `progress` gets the bytes moved and the total, and may break,
    /// which gives [`Cancelled`](ErrorKind::Cancelled). If this is cut short nothing is lost, and it
    /// can be repeated. Checkpoints keep their own parts on the device.
    pub fn retire_device(
        &self,
        dir: impl AsRef<Path>,
        device: impl AsRef<Path>,
        mut progress: impl FnMut(u64, u64) -> ControlFlow<()>,
    ) -> Result<()> {
        let attachment = self.attach_alone(dir.as_ref())?;
        let volume = attachment.directory().volume();
        let id = volume.member_at(device.as_ref())?;
        let mut files = Vec::new();
        for (path, descriptor) in volume.files()? {
            files
                .extend(descriptor?.filter(|it| it.devices.contains(&id)).map(|it| (path, it.len)));
        }
        let total: u64 = files.iter().map(|(_, len)| len).sum();
        let mut moved = 0;
        let mut advanced = |bytes: u64| {
            moved += bytes;
            match progress(moved, total) {
                ControlFlow::Continue(()) => Ok(()),
                ControlFlow::Break(()) => {
                    Err(Error::new(ErrorKind::Cancelled, "the move was cancelled"))
                }
            }
        };
        advanced(0)?;
        let draft = volume.dir.join(format!("{}move", names::DRAFT));
        for (path, _) in files {
            self.copy_off(&path, &draft, id, &mut advanced)
                .inspect_err(|_| _ = self.shared().remove(&draft))?;
            self.shared().rename(&draft, &path)?;
        }
        attachment.directory().change_volume(|volume| volume.dismiss(id))?;
        attachment.close()
    }

    fn copy_off(
        &self,
        from: &Path,
        to: &Path,
        device: u64,
        advanced: &mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<()> {
        let (source, copy) = (self.open(from)?, self.create_as(to, FileKind::Data, Some(device))?);
        let mut buffer = vec![0; COPY_BYTES];
        loop {
            match source.read_at_with(&mut buffer, copy.len()?, Access::Once)? {
                0 => return copy.sync(),
                read => {
                    copy.append_with(&buffer[..read], Access::Once)?;
                    advanced(read as u64)?;
                }
            }
        }
    }

    fn attach_alone(&self, dir: &Path) -> Result<super::Attachment> {
        self.shared().refuse_attached(dir, &self.shared().stat(dir)?)?;
        self.attach(dir)
    }
}
