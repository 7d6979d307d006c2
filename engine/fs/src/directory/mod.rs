//! An attached directory: locked, its devices verified, its ring running, perhaps on the tier.
//!
//! Attaching first looks at everything, so that a refusal changes nothing, and only then writes.

mod hot_pages;
mod inspect;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use hot_pages::HotPages;
pub(crate) use inspect::{Inspection, lock};
use parking_lot::Mutex;

use crate::cache::Cache;
use crate::error::{Context as _, Result};
use crate::io::{Disk, sync_dir};
use crate::log::{Ring, RingCounters};
use crate::options::FsOptions;
use crate::tier::Tier;
use crate::volume::{Devices, RingPlace, Volume};
use crate::worker::Worker;

/// A quiet ring is drained this often, which also bounds what a power loss takes.
const DRAIN_INTERVAL: Duration = Duration::from_secs(1);

/// A file or directory, whatever it is called: its file system and inode.
pub(crate) type Key = (u64, u64);

/// What all the directories of one file layer share.
pub(crate) struct Context {
    pub disk: Arc<dyn Disk>,
    pub options: FsOptions,
    pub cache: Cache,
    pub devices: Devices,
    pub ring_counters: Arc<RingCounters>,
}

pub(crate) struct Directory {
    pub key: Key,
    pub path: PathBuf,
    pub ring: Arc<Ring>,
    /// Whether the tier serves it.
    pub has_tier: bool,
    volume: Mutex<Arc<Volume>>,
    drainer: Mutex<Option<Worker>>,
    /// With a descriptor of the directory, so that syncing it needs no new one.
    lock: Mutex<Option<Box<dyn Send + Sync>>>,
}

impl Directory {
    /// `sibling` is the volume of a directory that this file layer has attached before.
    pub fn attach(
        context: &Context,
        (dir, key): (&Path, Key),
        sibling: Option<u64>,
        has_tier: bool,
    ) -> Result<Self> {
        let Context { disk, options, cache, .. } = context;
        let dir_lock = lock(&**disk, &dir.join(crate::names::LOCK), dir)?;
        let held_open = disk.hold_dir(dir).context(dir, "open")?;
        let Inspection { mut volume, recovery } = Inspection::of(context, dir)?;
        let survey = volume.has_devices().then(|| volume.survey()).transpose()?.unwrap_or_default();
        survey.refuse_lost_parts()?;
        let newcomers = if volume.has_devices() { &[] } else { &options.devices[..] };
        volume.vet_newcomers(newcomers, sibling)?;
        let tier = options.tier.as_ref().filter(|_| has_tier);
        let tier_claim =
            tier.map(|tier| inspect::claim_tier(context, tier, &volume)).transpose()?;

        // What follows relies on the label, which a killed process may have left volatile.
        sync_dir(&**disk, dir)?;
        recovery.into_iter().try_for_each(|it| it.carry_out(&**disk, dir))?;
        if volume.label.ring.take().is_some() {
            volume.commit()?;
        }
        if !newcomers.is_empty() {
            volume.admit(&context.devices, newcomers)?;
        }
        volume.probe_direct_io()?;
        volume.sweep(survey)?;

        let last_epoch = std::mem::replace(&mut volume.label.epoch, disk.random() | 1);
        if let Some((tier, claim)) = tier.zip(tier_claim) {
            claim.abandoned.map(|ring| ring.discard()).transpose()?;
            if let Some(tier_lock) = claim.lock {
                let (tier, slots) = Tier::open(&**disk, tier, options.ring_size, tier_lock)?;
                cache.add_tier(tier, slots)?;
            }
            volume.label.tier = disk.canonical(&tier.path).ok();
        }
        let tier = cache.tier().filter(|_| has_tier);
        let (place, region) = match tier.and_then(|tier| tier.ring.clone()) {
            Some(region) => (RingPlace::Tier, region),
            None => (RingPlace::Directory, Ring::file_in(&**disk, dir, options)?.into()),
        };
        let epoch = volume.label.epoch;
        let ring = Ring::start(
            disk,
            &volume.dir,
            (region, matches!(place, RingPlace::Directory), epoch),
            options,
            context.ring_counters.clone(),
        )?;
        volume.label.ring = Some(place);
        volume.commit()?;
        tier.map(|tier| tier.begin(last_epoch, epoch)).transpose()?;

        let ring = Arc::new(ring);
        Ok(Self {
            key,
            path: volume.dir.clone(),
            drainer: Mutex::new(options.background.then(|| drainer(&ring)).transpose()?),
            ring,
            has_tier,
            volume: Mutex::new(Arc::new(volume)),
            lock: Mutex::new(Some(Box::new((dir_lock, held_open)))),
        })
    }

    pub fn volume(&self) -> Arc<Volume> {
        self.volume.lock().clone()
    }

    pub fn change_volume(&self, change: impl FnOnce(&mut Volume) -> Result<()>) -> Result<()> {
        let mut volume = self.volume.lock();
        change(Arc::make_mut(&mut volume))
    }

    /// Unlocks the directory even if it cannot be left clean. The next attach then recovers it.
    pub fn detach(&self) -> Result<()> {
        let _unlocks_last = self.lock.lock().take();
        drop(self.drainer.lock().take());
        self.ring.close()?;
        self.change_volume(|volume| {
            volume.label.ring = None;
            volume.commit()
        })
    }
}

fn drainer(ring: &Arc<Ring>) -> Result<Worker> {
    let (ring, signal) = (ring.clone(), ring.filling.clone());
    let mut was_failing = false;
    Worker::spawn("drain", signal, move || {
        let failure = ring.tend().err();
        if let Some(error) = failure.as_ref().filter(|_| !was_failing) {
            tracing::warn!(%error, "cannot drain the log ring");
        }
        was_failing = failure.is_some();
        DRAIN_INTERVAL
    })
}
