//! Decides whether a namespace's values go to blob files or stay with their keys.
//!
//! Scans read separate values at random, and compaction rewrites inline ones again and again. So what
//! scans read is set against what is put, and the values move once the difference would pay for it.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::Upkeep;
use crate::base::error::Result;
use crate::base::placement::ValuePlacement;
use crate::parts::catalog::Family;
use crate::parts::values::{Layout, Placed, Traffic};

/// Keeping a put inline costs about as much as this many scanned values save.
const SCANS_PER_PUT: u64 = 2;
/// Past so many values a scan reads each file in order, and counts for little.
const SHORT_SCAN_VALUES: u64 = 1024;
const LONG_SCAN_DISCOUNT: u64 = 48;
/// Values go to their keys when scans are ahead by one in so many of them.
const INLINE_SHARE: u64 = 16;
/// They go back when puts are ahead by half of them, and at least this many.
const LEAST_LEAD_OF_PUTS: u64 = 32 << 10;
/// One of many namespaces has to get that lead within this time, or its files would be tiny.
const BUSY_TIME: Duration = Duration::from_secs(30);

/// What a namespace's traffic has said so far.
pub(super) struct Evidence {
    puts: u64,
    scanned: u64,
    /// How far the other placement would be ahead by now, and since when that is counted.
    lead: u64,
    since: Instant,
}

impl Evidence {
    pub fn new(now: Instant) -> Self {
        Self { puts: 0, scanned: 0, lead: 0, since: now }
    }

    pub fn has_new_scans(&self, family: &Family) -> bool {
        family.traffic.scanned() / Traffic::SCANNED_STEP != self.scanned / Traffic::SCANNED_STEP
            && family.layout().separates
    }

    fn weigh(&mut self, traffic: &Traffic, separates: bool) {
        let (puts, scanned) = (traffic.puts(), traffic.scanned());
        let puts = SCANS_PER_PUT * (puts - std::mem::replace(&mut self.puts, puts));
        let scanned = scanned - std::mem::replace(&mut self.scanned, scanned);
        let (gain, loss) = if separates { (scanned, puts) } else { (puts, scanned) };
        self.lead = (self.lead + gain).saturating_sub(loss);
    }
}

impl Upkeep {
    /// A scan has read more values that could be separate. `counted` is their numbers in the scan.
    #[inline]
    pub fn note_scanned(&self, family: &Family, counted: Range<u64>) {
        // The first is no worse than a point read.
        let weight = |count: u64| {
            let beyond = count.saturating_sub(SHORT_SCAN_VALUES);
            (count - beyond).saturating_sub(1) + beyond / LONG_SCAN_DISCOUNT
        };
        if let values @ 1.. = weight(counted.end) - weight(counted.start)
            && family.traffic.note_scanned(values)
            && family.layout().separates
        {
            self.wake_cleaner();
        }
    }

    /// `None` if its values are left wherever RocksDB's options put them.
    pub fn placement(&self, family: &Family) -> Option<ValuePlacement> {
        let configuration = self.db.configuration.lock();
        configuration.placement(configuration.placements.of(&family.name))
    }

    /// Whether values that are in blob files are to go back to their keys.
    pub(super) fn inlines(&self, family: &Family) -> bool {
        let is_scanned = self.placed(family).is_scanned;
        match self.placement(family) {
            Some(ValuePlacement::Inline) => true,
            Some(ValuePlacement::Auto) => is_scanned,
            _ => false,
        }
    }

    pub fn choose_placement(&self, family: &Family, choice: ValuePlacement) -> Result<()> {
        let _administration = self.administration.lock();
        family.check_alive()?;
        let placed = Placed { choice: Some(choice), ..self.placed(family) };
        self.remember(&family.name, placed)?;
        let count = self.db.catalog.read().count();
        let layout = self.db.configuration.lock().first_layout(placed, count);
        let holds_keys = layout.separates && family.holds_keys();
        self.change_layout(family, Layout { holds_keys, ..layout })?;
        family.wear.note_retuned();
        self.wake_cleaner();
        Ok(())
    }

    /// Durably. The caller holds `administration`.
    pub fn remember(&self, namespace: &str, placed: Placed) -> Result<()> {
        let configuration = self.db.configuration.lock();
        let before = configuration.placements.of(namespace);
        if before == placed {
            return Ok(());
        } else if placed.choice.is_some() && placed.choice != before.choice {
            configuration.check_may_place()?;
        }
        let placements = configuration.placements.with(namespace, placed);
        drop(configuration);
        placements.save(&self.db.fs, &self.db.dir)?;
        self.db.configuration.lock().placements = placements;
        Ok(())
    }

    fn placed(&self, family: &Family) -> Placed {
        self.db.configuration.lock().placements.of(&family.name)
    }

    /// Fits the namespace's layout to its traffic and its files.
    pub(super) fn tend_layout(&self, family: &Family, evidence: &mut Evidence) -> Result<()> {
        let before = family.layout();
        evidence.weigh(&family.traffic, before.separates);
        let (mut layout, placed_before) = (before, self.placed(family));
        let mut placed = placed_before;
        if self.placement(family) == Some(ValuePlacement::Auto) {
            if !layout.separates && !placed.is_scanned && evidence.since.elapsed() > BUSY_TIME {
                (evidence.lead, evidence.since) = (0, Instant::now());
            }
            let keys = family.column.number(c"rocksdb.estimate-num-keys");
            let needed = match layout.separates {
                true => (keys / INLINE_SHARE).max(Traffic::SCANNED_STEP),
                false if placed.is_scanned => (keys / 2).max(LEAST_LEAD_OF_PUTS),
                false => LEAST_LEAD_OF_PUTS,
            };
            if evidence.lead >= needed {
                (placed.is_scanned, layout.separates) = (layout.separates, !layout.separates);
            }
        }
        if layout.separates {
            placed.compresses =
                family.traffic.compresses(placed.compresses).unwrap_or(placed.compresses);
        }
        layout.compresses = layout.separates && placed.compresses;
        let blobs = family.column.blob_bytes();
        let tables = family.column.table_bytes().saturating_sub(blobs);
        layout.holds_keys =
            layout.separates && blobs > tables * if layout.holds_keys { 2 } else { 4 };
        if layout == before {
            return Ok(());
        }
        // While writes are stopped, it might keep a full disk from being freed.
        self.db.events.check_running()?;
        let _administration = self.administration.lock();
        // The user may have chosen meanwhile, or dropped it.
        if (family.layout(), self.placed(family)) == (before, placed_before)
            && family.check_alive().is_ok()
        {
            self.remember(&family.name, placed)?;
            self.change_layout(family, layout)?;
        }
        if layout.separates != before.separates {
            (evidence.lead, evidence.since) = (0, Instant::now());
        }
        Ok(())
    }
}
