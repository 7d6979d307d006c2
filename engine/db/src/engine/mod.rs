//! The parts of an open database, and their life cycle.

pub(crate) mod backup;
mod families;
pub(crate) mod member;
pub(crate) mod open;
pub(crate) mod read;
mod read_set;
mod stats;
mod tables;
mod upkeep;
pub(crate) mod walk;
pub(crate) mod write;

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tierkv_fs::{Attachment, Fs, LogRing};

use self::upkeep::{Upkeep, UpkeepThreads};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::limits::Limits;
use crate::env::Ledger;
use crate::parts::catalog::{Catalog, Family};
use crate::parts::clock::Clock;
use crate::parts::combiner::Combiner;
use crate::parts::memory::{self, Governor, Memory, Plan};
use crate::parts::position::Positions;
use crate::parts::read_threads::ReadThreads;
use crate::parts::recent_writes::RecentWrites;
use crate::parts::records::RecordCache;
use crate::parts::sequence::Numbering;
use crate::parts::visibility::Visibility;
use crate::parts::watch::Feed;
use crate::parts::writer::Writer;
use crate::rocks::heat::HotKeys;
use crate::rocks::{Events, Rocks};

/// Lock order: upkeep's `administration`, `admission`, the writer's turn, `catalog`.
///
/// Fields are dropped in order: the threads, all that refers to RocksDB, and then the directory.
pub(crate) struct Engine {
    pub _governor: Governor,
    pub upkeep_threads: UpkeepThreads,
    pub upkeep: Arc<Upkeep>,
    pub catalog: Arc<RwLock<Catalog>>,
    pub visibility: Visibility,
    pub rocks: Arc<Rocks>,
    pub ring: LogRing,
    pub way_back: open::WayBack,
    pub attachment: Option<Attachment>,
    /// Tells this open database from all others in the process.
    pub instance: u64,
    pub dir: PathBuf,
    pub limits: Limits,
    pub sync_every_write: bool,
    pub fs: Fs,
    pub combiner: Combiner<Writer>,
    /// Held by a writer that has to make room in memory first.
    pub admission: Mutex<()>,
    pub backing_up: Mutex<()>,
    pub records: Arc<RecordCache>,
    pub hot_keys: Arc<HotKeys>,
    pub feed: Arc<Feed>,
    pub recent_writes: Arc<RecentWrites>,
    pub clock: Arc<Clock>,
    pub memory: Arc<Memory>,
    pub events: Arc<Events>,
    pub read_threads: ReadThreads,
    pub ledger: Arc<Ledger>,
    pub numbering: Numbering,
    /// Only a replica has them. Its users never see RocksDB's numbers.
    pub positions: Option<Positions>,
}

impl Engine {
    pub fn families(&self) -> Vec<Arc<Family>> {
        self.catalog.read().all()
    }

    pub fn namespaces(&self) -> Vec<Arc<Family>> {
        let mut families = self.families();
        families.retain(|family| family.is_namespace());
        families
    }

    /// The number of the last write, as users know it.
    pub fn sequence(&self) -> u64 {
        match &self.positions {
            Some(positions) => positions.current().sequence,
            None => self.visibility.sequence(),
        }
    }

    pub fn flush(&self) -> Result<()> {
        self.upkeep.flush_all()
    }

    pub fn health(&self) -> Result<()> {
        let stuck = || self.fs.stuck_error().map(|text| Error::new(ErrorKind::Io, text));
        self.events.failure().or_else(stuck).or_else(|| self.upkeep.shortage()).map_or(Ok(()), Err)
    }

    pub fn set_memory(&self, bytes: u64) -> Result<()> {
        memory::check_budget(bytes)?;
        let _administration = self.upkeep.administration.lock();
        self.memory.set_budget(&Plan::new(bytes));
        self.hot_keys.set_budget(bytes);
        let changed =
            self.upkeep.change_plan(|plan| Plan::new(bytes).on_disk(plan.disk).for_data(plan.data));
        self.upkeep.tend_ring();
        self.feed.set_capacity(self.upkeep.configuration().lock().watch_history());
        changed.and_then(|()| self.upkeep.make_room(0))
    }

    /// Stops writes and watchers, and leaves no log to replay. Only the first call does anything.
    pub fn shut_down(&self) -> Result<()> {
        if std::mem::replace(&mut self.combiner.turn().closed, true) {
            return Ok(());
        }
        // The writers hear of a failure, and the flush meets it again.
        let _ = self.reveal_all();
        self.feed.close();
        self.upkeep_threads.stop();
        self.upkeep.stop_holding_space();
        self.events.check_running()?;
        self.flush()?;
        self.upkeep.end_burst()?;
        if self.has_expiring_keys() {
            self.clock.save(&self.fs, &self.dir)?;
        }
        self.upkeep.save_options()
    }

    pub fn has_expiring_keys(&self) -> bool {
        self.families().iter().any(|family| family.ttl)
    }

    /// Closes RocksDB and then the directory.
    pub fn release(mut self) -> Result<()> {
        let attachment = self.attachment.take();
        drop(self);
        Ok(attachment.map_or(Ok(()), Attachment::close)?)
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if let Err(error) = self.shut_down() {
            tracing::warn!(%error, "closed without a flush; the next open replays the log");
        }
    }
}
