//! Carrying the cache's contents over a restart: in the tier, or else as a list of pages to reload.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::nodes::{NodeRef, descriptor_limit};
use super::{Shared, key_of};
use crate::directory::{Directory, HotPages};
use crate::error::Result;
use crate::io::list_sorted;
use crate::names;
use crate::options::FileKind;
use crate::worker::Worker;

/// Small enough that a reader who wants one of them is not kept waiting.
const RELOAD_PAGES: usize = 256;

/// Files that are opened for their warmth take one part in this many of the descriptors.
const DESCRIPTOR_SHARE: u64 = 4;

pub(super) struct Reloader {
    _worker: Worker,
}

/// Counts as a reload under way for as long as it lives.
struct Reloading(Arc<Shared>);

impl Drop for Reloading {
    fn drop(&mut self) {
        self.0.attached.reloading.fetch_sub(1, SeqCst);
    }
}

/// Opens a directory's files ahead of their user. They stay open for it, so this stops at a share
/// of the process's file descriptors.
struct Forerunner {
    shared: Arc<Shared>,
    dir: PathBuf,
    opened: BTreeSet<OsString>,
    spare_descriptors: u64,
}

impl Forerunner {
    fn new(shared: &Arc<Shared>, directory: &Directory) -> Self {
        Self {
            shared: shared.clone(),
            dir: directory.path.clone(),
            opened: BTreeSet::new(),
            spare_descriptors: descriptor_limit() / DESCRIPTOR_SHARE,
        }
    }

    fn open(&mut self, name: &OsStr) -> Option<NodeRef> {
        let is_data = (self.shared.context.options.classify)(name) == FileKind::Data;
        let is_affordable = self.spare_descriptors > 0 || self.opened.contains(name);
        if names::is_own(name) || !is_data || !is_affordable {
            return None;
        }
        // Whoever needs the file will hear why it does not open.
        let mut node = self.shared.open_node(&self.dir.join(name), true).ok()??;
        node.is_anticipated = true;
        if self.opened.insert(name.to_owned()) {
            let held = node.file.store.open_files();
            self.spare_descriptors = self.spare_descriptors.saturating_sub(held);
            if self.spare_descriptors == 0 {
                tracing::warn!("the limit on open files is low, so some files may start cold");
            }
        }
        Some(node)
    }
}

impl Shared {
    pub(super) fn warm_up(
        self: &Arc<Self>,
        directory: &Arc<Directory>,
    ) -> Result<Option<Reloader>> {
        let mut forerunner = Forerunner::new(self, directory);
        if directory.has_tier {
            let names = list_sorted(self.disk(), &directory.path)?;
            let nodes: Vec<_> = names.iter().filter_map(|name| forerunner.open(name)).collect();
            let files: Vec<_> = nodes.iter().map(|node| node.file.clone()).collect();
            return self.cache().bind_tier(&files).map(|()| None);
        }
        if !self.saves_hot_pages(directory) {
            return Ok(None);
        }
        let list = HotPages::load(self.disk(), &directory.path).unwrap_or_else(|error| {
            tracing::warn!(%error, "starting with a cold cache");
            HotPages::default()
        });
        if list.groups.is_empty() {
            return Ok(None);
        }
        let mut steps = self.reload(forerunner, list);
        if !self.context.options.background {
            steps.for_each(drop);
            return Ok(None);
        }
        self.attached.reloading.fetch_add(1, SeqCst);
        let mut reloading = Some(Reloading(self.clone()));
        let step = move || {
            if reloading.is_some() && steps.next().is_some() {
                return Duration::ZERO;
            }
            reloading = None;
            Duration::from_secs(3600)
        };
        Worker::spawn("reload", Arc::default(), step).map(|_worker| Some(Reloader { _worker }))
    }

    /// Each step loads one batch. They end when the cache is full.
    fn reload(
        self: &Arc<Self>,
        mut forerunner: Forerunner,
        list: HotPages,
    ) -> impl Iterator<Item = ()> + use<> {
        let shared = self.clone();
        let batches = list.groups.into_iter().flat_map(|group| {
            let mut pages = group
                .runs
                .into_iter()
                .flat_map(|(first, count)| u64::from(first)..u64::from(first) + u64::from(count));
            std::iter::from_fn(move || {
                let batch: Vec<_> = pages.by_ref().take(RELOAD_PAGES).collect();
                (!batch.is_empty()).then(|| (group.name.clone(), group.reused, batch))
            })
        });
        batches.map_while(move |(name, reused, pages)| {
            if let Some(node) = forerunner.open(&name) {
                // Whoever needs the page will hear why it does not load.
                let _ = shared.cache().reload(&node.file, &pages, reused);
            }
            shared.cache().has_room().then_some(())
        })
    }

    fn saves_hot_pages(&self, directory: &Directory) -> bool {
        self.context.options.reload_hot_pages && !directory.has_tier
    }

    /// Losing warmth loses no data, so failures are only logged.
    pub(super) fn cool_down(&self, directory: &Directory, reloader: Option<Reloader>) {
        if directory.has_tier {
            if let Err(error) = self.cache().unbind_tier(&self.nodes.all()) {
                tracing::warn!(%error, "the tier will start cold");
            }
        } else {
            self.save_hot_pages(directory);
        }
        drop(reloader);
    }

    /// A list that has not been reloaded yet is better than what the cache holds, and so is any
    /// list when nothing has been read, as by an offline tool.
    pub(super) fn save_hot_pages(&self, directory: &Directory) {
        if !self.saves_hot_pages(directory) || self.attached.is_reloading() {
            return;
        }
        let save = || {
            let mut list = HotPages::default();
            for name in list_sorted(self.disk(), &directory.path)? {
                let stat = self.stat_if_present(&directory.path.join(&name))?;
                if let Some(file) = stat.and_then(|stat| self.nodes.get(key_of(&stat))) {
                    list.add(&name, self.cache().resident_pages(&file));
                }
            }
            if list.groups.is_empty() { Ok(()) } else { list.save(self.disk(), &directory.path) }
        };
        if let Err(error) = save() {
            tracing::warn!(%error, "cannot save the list of hot pages");
        }
    }
}
