//! Carrying the cache's contents over a restart: in the tier, or else as a list of pages to reload.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Shared;
use super::nodes::NodeRef;
use crate::directory::{Directory, HotPages};
use crate::error::Result;
use crate::io::{Open, list_sorted};
use crate::names;
use crate::options::FileKind;
use crate::tier::Tier;
use crate::worker::Worker;

/// Small enough that a reader who wants one of them is not kept waiting.
const RELOAD_PAGES: usize = 256;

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

impl Shared {
    /// Opens a data file ahead of its user.
    fn anticipate(self: &Arc<Self>, dir: &Path, name: &OsStr) -> Option<NodeRef> {
        if names::is_own(name) || (self.context.options.classify)(name) != FileKind::Data {
            return None;
        }
        // Whoever needs the file will hear why it does not open.
        let mut node = self.open_node(&dir.join(name), true, Open::READ).ok()??;
        node.is_anticipated = true;
        Some(node)
    }

    /// Only the files that the tier may know stay open together, and its table bounds those.
    fn bind_tier(self: &Arc<Self>, dir: &Path) -> Result<()> {
        let known = self.cache().tier().map(Tier::fingerprints).unwrap_or_default();
        let in_use: HashSet<_> = self.nodes.all().iter().map(|file| file.id).collect();
        let matters = |NodeRef { file, .. }: &NodeRef| {
            in_use.contains(&file.id)
                || file.store.fingerprint().is_ok_and(|it| known.contains(&it))
        };
        let names = list_sorted(self.disk(), dir)?;
        let nodes = names.iter().filter_map(|name| self.anticipate(dir, name));
        let nodes: Vec<_> = nodes.filter(matters).collect();
        self.cache().bind_tier(&Vec::from_iter(nodes.iter().map(|node| node.file.clone())))
    }

    pub(super) fn warm_up(
        self: &Arc<Self>,
        directory: &Arc<Directory>,
    ) -> Result<Option<Reloader>> {
        if directory.has_tier {
            return self.bind_tier(&directory.path).map(|()| None);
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
        let mut steps = self.reload(directory.path.clone(), list);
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
    fn reload(self: &Arc<Self>, dir: PathBuf, list: HotPages) -> impl Iterator<Item = ()> + use<> {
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
            if let Some(node) = shared.anticipate(&dir, &name) {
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
                if let Some(file) = stat.and_then(|stat| self.nodes.get(stat.key())) {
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
