//! Keeps parts, rings and nodes in step with a name that is linked, renamed or removed.

use std::path::Path;
use std::sync::Arc;

use super::Shared;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::io::{Stat, sync_dir};
use crate::names;
use crate::volume::{Descriptor, Twins, Volume, read_descriptor};

/// What it takes to free a striped file's parts once a name of it is gone.
pub(super) struct Striped(Arc<Volume>, Descriptor, Stat);

impl Striped {
    fn release(self, twins: &mut Twins) -> Result<()> {
        self.0.release_parts(&self.1, &self.2, twins)
    }
}

impl Shared {
    fn striped(&self, path: &Path, stat: Stat) -> Result<Option<Striped>> {
        match read_descriptor(self.disk(), path, &stat) {
            Ok(Some(_)) if self.is_symbolic_link(path)? => Ok(None),
            Ok(Some(descriptor)) => {
                Ok(self.volume_of(names::parent(path))?.map(|it| Striped(it, descriptor, stat)))
            }
            // A damaged descriptor can still be removed, and the next sweep takes its parts.
            Err(error) if error.kind() != ErrorKind::Damaged => Err(error),
            _ => Ok(None),
        }
    }

    fn is_symbolic_link(&self, path: &Path) -> Result<bool> {
        let real = |path| self.disk().canonical(path).context(path, "find");
        Ok(real(path)? != real(names::parent(path))?.join(names::file_name(path)?))
    }

    pub(super) fn remove(self: &Arc<Self>, path: &Path) -> Result<()> {
        if let Some(directory) = self.ring_of(path)? {
            return directory.ring.remove(names::file_name(path)?);
        }
        let (stat, dir) = (self.stat(path)?, self.stat(names::parent(path))?);
        // Outside the lock, where the last reference drops the file's pages.
        self.renaming(&[stat.key()], || {
            let mut twins = self.relinking.lock();
            let striped = self.striped(path, self.stat(path)?)?;
            self.disk().remove(path).context(path, "remove")?;
            self.nodes.note_removed(stat.key(), dir.key());
            striped.map_or(Ok(()), |it| it.release(&mut twins))
        })
    }

    pub(super) fn rename(self: &Arc<Self>, from: &Path, to: &Path) -> Result<()> {
        let mut twins = self.relinking.lock();
        let rename = || self.disk().rename(from, to).context(from, &format!("rename it to {to:?}"));
        let stat = self.stat(from)?;
        twins.forget(&stat);
        if stat.is_dir {
            self.refuse_attached(from, &stat)?;
            rename()?;
            return self.volume_of(to)?.map_or(Ok(()), |it| Volume::clone(&it).announce_move());
        }
        let old = self.stat_if_present(to)?;
        if old.is_some_and(|old| old.key() == stat.key()) {
            // Two names of one file: the host would do nothing either.
            return Ok(());
        }
        let replaced = old.map(|old| self.striped(to, old)).transpose()?.flatten();
        let keys: Vec<_> = [stat].iter().chain(&old).map(Stat::key).collect();
        self.renaming(&keys, || {
            let left_behind = self.prepare_new_name(from, &stat, to)?;
            self.with_rings(from, to, rename)?;
            if left_behind.is_some() {
                sync_dir(self.disk(), names::parent(to))?;
            }
            [left_behind, replaced].into_iter().flatten().try_for_each(|it| it.release(&mut twins))
        })
    }

    /// Makes the parts of `from` reachable from the directory of `to`. If that took links, gives
    /// the means to release the old ones.
    pub(super) fn prepare_new_name(
        &self,
        from: &Path,
        stat: &Stat,
        to: &Path,
    ) -> Result<Option<Striped>> {
        let (from_dir, to_dir) = (names::parent(from), names::parent(to));
        let striped = self.striped(from, *stat)?;
        if self.ring_of(to)?.is_some()
            && (striped.is_some() || self.nodes.get(stat.key()).is_some())
        {
            return Err(Error::at(ErrorKind::Unsupported, to, "a cached file cannot become a log"));
        }
        let (source, target) = (self.stat(from_dir)?, self.stat(to_dir)?);
        if source.key() == target.key() {
            return Ok(None);
        }
        if source.device != target.device {
            return Err(Error::at(ErrorKind::Unsupported, to, "it is on another file system"));
        }
        // A checkpoint joins the volume even if its files happen to be plain, so that it opens with
        // the same devices as its source.
        let is_data =
            (self.context.options.classify)(names::file_name(from)?) == crate::FileKind::Data;
        let ours = match &striped {
            Some(Striped(volume, ..)) => Some(volume.clone()),
            None => self.attached.find(source.key()).filter(|_| is_data).map(|it| it.volume()),
        };
        let Some(ours) = ours.filter(|volume| volume.has_devices()) else { return Ok(None) };
        let theirs = match self.volume_of(to_dir)? {
            Some(theirs) => theirs,
            None => Arc::new(ours.branch(to_dir)?),
        };
        if let Some(Striped(_, descriptor, _)) = &striped {
            ours.share_parts(from, descriptor, &theirs)?;
        }
        Ok(striped)
    }

    /// Runs `change` with the rings of both names, if they are those of logs, told about it.
    pub(super) fn with_rings(
        &self,
        from: &Path,
        to: &Path,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let (from_name, to_name) = (names::file_name(from)?, names::file_name(to)?);
        match (self.ring_of(from)?, self.ring_of(to)?) {
            (None, None) => change(),
            (Some(source), None) => source.ring.change(&[from_name], change),
            (None, Some(target)) => target.ring.change(&[to_name], change),
            (Some(source), Some(target)) if source.key == target.key => {
                source.ring.change(&[from_name, to_name], change)
            }
            (Some(source), Some(target)) => {
                source.ring.change(&[from_name], || target.ring.change(&[to_name], change))
            }
        }
    }
}
