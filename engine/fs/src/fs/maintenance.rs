//! The background threads of a file layer, and what each does in one turn.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::{Fs, Shared};
use crate::error::Result;
use crate::volume::Device;
use crate::worker::Worker;

/// No page stays dirty for much longer than this.
const JANITOR_INTERVAL: Duration = Duration::from_secs(5);
/// The list of hot pages is saved every so many of the janitor's turns, in case of a kill.
const TURNS_BETWEEN_SAVES: u64 = 6;
const MIGRATION_INTERVAL: Duration = Duration::from_millis(10);
const IDLE_MIGRATION_INTERVAL: Duration = Duration::from_millis(40);
/// A device's thread is woken when there is work; this only bounds the cost of a missed crossing.
const FLUSHER_INTERVAL: Duration = Duration::from_millis(500);

pub(super) fn start(shared: &Arc<Shared>) -> Result<Vec<Worker>> {
    let options = &shared.context.options;
    if !options.background {
        return Ok(Vec::new());
    }
    let mut workers =
        vec![janitor(shared.clone())?, warmer(shared.clone())?, fitter(shared.clone())?];
    workers.extend(
        options.tier.as_ref().map(|tier| migrator(shared.clone(), tier.period)).transpose()?,
    );
    Ok(workers)
}

fn janitor(shared: Arc<Shared>) -> Result<Worker> {
    let (mut turn, mut loaded_at_last_save) = (0_u64, 0);
    Worker::spawn("janitor", Arc::default(), move || {
        shared.cache().dirty.expire();
        shared.retire_deleted();
        shared.cache().give_up_on_heirs();
        let stats = shared.cache().stats();
        let loaded = stats.misses + stats.flushed_by_writers + stats.flushed_in_background;
        if turn % TURNS_BETWEEN_SAVES == 1 && loaded != loaded_at_last_save {
            loaded_at_last_save = loaded;
            shared.attached.for_each_steady(|directory| shared.save_hot_pages(directory));
        }
        turn += 1;
        JANITOR_INTERVAL
    })
}

fn warmer(shared: Arc<Shared>) -> Result<Worker> {
    Worker::spawn("warm", shared.cache().heirs.work.clone(), move || {
        if shared.cache().load_heirs() { Duration::ZERO } else { JANITOR_INTERVAL }
    })
}

fn fitter(shared: Arc<Shared>) -> Result<Worker> {
    Worker::spawn("fit", shared.cache().overhead.drifted.clone(), move || {
        shared.cache().fit_to_budget();
        Duration::from_secs(3600)
    })
}

fn migrator(shared: Arc<Shared>, period: Duration) -> Result<Worker> {
    let mut period_began = Instant::now();
    Worker::spawn("migrate", Arc::default(), move || {
        let cache = shared.cache();
        cache.fit_to_budget();
        let is_busy = cache.migrate();
        if period_began.elapsed() >= period {
            period_began = Instant::now();
            cache.end_period();
        }
        period.min(if is_busy { MIGRATION_INTERVAL } else { IDLE_MIGRATION_INTERVAL })
    })
}

/// Starts the device's thread, on the device's NUMA node, unless it is running.
pub(super) fn ensure_flusher(fs: &Fs, device: &Arc<Device>) -> Result<()> {
    if !fs.shared().context.options.background || device.has_flusher.load(SeqCst) {
        return Ok(());
    }
    let mut workers = fs.0.workers.lock();
    if !device.has_flusher.load(SeqCst) {
        let (shared, flushed) = (fs.shared().clone(), device.clone());
        let mut node = device.node(shared.disk());
        workers.push(Worker::spawn("flush", shared.cache().dirty.work.clone(), move || {
            node.take().inspect(|&node| shared.cache().topology.move_thread_to(node));
            if shared.cache().flush_device(&flushed) { Duration::ZERO } else { FLUSHER_INTERVAL }
        })?);
        device.has_flusher.store(true, SeqCst);
    }
    Ok(())
}

#[cfg(feature = "testing")]
impl Fs {
    /// One turn of every background thread, and the end of one of the tier's periods.
    #[doc(hidden)]
    pub fn tick(&self) {
        let (shared, cache) = (self.shared(), self.shared().cache());
        cache.dirty.expire();
        for device in shared.context.devices.all() {
            cache.flush_device(&device);
        }
        cache.fit_to_budget();
        cache.migrate();
        cache.end_period();
        shared.retire_deleted();
        while cache.load_heirs() {}
        shared.attached.for_each_steady(|directory| {
            // A failure that matters sticks to the ring.
            let _ = directory.ring.tend();
            shared.save_hot_pages(directory);
        });
    }
}
