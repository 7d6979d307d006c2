//! Makes sure that deleting always gets the user out of a full disk.
//!
//! Values are refused before they would eat into a reserve, and files are kept small enough for a
//! flush and a compaction to fit in it. Since other programs can fill the disk too, part of the
//! reserve is held in a file with no name, which is given up when a delete or a compaction needs it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tierkv_fs::{HeldSpace, Place};

use super::Upkeep;
use super::chores::Chore;
use crate::base::error::{Error, ErrorKind, Result};
use crate::parts::catalog::Family;
use crate::parts::memory::Plan;

/// For the MANIFEST, the OPTIONS file and the smallest of tables.
const LEAST_HELD_BYTES: u64 = 1 << 20;
/// What has been given up is left to be used for this long.
const RELEASE_TIME: Duration = Duration::from_secs(10);
/// A flush or a compaction that is running may free enough by then.
const PASSING_SHORTAGE: Duration = Duration::from_secs(2);
/// The longest that a value waits for compaction to catch up, each time that upkeep has a look.
const CATCH_UP_TIME: Duration = Duration::from_secs(1);
/// RocksDB pauses for a second after each failed flush, and then flushes every memtable.
const RESUME_TIME: Duration = Duration::from_secs(4);
/// Each table that was begun before there was room can fail in its turn.
const ATTEMPTS: usize = 4;

#[derive(Default)]
pub(super) struct Space {
    held: Mutex<Held>,
    /// What is held on the disks of the tables. Like `reserve`, it is a figure and orders nothing.
    held_bytes: AtomicU64,
    reserve: AtomicU64,
    table_bytes: AtomicU64,
    /// Whether the compactions that are due may need more space than is free.
    is_behind: AtomicBool,
    /// Since when values have been refused.
    short_since: Mutex<Option<Instant>>,
    /// A large value is refused before there is a shortage for all.
    last_refusal: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Held {
    files: Vec<(PathBuf, HeldSpace, u64)>,
    released: Option<Instant>,
}

impl Upkeep {
    /// Says how much may be written before the next call, or refuses a write that stores `bytes`.
    pub fn admit(&self, bytes: u64) -> Result<u64> {
        self.wake_keeper();
        let between_looks = self.db.memory.memtables().1 / 64;
        // A disk that cannot be asked is left to report its own errors.
        let Ok(mut places) = self.db.fs.places(&self.db.dir) else { return Ok(between_looks) };
        if self.space.held_bytes.load(Relaxed) < 2 * self.db.memory.memtables().0 {
            // The keeper may be waiting for a slow flush, while the memtables outgrow what is held.
            self.hold(&places);
            places = self.db.fs.places(&self.db.dir).unwrap_or(places);
        }
        let spare = self.spare_bytes(&places);
        // Once in the log, and once in a table.
        if spare <= 2 * bytes {
            *self.space.last_refusal.lock() = Some(Instant::now());
            self.wake_cleaner();
            return Err(self.refusal(&places));
        }
        Ok(between_looks.min(spare / 4))
    }

    /// Whether values have to call [`await_compaction`](Self::await_compaction) first.
    #[inline]
    pub fn is_behind(&self) -> bool {
        self.space.is_behind.load(Relaxed)
    }

    /// A compaction keeps its input until it ends, and the further behind it is the more it takes.
    #[cold]
    pub fn await_compaction(&self) {
        let started = Instant::now();
        while self.is_behind() && started.elapsed() < CATCH_UP_TIME {
            std::thread::sleep(Duration::from_millis(10));
            if self.db.fs.places(&self.db.dir).is_ok_and(|places| !self.backlog_outgrows(&places)) {
                break;
            }
        }
        self.space.is_behind.store(false, Relaxed);
    }

    fn backlog_outgrows(&self, places: &[Place]) -> bool {
        let room = self.free_bytes(places) / 3 * 2;
        let pending =
            |it: Arc<Family>| it.column.number(c"rocksdb.estimate-pending-compaction-bytes");
        self.census().table_bytes > room
            && self.db.rocks.number(c"rocksdb.num-running-compactions") > 0
            && self.db.events.starved_compaction().is_none()
            && self.families().into_iter().map(pending).sum::<u64>() > room
    }

    /// Why values are refused, if they are.
    pub fn shortage(&self) -> Option<Error> {
        self.space.short_since.lock().as_ref()?;
        let places = self.db.fs.places(&self.db.dir).ok()?;
        (self.spare_bytes(&places) == 0).then(|| self.refusal(&places))
    }

    /// Whether values have only just begun to be refused, and work is under way that may end that.
    pub fn shortage_may_pass(&self) -> bool {
        let work = [c"rocksdb.num-running-flushes", c"rocksdb.num-running-compactions"];
        let is_new =
            self.space.short_since.lock().is_some_and(|at| at.elapsed() < PASSING_SHORTAGE);
        is_new && work.iter().any(|property| self.db.rocks.number(property) > 0)
    }

    /// Runs work that frees space, and gives it the reserve if it lacks some to do so.
    pub fn with_reserve<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        for _ in 1..ATTEMPTS {
            match work() {
                Err(error) if error.kind() == ErrorKind::NoSpace => {}
                outcome => return outcome,
            }
            self.release_held_space();
            let started = Instant::now();
            while self.db.events.is_out_of_space() && started.elapsed() < RESUME_TIME {
                self.db.events.allow_resuming();
                std::thread::sleep(Duration::from_millis(10));
            }
            if self.db.events.starved_compaction().is_some() {
                // RocksDB tries it again after a second.
                std::thread::sleep(Duration::from_secs(1));
            }
        }
        work()
    }

    fn release_held_space(&self) {
        let mut held = self.space.held.lock();
        held.released = Some(Instant::now());
        self.space.held_bytes.store(0, Relaxed);
        if held.files.is_empty() {
            return;
        }
        self.chores.count(Chore::ReleaseReserve);
        for (path, file, _) in held.files.drain(..) {
            drop(file);
            // A journalling file system hands out freed blocks only after its next commit.
            let _ = self.db.fs.sync_dir(path);
        }
    }

    /// For closing, once the threads that would hold it again have stopped.
    pub fn stop_holding_space(&self) {
        self.space.held.lock().files.clear();
    }

    pub(super) fn is_short_of_space(&self) -> bool {
        let has_refused =
            self.space.last_refusal.lock().is_some_and(|at| at.elapsed() < RELEASE_TIME);
        has_refused || self.db.events.is_out_of_space() || self.shortage().is_some()
    }

    pub(super) fn free_and_reserve(&self) -> (u64, u64) {
        let places = self.db.fs.places(&self.db.dir).unwrap_or_default();
        (self.free_bytes(&places), self.space.reserve.load(Relaxed))
    }

    /// Resumes writes that a full disk has stopped, unless the flush that it takes would fail too.
    pub(super) fn try_to_resume(&self) {
        let places = self.db.fs.places(&self.db.dir).unwrap_or_default();
        let for_tables: u64 =
            places.iter().filter(|it| it.holds_data).map(|it| it.free_bytes).sum();
        let for_logs = places.first().map_or(0, |it| it.free_bytes);
        if for_tables > self.db.memory.memtables().0 / 2 && for_logs > 0 {
            self.chores.count(Chore::Resume);
            self.db.events.allow_resuming();
        }
    }

    /// Fits the files' sizes, the reserve and what is held of it to the disk and the data.
    pub(super) fn tend_space(&self) {
        let Ok(places) = self.db.fs.places(&self.db.dir) else { return };
        self.space.is_behind.store(self.backlog_outgrows(&places), Relaxed);
        let table_bytes = self.census().table_bytes;
        let disk = self.free_bytes(&places).saturating_add(table_bytes);
        let plan = self.db.configuration.lock().plan;
        let fitted = Plan::new(plan.budget).on_disk(disk).for_data(table_bytes);
        self.space.reserve.store(fitted.disk_reserve(), Relaxed);
        // Logs and compactions make the figure swing a little.
        let differs = |now: u64, then: u64| now.abs_diff(then) > now.min(then) / 2;
        if (differs(disk, plan.disk) || differs(table_bytes, plan.data))
            && !fitted.has_sizes_of(&plan)
            && self.db.ledger.manifest.is_sound()
            && let Some(_administration) = self.administration.try_lock()
        {
            let fit = |plan: &Plan| Plan::new(plan.budget).on_disk(disk).for_data(table_bytes);
            let fit = || self.change_plan(fit);
            let _ = self.chores.run(Chore::FitToDisk, fit);
        }
        self.space.table_bytes.store(table_bytes, Relaxed);
        self.hold(&places);
    }

    fn hold(&self, places: &[Place]) {
        // Enough to drain the ring, flush the memtables, and log and flush many deletes.
        let (unflushed, for_deletes) =
            (self.db.memory.memtables().0, self.space.table_bytes.load(Relaxed) / 16);
        let wanted =
            LEAST_HELD_BYTES + unflushed + unflushed.min(self.db.ring.capacity()) + for_deletes;
        let bytes = wanted.min(self.space.reserve.load(Relaxed) / 4 * 3);
        let mut held = self.space.held.lock();
        if held.released.is_some_and(|at| at.elapsed() < RELEASE_TIME) {
            return;
        }
        let devices = places.iter().filter(|place| place.holds_data).count().max(1) as u64;
        let mut for_tables = 0;
        for place in places {
            let wanted = if place.holds_data { bytes / devices } else { bytes };
            let known = held.files.iter().position(|(path, ..)| *path == place.path);
            let has = known.map_or(0, |at| held.files[at].2);
            // It is resized seldom, and never takes the last of the space.
            let grows = wanted > has && place.free_bytes > 2 * wanted;
            let mut now = has;
            if grows || has > 3 * wanted {
                let file = known.map(|at| held.files.swap_remove(at).1);
                let file = file.map_or_else(|| self.db.fs.hold_space(place), Ok);
                let size = wanted + wanted / 4;
                now = match file.and_then(|file| file.resize(size).map(|()| file)) {
                    Ok(file) => {
                        held.files.push((place.path.clone(), file, size));
                        size
                    }
                    Err(_) => 0,
                };
            }
            for_tables += if place.holds_data { now } else { 0 };
        }
        self.space.held_bytes.store(for_tables, Relaxed);
    }

    /// What is held counts as free.
    fn free_bytes(&self, places: &[Place]) -> u64 {
        let free = places.iter().filter(|place| place.holds_data).map(|place| place.free_bytes);
        free.fold(self.space.held_bytes.load(Relaxed), u64::saturating_add)
    }

    /// What new values may take. A shortage ends only when there is some to spare.
    fn spare_bytes(&self, places: &[Place]) -> u64 {
        let reserve = self.space.reserve.load(Relaxed);
        let spare = self.free_bytes(places).saturating_sub(reserve + self.db.memory.memtables().0);
        let mut short_since = self.space.short_since.lock();
        if spare > if short_since.is_some() { reserve / 8 } else { reserve / 256 } {
            *short_since = None;
            return spare;
        }
        if short_since.is_none() {
            tracing::warn!(reserve, "the disk is full, so values are refused; deletes still work");
            *short_since = Some(Instant::now());
            self.wake_cleaner();
        }
        0
    }

    fn refusal(&self, places: &[Place]) -> Error {
        let paths: Vec<_> = places.iter().filter(|it| it.holds_data).map(|it| &it.path).collect();
        let message = format!(
            "IO error: No space left on device: {} bytes are free in {paths:?}, and {} are kept \
             so that deleting works",
            self.free_bytes(places),
            self.space.reserve.load(Relaxed),
        );
        Error::new(ErrorKind::NoSpace, message)
    }
}
