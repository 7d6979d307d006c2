//! Prepares what a transaction has read for its check. This may read the disk, and the check does not.

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::limits::check_size;
use crate::base::mutation::Millis;
use crate::base::read_set::{ReadSet, Span};
use crate::engine::Engine;
use crate::engine::read::{Moment, Source};
use crate::engine::walk::{Ahead, Walk};
use crate::parts::catalog::Catalog;
use crate::parts::empty_ranges::Stretch;
use crate::rocks::Values;

/// What each key or range counts towards the limit, so that empty ones are bounded.
const FRAMING: usize = 16;

/// A transaction keeps old values from being compacted away, so it may not take for ever.
const LONGEST_TRANSACTION: Millis = 5 * 60 * 1000;

impl Engine {
    /// All of the check but expiry. `is_staged` says whether a write that is not yet in RocksDB
    /// touches `read`.
    pub fn check_reads(
        &self,
        catalog: &Catalog,
        read: &ReadSet,
        is_staged: bool,
        time: Millis,
    ) -> Result<()> {
        let mut families = read.spans().chunk_by(|a, b| a.family == b.family);
        if families.any(|spans| catalog.by_id(spans[0].family).is_err()) {
            return Err(Error::conflict("a namespace that it read has been dropped"));
        }
        if is_staged {
            return Err(Error::conflict("a key that it read has been written"));
        }
        if time.saturating_sub(read.time) > LONGEST_TRANSACTION {
            return Err(Error::too_old("it began over five minutes ago"));
        }
        if read.spans().is_empty() { Ok(()) } else { self.recent_writes.check(read) }
    }

    pub fn read_set(&self, moment: &Moment, spans: Vec<Span>) -> Result<ReadSet> {
        check_size(
            "list of reads",
            spans.iter().map(|it| FRAMING + it.bytes()).sum(),
            self.limits.batch_size,
        )?;
        #[cfg(feature = "testing")]
        let spans = self.sabotage(spans);
        let mut read = ReadSet::new(moment.snapshot.sequence(), moment.time().unwrap_or(0), spans);
        let mut first_expiry = read.first_expiry;
        for spans in read.spans().chunk_by(|a, b| a.family == b.family) {
            // The check reports a namespace that has been dropped.
            let family =
                self.catalog.read().by_id(spans[0].family).ok().filter(|it| it.ttl).cloned();
            let Some(family) = family else { continue };
            // Clients do not learn when the values that they get expire, so these are read again.
            let source =
                Source { moment: Some(moment), ..Source::latest(self, &family, read.time) };
            for span in spans {
                let ahead = Ahead::default();
                let mut walk = Walk {
                    source,
                    reverse: false,
                    values: Values::All,
                    patience: None,
                    last_key: None,
                    ahead,
                };
                let walked =
                    walk.run(Stretch::new(&span.start, span.end.as_deref()), |_, _, expiry| {
                        first_expiry = first_expiry.min(expiry);
                        Ok(true)
                    });
                walked.map_err(|error| match error.kind() {
                    ErrorKind::NotFound => {
                        Error::conflict("a namespace that it read has been dropped")
                    }
                    _ => error,
                })?;
            }
        }
        read.first_expiry = first_expiry;
        Ok(read)
    }

    #[cfg(feature = "testing")]
    fn sabotage(&self, mut spans: Vec<Span>) -> Vec<Span> {
        if self.recent_writes.ignores_ranges.load(std::sync::atomic::Ordering::SeqCst) {
            spans.retain(|span| *span == Span::of_key(span.family, span.start.clone()));
        }
        spans
    }
}
