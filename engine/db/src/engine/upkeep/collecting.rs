//! Runs the passes that empty blob files: of their garbage, for scans, or for being tiny.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Upkeep;
use super::chores::Chore;
use super::reclaim::Thrift;
use super::survey::Notes;
use crate::base::error::Result;
use crate::base::range::KeyRange;
use crate::options::tuning;
use crate::parts::catalog::Family;
use crate::parts::values::Pass;
use crate::parts::values::victims::{Holdings, Reason, Rules, Victims};

/// All four are shares of what lives. A pass begins at this much garbage.
const TOLERATED: f64 = 0.16;
/// Writers are held to as much as leaves this much when the pass ends, but may add the next at least.
const MOST_GARBAGE: f64 = 0.2;
const LEAST_CREDIT: f64 = 0.02;
/// While they write, a pass moves this much at most.
const MOST_MOVED: f64 = 0.2;
const TOLERATED_ON_FULL_DISK: f64 = 1.0 / 16.0;

/// The small files that all namespaces together may have, and that each may whatever their number.
const SMALL_FILES: usize = 64;
const LEAST_SMALL_FILES: usize = 8;
/// A file that a pass could not empty is tried again after this long, or when a snapshot ends.
const STUCK_TIME: Duration = Duration::from_secs(600);

/// The victims that have outlived two passes: a snapshot needs them, or they are damaged. One pass
/// can miss the output of a compaction that was already running.
#[derive(Default)]
pub(super) struct Stuck {
    files: BTreeSet<u64>,
    missed_once: BTreeSet<u64>,
    /// When they are tried again.
    pub until: Option<Instant>,
}

impl Stuck {
    fn note_pass(&mut self, victims: &[u64], left: &BTreeSet<u64>) {
        for &victim in victims {
            if !self.missed_once.insert(victim) {
                self.files.insert(victim);
            }
        }
        self.files.retain(|file| left.contains(file));
        self.missed_once.retain(|file| left.contains(file));
        let until = || self.until.unwrap_or_else(|| Instant::now() + STUCK_TIME);
        self.until = (!self.files.is_empty()).then(until);
    }
}

impl Upkeep {
    pub fn is_moving_values(&self) -> bool {
        self.is_moving_values.load(Relaxed)
    }

    #[cold]
    pub fn await_collection(&self) {
        let _ = self.chores.run(Chore::DelayWrite, || {
            self.pacer.wait();
            Ok(())
        });
    }

    /// How many bytes of values may be put before a pass could be due. Half of them, to be safe.
    pub(super) fn garbage_headroom(&self, family: &Family, hidden: u64) -> u64 {
        let holdings =
            Holdings { files: family.column.blob_files(), hidden, ..Holdings::default() };
        ((TOLERATED * holdings.alive() as f64) as u64).saturating_sub(holdings.garbage()) / 2
    }

    /// Runs one pass if any is worth it, and says whether it has.
    pub(super) fn collect_blobs(
        &self,
        family: &Family,
        (notes, stuck): (&mut Notes, &mut Stuck),
        thrift: Thrift,
    ) -> Result<bool> {
        let mut files = family.column.blob_files();
        files.retain(|file| !stuck.files.contains(&file.number));
        if files.is_empty() {
            return Ok(false);
        }
        let tables = family.column.tables();
        notes.keep_only(&tables);
        let referring = || tables.iter().filter(|table| table.has_blobs);
        let (first, last) =
            (referring().map(|it| &it.first).min(), referring().map(|it| &it.last).max());
        let Some((first, last)) = first.zip(last) else { return Ok(false) };
        let holdings = Holdings {
            files,
            table_bytes: tables
                .iter()
                .filter(|it| it.overlaps(first, last))
                .map(|it| it.bytes)
                .sum(),
            hidden: notes.dead_blob_bytes(),
            expired: notes.expired_blobs(),
        };
        let Some((reason, victims)) = holdings.choose(self.rules(family, &holdings, thrift)) else {
            return Ok(false);
        };
        let mut pass = Pass { victims: victims.numbers.clone(), ..self.pass(family) };
        if reason == Reason::Garbage {
            let referred = holdings.blob_bytes() - holdings.garbage();
            pass =
                pass.paced(&self.pacer, self.credit(&holdings, &victims), referred, victims.moved);
        }
        // Until such a pass ends, scans take most of the disk's requests and the cache helps them little.
        let _room = (reason == Reason::Locality).then(|| {
            (pass.threads, pass.buffer_bytes) = (2 * pass.threads, self.db.memory.budget() / 4);
            self.db.memory.reserve(pass.buffer_bytes)
        });
        let chore = match reason {
            Reason::Garbage => Chore::CompactBlobs,
            Reason::Locality => Chore::CompactForScans,
            Reason::SmallFiles => Chore::CompactSmallBlobs,
        };
        self.is_moving_values.store(true, Relaxed);
        let outcome = self.chores.run(chore, || self.run_pass(family, pass, first, Some(last)));
        self.is_moving_values.store(false, Relaxed);
        outcome?;
        stuck.note_pass(
            &victims.numbers,
            &family.column.blob_files().iter().map(|it| it.number).collect(),
        );
        Ok(true)
    }

    fn rules(&self, family: &Family, holdings: &Holdings, thrift: Thrift) -> Rules {
        let (plan, families) =
            (self.db.configuration.lock().plan, self.family_count.load(Relaxed).max(1));
        // A pass begins with a flush, and so would keep the memtable from absorbing overwrites.
        let while_busy = if thrift.is_eager { 0 } else { 4 * plan.write_buffer / families as u64 };
        let while_written = (MOST_MOVED * holdings.alive() as f64) as u64;
        Rules {
            tolerated: if thrift.is_short_of_space { TOLERATED_ON_FULL_DISK } else { TOLERATED },
            least_dead: thrift.least_dead.max(while_busy),
            room: self.room_to_move(),
            step: if thrift.is_eager { u64::MAX } else { while_written.max(plan.table()) },
            inlines: self.inlines(family),
            most_small_files: (SMALL_FILES / families).max(LEAST_SMALL_FILES),
        }
    }

    /// What writers may add during a pass.
    fn credit(&self, holdings: &Holdings, victims: &Victims) -> u64 {
        let share = |share: f64| (share * holdings.alive() as f64) as u64;
        let left = holdings.garbage().saturating_sub(victims.freed);
        // A namespace of a few memtables cannot be held to a share of itself.
        let memtable = self.db.configuration.lock().plan.write_buffer;
        share(MOST_GARBAGE).max(6 * memtable).saturating_sub(left).max(share(LEAST_CREDIT))
    }

    fn room_to_move(&self) -> u64 {
        self.free_and_reserve().0 / 3
    }

    /// Rewrites the tables of `range`, and as many of their values as the disk has room for.
    pub(super) fn compact_with_values(&self, family: &Family, range: &KeyRange) -> Result<()> {
        let mut files = family.column.blob_files();
        files.sort_by_key(|file| {
            file.bytes.saturating_sub(file.dead_bytes) * 1024 / file.bytes.max(1)
        });
        let victims = Victims::default().take(&files, self.room_to_move(), |_| true).numbers;
        let pass = Pass { victims, inspects: family.ttl, ..self.pass(family) };
        self.run_pass(family, pass, range.start(), range.end())
    }

    /// One that does nothing.
    pub(super) fn pass(&self, family: &Family) -> Pass {
        Pass {
            family: family.id,
            fs: self.db.fs.clone(),
            dir: self.db.dir.clone(),
            victims: Vec::new(),
            inspects: false,
            buffer_bytes: self.db.memory.budget() / 32,
            threads: pass_threads(),
            pace: None,
        }
    }

    /// Both ends are included.
    pub(super) fn run_pass(
        &self,
        family: &Family,
        pass: Pass,
        first: &[u8],
        last: Option<&[u8]>,
    ) -> Result<()> {
        let passes = self.db.configuration.lock().passes.clone();
        let threads = if pass.victims.is_empty() && pass.pace.is_none() { 0 } else { pass.threads };
        if self.is_in_burst() && self.family_count.load(Relaxed) > 1 {
            // The compaction begins by flushing this namespace alone, which writes the ring out.
            let _ = self.chores.run(Chore::FlushForRing, || self.flush_all());
        }
        let _running = (pass.inspects || !pass.victims.is_empty() || pass.pace.is_some())
            .then(|| passes.begin(pass));
        self.with_reserve(|| {
            self.db.events.check_running()?;
            family.column.compact(first, last, threads)
        })
    }
}

/// A pass waits for its reads about half of the time, so even a small machine runs it in parts.
fn pass_threads() -> u32 {
    tuning::background_threads(tuning::cores()).1.max(2) as u32
}
