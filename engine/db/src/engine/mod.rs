//! The parts of an open database, and their life cycle.

pub(crate) mod backup;
pub(crate) mod open;
pub(crate) mod read;
mod stats;
mod write;

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tierkv_fs::{Attachment, Fs};

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::limits::Limits;
use crate::base::mutation::DEFAULT_FAMILY;
use crate::options::Configuration;
use crate::options::tuning;
use crate::parts::catalog::{self, Catalog, Family, FamilyName};
use crate::parts::combiner::Combiner;
use crate::parts::expiry::Clock;
use crate::parts::memory::{self, Governor, Memory, Plan};
use crate::parts::read_threads::ReadThreads;
use crate::parts::records::RecordCache;
use crate::parts::watch::Feed;
use crate::parts::writer::Writer;
use crate::rocks::heat::HotKeys;
use crate::rocks::{Events, Rocks};

/// Lock order: `admission`, the writer's turn, `catalog`, `configuration`.
///
/// Fields are dropped in order: the governor, all that refers to RocksDB, and then the directory.
pub(crate) struct Engine {
    pub _governor: Governor,
    pub catalog: Arc<RwLock<Catalog>>,
    pub rocks: Arc<Rocks>,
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
    pub clock: Arc<Clock>,
    pub memory: Arc<Memory>,
    pub events: Arc<Events>,
    pub read_threads: ReadThreads,
    pub configuration: Mutex<Configuration>,
}

impl Engine {
    pub fn families(&self) -> Vec<Arc<Family>> {
        self.catalog.read().all()
    }

    pub fn create_family(&self, name: FamilyName) -> Result<Arc<Family>> {
        let mut writer = self.combiner.turn();
        writer.check_open()?;
        self.catalog.read().check_room_for(&name.namespace)?;
        let options = self.configuration.lock().family_options(&name)?;
        let column = self.rocks.create_column(&name.column(), &options)?;
        let may_replace_another = self.catalog.read().has_dropped_any;
        let watchable_after = if may_replace_another { self.rocks.sequence() + 1 } else { 0 };
        let family = Family::new(name, column, watchable_after);
        if may_replace_another {
            self.catalog.write().insert_unnamed(family.clone());
            self.number_creation(&mut writer, family.id);
        }
        self.catalog.write().insert(family.clone());
        Ok(family)
    }

    pub fn drop_family(&self, name: &str) -> Result<()> {
        let family = self.catalog.read().by_name(name)?.clone();
        if family.id == DEFAULT_FAMILY {
            return Err(Error::invalid("the default namespace cannot be dropped"));
        }
        // A handle that outlives the namespace would pin its memtable, outside any flush's reach.
        // A failure is no reason to stop: dropping may be how room is made on a full disk.
        let _ = family.column.flush(true);
        let writer = self.combiner.turn();
        writer.check_open()?;
        family.check_alive()?;
        family.column.drop_family()?;
        self.catalog.write().remove(&family);
        self.events.end_stall(&FamilyName { namespace: name.into(), ttl: family.ttl }.column());
        self.feed.end_family(family.id, &catalog::not_found(name));
        Ok(())
    }

    pub fn flush(&self) -> Result<()> {
        let families = self.families();
        // All are started before any is waited for, so that they run side by side.
        for wait in [false, true] {
            for family in &families {
                match family.column.flush(wait) {
                    // RocksDB starts none during a write stop, but does when asked to wait.
                    Err(_) if !wait => {}
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    Err(_) if family.check_alive().is_err() => {}
                    outcome => outcome?,
                }
            }
        }
        Ok(())
    }

    pub fn health(&self) -> Result<()> {
        let stuck = || self.fs.stuck_error().map(|text| Error::new(ErrorKind::Io, text));
        self.events.failure().or_else(stuck).map_or(Ok(()), Err)
    }

    pub fn set_memory(&self, bytes: u64) -> Result<()> {
        memory::check_budget(bytes)?;
        let plan = Plan::new(bytes);
        let _one_at_a_time = self.admission.lock();
        let mut configuration = self.configuration.lock();
        configuration.budget = bytes;
        let family_sizes = configuration.not_set_by_user(&tuning::family_sizes(&plan));
        let database_sizes = configuration.not_set_by_user(&tuning::database_sizes(&plan));
        self.feed.set_capacity(configuration.watch_history());
        drop(configuration);

        self.memory.set_budget(&plan);
        let no_drops = self.combiner.turn();
        self.families().iter().try_for_each(|family| family.column.set_sizes(&family_sizes))?;
        drop(no_drops);
        self.rocks.set_sizes(&database_sizes)?;
        if self.memory.memtables_exceed_share(0) { self.flush() } else { Ok(()) }
    }

    /// Stops writes and watchers, and leaves no log to replay. Only the first call does anything.
    pub fn shut_down(&self) -> Result<()> {
        if std::mem::replace(&mut self.combiner.turn().closed, true) {
            return Ok(());
        }
        self.feed.close();
        self.rocks.stop_manual_compactions();
        self.events.failure().map_or_else(|| self.flush(), Err)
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
