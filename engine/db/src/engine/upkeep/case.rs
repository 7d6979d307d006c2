//! What the cleaner knows of one namespace, and when that calls for a look.

use std::time::{Duration, Instant};

use super::collecting::Stuck;
use super::placing::Evidence;
use super::reclaim::LEAST_SKIPS;
use super::survey::{Notes, Suspects};
use crate::base::mutation::{Millis, NEVER};
use crate::parts::catalog::Family;
use crate::parts::wear::Tally;

/// How often the cleaner looks while anything is pending.
pub(super) const TICK: Duration = Duration::from_millis(500);
/// Deletes are looked at when the namespace has had no write for this long, or have waited that long.
pub(super) const QUIET: Duration = Duration::from_secs(1);
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// RocksDB's own compactions remove replaced values while writes go on.
const QUIET_AFTER_PUTS: Duration = Duration::from_secs(10);
/// Large values are looked at each time that they have grown by so much, or by 1/64 if that is more.
pub(super) const LEAST_VALUE_STEP: u64 = 4 << 20;

pub(super) struct Case {
    pub notes: Notes,
    pub evidence: Evidence,
    pub stuck: Stuck,
    /// How many bytes of large values it will have had when they next call for a look.
    pub values_due_at: u64,
    /// They do, or its scans do. That does not wait for the writes to pause.
    pub is_pressing: bool,
    pub suspects: Suspects,
    pub skipped: Tally,
    /// The count of its puts as last heard, and when the tables were last looked at for them.
    pub puts: u64,
    pub puts_considered: u64,
    pub last_write: Instant,
    /// Since when it has had news that calls for a look.
    pub waiting_since: Option<Instant>,
    pub not_before: Instant,
    pub retry_time: Duration,
    pub follow_ups: u8,
    /// The first and last expiry of the puts that may be in no table yet.
    pub unflushed_expiries: Option<(Millis, Millis)>,
    /// The next three follow from the notes, which are too many to go through at each tick.
    pub next_expiry: Millis,
    pub held_until: Option<u64>,
    pub dead_bytes: u64,
    /// It was last cleaned while busy, when less is worth doing.
    pub awaits_quiet: bool,
}

impl Case {
    /// Its tables are from before it was first heard of, so they get one look.
    pub fn new(now: Instant) -> Self {
        Self {
            notes: Notes::default(),
            evidence: Evidence::new(now),
            stuck: Stuck::default(),
            values_due_at: LEAST_VALUE_STEP,
            is_pressing: false,
            suspects: Suspects { range_deletions_are_unheard_of: true, ..Suspects::default() },
            skipped: Tally::default(),
            puts: 0,
            puts_considered: 0,
            last_write: now,
            waiting_since: Some(now),
            not_before: now,
            retry_time: QUIET,
            follow_ups: 0,
            unflushed_expiries: None,
            next_expiry: NEVER,
            held_until: None,
            dead_bytes: 0,
            awaits_quiet: false,
        }
    }

    /// Takes in the namespace's news, and says whether it has deleted anything.
    pub fn hear(&mut self, family: &Family, now: Instant) -> bool {
        if self.presses(family) {
            self.is_pressing = true;
            self.follow_ups = 0;
        }
        let Some((marks, puts)) = family.wear.take() else { return false };
        let has_deleted = marks.deleted.count + marks.range_deleted.count > 0;
        let has_put = std::mem::replace(&mut self.puts, puts) != puts;
        if has_deleted || has_put {
            self.last_write = now;
        }
        self.suspects.deleted.join(&marks.deleted);
        self.suspects.range_deleted.join(&marks.range_deleted.span);
        self.skipped.join(&marks.skipped);
        if let Some((first, last)) = marks.expiries {
            let known = self.unflushed_expiries.unwrap_or((first, last));
            self.unflushed_expiries = Some((first.min(known.0), last.max(known.1)));
        }
        let has_slowed_scans = marks.skipped.count > 0 && self.skipped.count >= LEAST_SKIPS;
        if has_deleted || has_slowed_scans || marks.is_retuned || (has_put && family.ttl) {
            self.call_for_look(now);
        }
        has_deleted
    }

    pub fn presses(&self, family: &Family) -> bool {
        family.traffic.put_bytes() >= self.values_due_at || self.evidence.has_new_scans(family)
    }

    pub fn call_for_look(&mut self, now: Instant) {
        self.waiting_since.get_or_insert(now);
        self.follow_ups = 0;
    }

    pub fn first_expiry(&self) -> Millis {
        self.next_expiry.min(self.unflushed_expiries.map_or(NEVER, |(first, _)| first))
    }

    pub fn is_quiet(&self, now: Instant) -> bool {
        now >= self.last_write + QUIET
    }

    pub fn has_settled_puts(&self, now: Instant) -> bool {
        self.puts != self.puts_considered && now >= self.last_write + QUIET_AFTER_PUTS
    }

    pub fn is_due(&self, now: Instant) -> bool {
        let has_waited = |since: Instant| self.is_quiet(now) || now >= since + PATIENCE;
        let has_failed = self.retry_time > QUIET;
        (self.is_pressing && !has_failed)
            || now >= self.not_before
                && (self.waiting_since.is_some_and(has_waited)
                    || (self.awaits_quiet && self.is_quiet(now))
                    || self.has_settled_puts(now))
    }

    /// How soon it may become due with no further news.
    pub fn next_look(&self, now: Instant) -> Option<Instant> {
        if self.waiting_since.is_some() || self.awaits_quiet {
            Some(now + TICK)
        } else if self.first_expiry() != NEVER || self.held_until.is_some() {
            // The clock may jump, and nobody tells of a snapshot's end.
            Some(now + QUIET)
        } else {
            let settled = self.last_write + QUIET_AFTER_PUTS;
            (self.puts != self.puts_considered).then_some(settled).or(self.stuck.until)
        }
    }
}
