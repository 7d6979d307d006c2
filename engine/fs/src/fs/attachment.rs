//! Attaching and detaching directories.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use super::warmth::Reloader;
use super::{Fs, Shared};
use crate::directory::{Directory, Key};
use crate::error::Result;
use crate::io::ensure_dir;
use crate::log::LogRing;
use crate::volume::Label;

/// Keeps a directory attached; see [`Fs::attach`].
#[must_use = "dropping it detaches the directory"]
pub struct Attachment {
    directory: Option<Arc<Directory>>,
    fs: Fs,
}

struct Tenure {
    directory: Arc<Directory>,
    attachments: usize,
    reloader: Option<Reloader>,
}

#[derive(Default)]
pub(super) struct Attached {
    tenures: Mutex<Vec<Tenure>>,
    /// Held to attach or detach. It remembers the volume whose devices the options name.
    changing: Mutex<Option<u64>>,
    pub reloading: AtomicUsize,
}

impl Attached {
    pub fn find(&self, key: Key) -> Option<Arc<Directory>> {
        self.tenures.lock().iter().find(|it| it.directory.key == key).map(|it| it.directory.clone())
    }

    pub fn all(&self) -> Vec<Arc<Directory>> {
        self.tenures.lock().iter().map(|tenure| tenure.directory.clone()).collect()
    }

    pub fn is_reloading(&self) -> bool {
        self.reloading.load(SeqCst) > 0
    }

    /// Runs `work` on each directory, unless one is being attached or detached.
    pub fn for_each_steady(&self, work: impl FnMut(&Arc<Directory>)) {
        if let Some(_changing) = self.changing.try_lock() {
            self.all().iter().for_each(work);
        }
    }
}

impl Fs {
    /// Takes charge of a directory, creating it if need be: locks it, verifies its devices, replays
    /// its log ring, and warms the cache. From then on its new data files are striped, its logs go
    /// through the ring, and the tier serves it. A refusal changes nothing.
    ///
    /// Attaching it again through the same `Fs` only counts. Close its files before detaching it.
    pub fn attach(&self, dir: impl AsRef<Path>) -> Result<Attachment> {
        let (shared, dir) = (self.shared(), dir.as_ref());
        let mut sibling = shared.attached.changing.lock();
        ensure_dir(shared.disk(), dir)?;
        let key = shared.stat(dir)?.key();
        let mut tenures = shared.attached.tenures.lock();
        if let Some(tenure) = tenures.iter_mut().find(|it| it.directory.key == key) {
            tenure.attachments += 1;
            return Ok(Attachment { directory: Some(tenure.directory.clone()), fs: self.clone() });
        }
        let has_tier = shared.context.options.tier.is_some()
            && !tenures.iter().any(|it| it.directory.has_tier);
        drop(tenures);
        // Recovery may cut a log that was opened as a plain file.
        shared.retire_idle(|node| node.dir == key);
        let directory =
            Arc::new(Directory::attach(&shared.context, (dir, key), *sibling, has_tier)?);
        let volume = directory.volume();
        *sibling = volume.has_devices().then_some(volume.label.volume).or(*sibling);
        let tenure = Tenure { directory: directory.clone(), attachments: 1, reloader: None };
        shared.attached.tenures.lock().push(tenure);
        match shared.warm_up(&directory) {
            Ok(reloader) => {
                shared.attached.tenures.lock().last_mut().map(|it| it.reloader = reloader)
            }
            Err(error) => {
                shared.attached.tenures.lock().pop();
                return directory.detach().and(Err(error));
            }
        };
        Ok(Attachment { directory: Some(directory), fs: self.clone() })
    }

    /// Whether the directory was attached and not detached cleanly, or is attached now. Until it is
    /// attached again, its logs may lack their last writes. Writes nothing.
    pub fn needs_recovery(&self, dir: impl AsRef<Path>) -> Result<bool> {
        let label = Label::read(self.shared().disk(), dir.as_ref())?;
        Ok(label.is_some_and(|label| label.ring.is_some()))
    }

    /// How many devices the directory's label names. Writes nothing.
    #[doc(hidden)]
    pub fn device_count(&self, dir: impl AsRef<Path>) -> Result<usize> {
        let label = Label::read(self.shared().disk(), dir.as_ref())?;
        Ok(label.map_or(0, |label| label.devices.len()))
    }
}

impl Shared {
    fn detach(&self, directory: &Directory) -> Result<()> {
        let _changing = self.attached.changing.lock();
        let mut tenures = self.attached.tenures.lock();
        let Some(at) = tenures.iter().position(|it| it.directory.key == directory.key) else {
            return Ok(());
        };
        tenures[at].attachments -= 1;
        if tenures[at].attachments > 0 {
            return Ok(());
        }
        let reloader = tenures[at].reloader.take();
        drop(tenures);
        self.cool_down(directory, reloader);
        let outcome = directory.detach();
        self.attached.tenures.lock().remove(at);
        self.retire_idle(|node| node.dir == directory.key);
        outcome
    }
}

impl Attachment {
    pub(super) fn directory(&self) -> &Arc<Directory> {
        self.directory.as_ref().expect("only closing takes it")
    }

    /// Its log ring.
    #[doc(hidden)]
    pub fn ring(&self) -> LogRing {
        LogRing(self.directory().ring.clone())
    }

    /// Lets go, and reports what dropping would only log. The last to let go drains the ring, saves
    /// the cache's warmth and unlocks; the directory then needs no recovery.
    pub fn close(mut self) -> Result<()> {
        self.release()
    }

    fn release(&mut self) -> Result<()> {
        self.directory.take().map_or(Ok(()), |directory| self.fs.shared().detach(&directory))
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if let Err(error) = self.release() {
            tracing::warn!(%error, "a directory was not detached cleanly, and will need recovery");
        }
    }
}

impl std::fmt::Debug for Attachment {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Attachment").field(&self.directory().path).finish()
    }
}
