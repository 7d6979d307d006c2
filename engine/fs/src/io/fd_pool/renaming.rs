//! Following open files through renames and removals.
//!
//! A file that loses its name keeps its descriptor instead. Once such files fill half of the pool,
//! the next gets a hidden name until it is closed, as on NFS.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use super::PooledDisk;
use super::budget::Patience;
use super::file::{PooledFile, State};
use crate::io::Disk;
use crate::io::transfer::patiently;
use crate::names;

type PathAndId = (Arc<Path>, u64);

/// The open files, by resolved path.
pub(super) struct Names {
    files: Mutex<BTreeMap<PathAndId, Weak<PooledFile>>>,
    /// The paths that are being renamed or removed. A file opened meanwhile keeps its descriptor.
    changing: Mutex<Vec<PathBuf>>,
    hidden_prefix: String,
}

impl Names {
    pub fn new(token: u64) -> Self {
        let hidden_prefix = format!("{}{token:016x}-", names::DRAFT);
        Self { files: Mutex::default(), changing: Mutex::default(), hidden_prefix }
    }

    pub fn insert(&self, path: Arc<Path>, id: u64, file: Weak<PooledFile>) {
        self.files.lock().insert((path, id), file);
    }

    pub fn remove(&self, path: Arc<Path>, id: u64) {
        self.files.lock().remove(&(path, id));
    }

    pub fn is_changing(&self, path: &Path) -> bool {
        self.changing.lock().iter().any(|changing| path.starts_with(changing))
    }

    pub fn is_hidden(&self, name: &OsStr) -> bool {
        name.as_encoded_bytes().starts_with(self.hidden_prefix.as_bytes())
    }

    fn at_or_below(&self, path: &Path) -> Vec<Arc<PooledFile>> {
        let files = self.files.lock();
        let found = files.range((path.into(), 0)..).take_while(|(key, _)| key.0.starts_with(path));
        found.filter_map(|(_, file)| file.upgrade()).collect()
    }
}

/// An entry of `Names::changing`.
struct Changing<'a>(&'a Names, PathBuf);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        let mut changing = self.0.changing.lock();
        changing.iter().position(|it| *it == self.1).map(|at| changing.swap_remove(at));
    }
}

/// A name that keeps a removed file reachable, until the last of its handles is closed.
pub(super) struct HiddenName {
    disk: Arc<dyn Disk>,
    path: Mutex<Arc<Path>>,
}

impl Drop for HiddenName {
    fn drop(&mut self) {
        // Attaching removes those that are left behind.
        let _ = patiently(|| self.disk.remove(self.path.get_mut()));
    }
}

type Held<'a> = (&'a PooledFile, MutexGuard<'a, State>);

impl PooledDisk {
    /// Runs `change`, which takes the name `target` from its file, and may give it to `source`.
    pub(super) fn follow(
        &self,
        source: Option<&Path>,
        target: &Path,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let (source, target) = (source.map(|it| self.begin(it)).transpose()?, self.begin(target)?);
        let (source, target) = (source.as_ref().map(|it| &*it.1), &*target.1);
        let paths = source.into_iter().chain([target]);
        let mut files: Vec<_> = paths.flat_map(|path| self.pool.names.at_or_below(path)).collect();
        if files.is_empty() || source.is_some_and(|source| self.are_one_file(source, target)) {
            return change();
        }
        files.sort_by_key(|file| file.id);
        files.dedup_by_key(|file| file.id);
        let held = files.iter().map(|file| (&**file, file.state.lock()));
        let (mut losers, others): (Vec<_>, Vec<_>) = held.partition(|it| *it.1.path == *target);
        let hidden = self.prepare_for_loss(target, &mut losers)?;
        change()?;
        for (file, mut state) in losers {
            match &hidden {
                Some(name) => {
                    file.move_to(&mut state, name.path.lock().clone());
                    state.hidden = Some(name.clone());
                }
                None => {
                    file.keep_open(&mut state);
                    // Under no name, so that it does not follow the next file of this one.
                    file.move_to(&mut state, Path::new("").into());
                }
            }
        }
        for (file, mut state) in others {
            let Some(rest) = source.and_then(|it| state.path.strip_prefix(it).ok()) else {
                continue;
            };
            let path: Arc<Path> = target.iter().chain(rest).collect::<PathBuf>().into();
            state.hidden.as_ref().inspect(|name| *name.path.lock() = path.clone());
            file.move_to(&mut state, path);
        }
        Ok(())
    }

    fn begin(&self, path: &Path) -> io::Result<Changing<'_>> {
        let resolved = match path.file_name() {
            Some(name) => patiently(|| self.disk.canonical(names::parent(path)))?.join(name),
            None => patiently(|| self.disk.canonical(path))?,
        };
        self.pool.names.changing.lock().push(resolved.clone());
        Ok(Changing(&self.pool.names, resolved))
    }

    /// Renaming one link of a file to another does nothing.
    fn are_one_file(&self, source: &Path, target: &Path) -> bool {
        let key = |path| self.disk.stat(path).ok().map(|stat| stat.key());
        key(target).is_some_and(|target| key(source) == Some(target))
    }

    /// Gives each of the handles a descriptor, or else their file a hidden name.
    fn prepare_for_loss(
        &self,
        path: &Path,
        handles: &mut [Held<'_>],
    ) -> io::Result<Option<Arc<HiddenName>>> {
        let is_affordable = handles.is_empty() || self.pool.can_keep(handles.len());
        let mut open_all = || {
            handles.iter_mut().filter(|it| it.1.lease.is_none()).try_for_each(|(file, state)| {
                match file.open_again(state, self.pool.permit(Patience::GiveUp)?) {
                    // Its own file had lost the name before.
                    Err(error) if error.kind() == io::ErrorKind::StaleNetworkFileHandle => Ok(()),
                    outcome => outcome.map(drop),
                }
            })
        };
        if is_affordable && open_all().is_ok() {
            return Ok(None);
        }
        // It reads as a draft in a directory and as a part on a device, so either sweep takes it.
        let name = format!("{}{:x}.part", self.pool.names.hidden_prefix, self.pool.next_id());
        let hidden = path.with_file_name(name);
        if patiently(|| self.disk.link(path, &hidden)).is_err() {
            return open_all().map(|()| None);
        }
        Ok(Some(Arc::new(HiddenName { disk: self.disk.clone(), path: Mutex::new(hidden.into()) })))
    }
}
