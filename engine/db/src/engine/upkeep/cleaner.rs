//! Decides when each namespace is surveyed and cleaned, and paces that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Upkeep;
use super::case::{Case, LEAST_VALUE_STEP, PATIENCE, QUIET, TICK};
use super::chores::Chore;
use super::collecting::Stuck;
use super::reclaim::Thrift;
use super::survey::Readers;
use crate::base::error::{Error, Result};
use crate::base::mutation::{FamilyId, NEVER};
use crate::base::scheduling;
use crate::parts::catalog::Family;

/// How soon it looks again if large values are being written or scanned.
const BRISK_TICK: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// A survey that takes longer than this goes on in a fifth of the time.
const BRISK_SURVEY: Duration = Duration::from_secs(2);

/// What is worth a flush or a compaction when nothing is being written, and when something is.
const LEAST_DEAD_WHEN_QUIET: u64 = 16 << 10;
const LEAST_DEAD_WHEN_BUSY: u64 = 4 << 20;
const LEAST_LOGS_WHEN_QUIET: u64 = 256 << 10;

/// Cleaning leaves new tables, which get a look of their own, but not for ever.
const MOST_FOLLOW_UPS: u8 = 3;

pub(super) struct Cleaner<'a> {
    upkeep: &'a Upkeep,
    cases: BTreeMap<FamilyId, Case>,
    /// Whether the logs may hold dead data.
    logs_are_suspect: bool,
    /// The time that this round has spent on surveys.
    surveying: Duration,
}

impl<'a> Cleaner<'a> {
    pub fn new(upkeep: &'a Upkeep) -> Self {
        Self { upkeep, cases: BTreeMap::new(), logs_are_suspect: false, surveying: Duration::ZERO }
    }

    pub fn run(&mut self) {
        scheduling::never_preempt();
        let bell = &self.upkeep.cleaner_bell;
        loop {
            self.round();
            let (now, spent) = (Instant::now(), std::mem::take(&mut self.surveying));
            let pause = (20 * spent).min(PATIENCE.max(4 * spent)).max(TICK);
            let looks = self.cases.values().filter_map(|case| case.next_look(now));
            let next_look = looks.chain(self.upkeep.options_are_due()).min();
            let mut rested = BRISK_TICK;
            let is_pressed = loop {
                if !bell.rest_until(now + rested) {
                    return;
                }
                match self.is_pressed() {
                    false if rested < pause => rested += BRISK_TICK,
                    is_pressed => break is_pressed,
                }
            };
            if !is_pressed && !bell.wait(next_look) {
                return;
            }
        }
    }

    fn is_pressed(&self) -> bool {
        let presses =
            |it: &Arc<Family>| self.cases.get(&it.id).is_some_and(|case| case.presses(it));
        self.upkeep.families().iter().any(presses)
    }

    fn round(&mut self) {
        let upkeep = self.upkeep;
        let (families, now) = (upkeep.families(), Instant::now());
        self.hear_news(&families, now);
        // Only numbers are kept, so that a namespace that is dropped meanwhile frees its space.
        let due = families.into_iter().map(|it| it.id).filter(|id| self.cases[id].is_due(now));
        let due: Vec<_> = due.collect();
        let has_dropped = upkeep.has_dropped_family.swap(false, Relaxed);
        self.logs_are_suspect |= has_dropped;
        if has_dropped || !due.is_empty() {
            self.flush_dead_logs(now);
            due.into_iter().for_each(|id| self.tend(id));
            // With the tables gone, the logs may be most of what is left.
            self.flush_dead_logs(Instant::now());
            upkeep.wake_keeper();
        }
        upkeep.dead_bytes.store(self.cases.values().map(|case| case.dead_bytes).sum(), Relaxed);
        if upkeep.options_are_due().is_some_and(|due| due <= now)
            && let Err(error) = upkeep.save_options()
        {
            tracing::warn!(%error, "the OPTIONS file is out of date");
        }
    }

    fn hear_news(&mut self, families: &[Arc<Family>], now: Instant) {
        let db = &self.upkeep.db;
        let mut old = std::mem::take(&mut self.cases);
        let (mut horizon, mut oldest_snapshot) = (None, None);
        let is_short_of_space = self.upkeep.is_short_of_space();
        for family in families {
            let mut case = old.remove(&family.id).unwrap_or_else(|| Case::new(now));
            self.logs_are_suspect |= case.hear(family, now);
            if case.first_expiry() != NEVER {
                let horizon = *horizon.get_or_insert_with(|| db.clock.horizon());
                if case.first_expiry() <= horizon {
                    case.call_for_look(now);
                }
                if let Some((_, last)) = case.unflushed_expiries.take_if(|it| it.0 <= horizon) {
                    self.logs_are_suspect = true;
                    case.unflushed_expiries = (last > horizon).then_some((last, last));
                }
            }
            if let Some(until) = case.held_until
                && oldest_snapshot
                    .get_or_insert_with(|| db.rocks.oldest_snapshot())
                    .is_none_or(|it| it >= until)
            {
                case.held_until = None;
                case.stuck = Stuck::default();
                case.suspects.range_deletions_are_unheard_of = true;
                case.waiting_since.get_or_insert(now);
            }
            if case.stuck.until.is_some_and(|until| until <= now) {
                case.stuck = Stuck::default();
                case.call_for_look(now);
            }
            if is_short_of_space {
                case.waiting_since.get_or_insert(now);
            }
            self.cases.insert(family.id, case);
        }
    }

    /// Only a flush removes logs. It is worth one if they are much of what is on the disk.
    fn flush_dead_logs(&mut self, now: Instant) {
        let upkeep = self.upkeep;
        if !self.logs_are_suspect {
            return;
        }
        let is_quiet = self.cases.values().all(|case| case.is_quiet(now));
        let least = if is_quiet { LEAST_LOGS_WHEN_QUIET } else { LEAST_DEAD_WHEN_BUSY };
        let logs = upkeep.db.ledger.log_bytes(&upkeep.db.fs);
        let tables = || upkeep.families().iter().map(|it| it.column.table_bytes()).sum::<u64>();
        if logs < least || logs < tables() / 4 {
            return;
        }
        let flush = || upkeep.with_reserve(|| upkeep.flush_all());
        if upkeep.chores.run(Chore::FlushForDeadLogs, flush).is_ok() {
            self.logs_are_suspect = false;
            self.cases.values_mut().for_each(|case| _ = case.waiting_since.get_or_insert(now));
        }
    }

    fn tend(&mut self, id: FamilyId) {
        let family = self.upkeep.db.catalog.read().by_id(id).cloned();
        let (Ok(family), Some(mut case)) = (family, self.cases.remove(&id)) else { return };
        let is_pressing = std::mem::take(&mut case.is_pressing);
        let (written, blobs) = (family.traffic.put_bytes(), family.column.blob_bytes());
        let are_values_due = written >= case.values_due_at;
        if are_values_due {
            case.values_due_at = written + LEAST_VALUE_STEP.max(blobs / 64);
            // RocksDB's compactions do not free the space of the values that these replace.
            case.suspects.are_everywhere |= blobs > 0;
        }
        let laid_out = self.upkeep.tend_layout(&family, &mut case.evidence);
        if is_pressing && blobs == 0 && laid_out.is_ok() && !case.is_due(Instant::now()) {
            self.cases.insert(id, case);
            return;
        }
        let outcome = match family.column.compacts_automatically() {
            true => self.clean(&family, &mut case),
            false => Ok(false),
        };
        let (outcome, now) = (laid_out.and(outcome), Instant::now());
        family.empty_ranges.forget_recent_puts();
        case.not_before = now + QUIET;
        case.next_expiry = case.notes.next_expiry();
        case.dead_bytes = case.notes.dead_bytes();
        // A look costs a read for each sample, which a load would pay in vain.
        if are_values_due && outcome.is_ok() {
            let headroom = self.upkeep.garbage_headroom(&family, case.dead_bytes);
            case.values_due_at = case.values_due_at.max(written + headroom);
        }
        case.held_until = case.held_until.into_iter().chain(case.notes.held_until()).min();
        case.awaits_quiet = !case.is_quiet(now);
        if case.has_settled_puts(now) {
            case.puts_considered = case.puts;
        }
        match outcome {
            Ok(has_cleaned) => {
                case.waiting_since = has_cleaned.then_some(now);
                case.follow_ups = if has_cleaned { case.follow_ups + 1 } else { 0 };
                case.retry_time = QUIET;
            }
            Err(_) => {
                case.waiting_since = Some(now);
                case.not_before = now + case.retry_time;
                case.retry_time = (2 * case.retry_time).min(LONGEST_RETRY);
            }
        }
        self.cases.insert(id, case);
    }

    /// Says whether it has changed any table.
    fn clean(&mut self, family: &Family, case: &mut Case) -> Result<bool> {
        let (upkeep, started) = (self.upkeep, Instant::now());
        let is_short_of_space = upkeep.is_short_of_space();
        if case.has_settled_puts(started) || is_short_of_space {
            case.suspects.replaced +=
                case.puts - std::mem::replace(&mut case.puts_considered, case.puts);
        }
        let readers = Readers {
            horizon: if family.ttl { upkeep.db.clock.horizon() } else { 0 },
            oldest_snapshot: upkeep.db.rocks.oldest_snapshot(),
            sequence: upkeep.db.rocks.sequence(),
        };
        let mut working_since = started;
        let mut pace = || {
            let is_long = started.elapsed() > BRISK_SURVEY;
            rest(upkeep, if is_long { 4 * working_since.elapsed() } else { Duration::ZERO })?;
            working_since = Instant::now();
            Ok(())
        };
        let survey = || case.notes.survey(family, &mut case.suspects, readers, &mut pace);
        upkeep.chores.run(Chore::Survey, survey)?;
        self.surveying += started.elapsed().min(BRISK_SURVEY);
        if case.follow_ups >= MOST_FOLLOW_UPS {
            return Ok(false);
        }

        let is_eager = is_short_of_space || case.is_quiet(started);
        let share = LEAST_DEAD_WHEN_BUSY / (self.cases.len() as u64 + 1);
        let thrift = Thrift {
            least_dead: LEAST_DEAD_WHEN_QUIET.max(if is_eager { 0 } else { share }),
            rewrite_ratio: if is_short_of_space { 16 } else { 1 + u64::from(is_eager) },
            is_eager,
            is_short_of_space,
        };
        // Only a pass holds writers back, and it compacts these tables too. At rest it comes last,
        // since it can then choose its victims by the garbage that the others bring to light.
        let mut has_cleaned = !is_eager && self.collect_blobs(family, case, thrift)?;
        loop {
            let (sequence, began) = (upkeep.db.rocks.sequence(), Instant::now());
            if !(upkeep.drop_dead_tables(family, &case.notes, readers.horizon, thrift)?
                || upkeep.compact_dead_table(family, &mut case.notes, thrift)?)
            {
                break;
            }
            has_cleaned = true;
            // Writers get half of the time.
            let has_company = upkeep.db.rocks.sequence() != sequence && !is_short_of_space;
            rest(upkeep, if has_company { began.elapsed() } else { Duration::ZERO })?;
        }
        has_cleaned |= upkeep.compact_skipped(family, &mut case.skipped)?;
        if is_eager {
            has_cleaned |= self.collect_blobs(family, case, thrift)?;
        }
        if has_cleaned && upkeep.db.rocks.oldest_snapshot().is_some() {
            case.held_until.get_or_insert(readers.sequence);
        }
        Ok(has_cleaned)
    }

    fn collect_blobs(&self, family: &Family, case: &mut Case, thrift: Thrift) -> Result<bool> {
        let before = family.column.blob_bytes();
        let has_run =
            self.upkeep.collect_blobs(family, (&mut case.notes, &mut case.stuck), thrift)?;
        if has_run && family.column.blob_bytes() < before {
            // A full disk may take many small passes.
            case.follow_ups = 0;
        }
        Ok(has_run)
    }
}

/// Fails once the database is closing.
fn rest(upkeep: &Upkeep, time: Duration) -> Result<()> {
    upkeep.cleaner_bell.rest_until(Instant::now() + time).then_some(()).ok_or_else(Error::closed)
}
