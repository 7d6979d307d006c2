//! Going through the live entries of a range, and jumping over the dead ones where that is known.

use std::num::NonZeroUsize;

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::{Millis, NEVER};
use crate::engine::read::Source;
use crate::parts::empty_ranges::{Key, Stretch, View, key_after};
use crate::rocks::Values;

/// So many dead entries in a row are noted as an empty range: where an iterator starts anyway, and
/// between two live entries, where the range will cost another.
const LEAST_DEAD_AT_EDGE: u64 = 4;
const LEAST_DEAD_INSIDE: u64 = 64;
/// Reading this much of an expired value takes about as long as stepping over a deleted key.
const BYTES_PER_STEP: usize = 512;

/// Separate values are fetched in batches, which start small since the caller may stop at any time.
const FIRST_BATCH: u64 = 16;
const LARGEST_BATCH: u64 = 128;
const BATCH_BYTES: u64 = 256 << 10;

/// One pass over a range, on one snapshot.
pub(crate) struct Walk<'a> {
    pub source: Source<'a>,
    pub reverse: bool,
    /// With `Values::None`, expired keys count as live.
    pub values: Values,
    /// How many more dead entries it may step over. Past that it fails with `WouldBlock`.
    pub patience: Option<u64>,
    /// The last key that was taken.
    pub last_key: Option<Vec<u8>>,
    pub ahead: Ahead,
}

/// How far a walk may look ahead for separate values, which it would otherwise wait for one by one.
#[derive(Default)]
pub(crate) struct Ahead {
    /// The most entries that the caller will still take.
    wanted: u64,
    batch: u64,
    /// Entries that the last batch still covers.
    covered: u64,
}

impl Ahead {
    pub fn up_to(wanted: u64, takes_all: bool) -> Self {
        Self { wanted, batch: if takes_all { LARGEST_BATCH } else { FIRST_BATCH }, covered: 0 }
    }

    /// Counts an entry, and says whether a batch could follow it.
    fn step(&mut self) -> bool {
        (self.wanted, self.covered) =
            (self.wanted.saturating_sub(1), self.covered.saturating_sub(1));
        self.covered == 0 && self.wanted > 1
    }
}

/// The dead entries since the last live one.
#[derive(Default)]
struct DeadRun {
    count: u64,
    latest_expiry: Millis,
}

impl Walk<'_> {
    /// Hands each key, value and expiry time to `take` for as long as it asks for more, and says
    /// whether it came to the end of the range.
    pub fn run(
        &mut self,
        mut rest: Stretch,
        mut take: impl FnMut(&[u8], &[u8], Millis) -> Result<bool>,
    ) -> Result<bool> {
        let view = self.view();
        loop {
            let part = self.source.family.empty_ranges.skip(&mut rest, self.reverse, view);
            if rest.is_empty() {
                return Ok(true);
            }
            let has_ended = self.through(part.as_ref().unwrap_or(&rest), &mut take)?;
            match part.filter(|_| has_ended) {
                Some(part) if self.reverse => rest.end = Some(part.start),
                Some(part) => rest.start = part.end.unwrap_or_default(),
                None => return Ok(has_ended),
            }
        }
    }

    fn view(&self) -> View {
        let Source { engine, moment, time, .. } = self.source;
        // Without a snapshot, the caller holds the turn to write.
        let sequence = moment.map_or_else(|| engine.rocks.sequence(), |it| it.snapshot.sequence());
        View { sequence, time: if matches!(self.values, Values::None) { 0 } else { time } }
    }

    /// The same as `run`, with one iterator.
    fn through(
        &mut self,
        part: &Stretch,
        take: &mut impl FnMut(&[u8], &[u8], Millis) -> Result<bool>,
    ) -> Result<bool> {
        let (source, end) = (self.source, part.end.as_deref());
        let snapshot = source.moment.map(|moment| &*moment.snapshot);
        let column = &source.family.column;
        let mut cursor =
            column.cursor(&part.start, end, snapshot, self.reverse, self.values, self.patience);
        let (mut dead, mut is_at_edge) = (DeadRun::default(), true);
        loop {
            let Some((key, stored)) = cursor.advance_counting(&mut dead.count)? else {
                self.note(&dead, part, is_at_edge, None);
                return Ok(true);
            };
            let (value, expiry) = match self.values {
                Values::None => (stored, NEVER),
                _ => source.split(stored)?,
            };
            let has_expired = expiry <= source.time;
            if has_expired {
                dead.count += 1 + (value.len() / BYTES_PER_STEP) as u64;
                dead.latest_expiry = dead.latest_expiry.max(expiry);
            }
            if dead.count > 0 {
                if self.patience.is_some_and(|patience| dead.count > patience) {
                    return Err(Error::new(
                        ErrorKind::WouldBlock,
                        "the scan meets many dead entries",
                    ));
                } else if has_expired {
                    continue;
                }
                self.note(&std::mem::take(&mut dead), part, is_at_edge, Some(key));
            }
            let wants_more = take(key, value, expiry)?;
            key.clone_into(self.last_key.get_or_insert_default());
            is_at_edge = false;
            if !wants_more {
                return Ok(false);
            }
            if self.ahead.step() && cursor.take_blob_mark() {
                self.fetch_ahead(part);
            }
        }
    }

    /// Loads the next separate values of `part` with all their requests in flight at once.
    fn fetch_ahead(&mut self, part: &Stretch) {
        let Source { engine, family, moment, .. } = self.source;
        let count = NonZeroUsize::new(self.ahead.wanted.min(self.ahead.batch) as usize);
        let (Some(moment), Some(last), Some(count)) = (moment, &self.last_key, count) else {
            return;
        };
        let next = key_after(last);
        let rest = match self.reverse {
            true => (&part.start[..], Some(&last[..])),
            false => (&next[..], part.end.as_deref()),
        };
        let mut blobs = family.column.blobs_ahead(rest, &moment.snapshot, self.reverse, count);
        let (listed, mut bytes) = (blobs.len(), 0);
        blobs.retain(|(_, span)| {
            bytes = (span.end - span.start).saturating_add(bytes);
            bytes <= BATCH_BYTES
        });
        self.ahead.covered = if blobs.len() < listed { blobs.len() } else { count.get() } as u64;
        self.ahead.batch = (4 * self.ahead.batch).min(LARGEST_BATCH);
        // Where all is cached or the values are large, looking ahead only costs.
        if !engine.ledger.open_blobs.fetch(&engine.fs, &blobs) {
            self.ahead.wanted = 0;
        }
    }

    /// A run of dead entries has ended at the live key `next`, or at the end of `part`.
    fn note(&mut self, dead: &DeadRun, part: &Stretch, is_at_edge: bool, next: Option<&[u8]>) {
        self.patience = self.patience.map(|patience| patience.saturating_sub(dead.count));
        let least =
            if is_at_edge || next.is_none() { LEAST_DEAD_AT_EDGE } else { LEAST_DEAD_INSIDE };
        if dead.count < LEAST_DEAD_AT_EDGE {
            return;
        }
        let previous = self.last_key.as_deref().filter(|_| !is_at_edge);
        let (below, above) = if self.reverse { (next, previous) } else { (previous, next) };
        let found = Stretch {
            start: below.map_or_else(|| part.start.clone(), key_after),
            end: above.map(Key::from_slice).or_else(|| part.end.clone()),
        };
        let Source { engine, family, .. } = self.source;
        // Few keys come after this one, and a compaction only needs a rough end.
        let last = found.end.as_deref().unwrap_or(&[0xff; 32]).max(&found.start);
        engine.upkeep.note_skipped(family, dead.count, &found.start, last);
        if dead.count >= least {
            let view = View { time: dead.latest_expiry, ..self.view() };
            let settled =
                || engine.combiner.turn_soon().map(|turn| (engine.rocks.sequence(), turn));
            family.empty_ranges.add(found, view, settled);
        }
    }
}

impl Source<'_> {
    /// The last key from `start` on, expired or not.
    pub fn last_key(self, start: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut walk = Walk {
            source: self,
            reverse: true,
            values: Values::None,
            patience: None,
            last_key: None,
            ahead: Ahead::default(),
        };
        walk.run(Stretch::new(start, None), |_, _, _| Ok(false))?;
        Ok(walk.last_key)
    }
}
