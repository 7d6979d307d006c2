//! A job that watches which pages the file layer keeps in DRAM above its tier.

use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tierkv_fs::{File, Fs, TierOptions};

use super::{BLOCK, CacheSettings, FileSet};
use crate::bench::reading::{Counter, Meter, Reading};
use crate::latency::Tail;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(in crate::bench) struct PromotionJob {
    /// One file, several times the size of DRAM.
    pub files: FileSet,
    pub dram_bytes: u64,
    pub tier_path: PathBuf,
    pub promote_on_every_access: bool,
    /// Whether to read a warm set just larger than DRAM, instead of a hot set of half of it.
    pub warm_set: bool,
    /// How long each pattern of reads lasts.
    pub duration: Duration,
}

impl PromotionJob {
    pub fn execute(&self) -> Result<Reading> {
        let tier = TierOptions::new(&self.tier_path, self.files.bytes_each / 8 * 9 + (32 << 20))
            .promote_on_every_access(self.promote_on_every_access);
        let fs = Fs::new(CacheSettings::of(self.dram_bytes).options().tier(tier))?;
        let attachment = fs.attach(&self.files.dir)?;
        let pages = 0..self.files.bytes_each / BLOCK;
        let reader = Reader { file: fs.open(self.files.path(0))?, fs: &fs, pages };
        // DRAM starts full of pages that the hot ones must displace.
        reader.read(reader.pages.clone())?;
        let dram_pages = fs.stats().cache.capacity_pages;
        let reading = if self.warm_set {
            self.read_warm_set(&reader, dram_pages + dram_pages / 10)?
        } else {
            self.follow_hot_set(&reader, dram_pages / 2)?
        };
        drop(reader);
        attachment.close()?;
        Ok(reading)
    }

    fn read_warm_set(&self, reader: &Reader, size: u64) -> Result<Reading> {
        let warm = reader.middle(size);
        reader.read_for(self.duration, || fastrand::u64(warm.clone()))?;
        let (before, meter) = (reader.fs.stats(), Meter::start()?);
        let reads = reader.read_for(self.duration, || fastrand::u64(warm.clone()))?;
        let reading = meter.read(reads, self.duration, Tail::default())?;
        Ok(reading.with_file_stats(&before, &reader.fs.stats()))
    }

    fn follow_hot_set(&self, reader: &Reader, size: u64) -> Result<Reading> {
        let first = reader.middle(size);
        let second = first.end..first.end + size;
        let heat = |hot: &Range<u64>| {
            // One read in ten goes anywhere in the file.
            let among = || if fastrand::u8(..10) == 0 { &reader.pages } else { hot };
            reader.read_for(self.duration, || fastrand::u64(among().clone()))?;
            reader.found_in_dram(hot)
        };
        let (at_first, after_moving) = (heat(&first)?, heat(&second)?);
        reader.read(reader.pages.clone())?;
        let counters = [
            (Counter::HotPages, size),
            (Counter::HotInDramAtFirst, at_first),
            (Counter::HotInDramAfterMoving, after_moving),
            (Counter::HotInDramAfterScan, reader.found_in_dram(&second)?),
        ];
        Ok(Reading { counters: counters.into(), ..Reading::default() })
    }
}

struct Reader<'a> {
    fs: &'a Fs,
    file: File,
    pages: Range<u64>,
}

impl Reader<'_> {
    fn middle(&self, size: u64) -> Range<u64> {
        self.pages.end / 2..self.pages.end / 2 + size
    }

    fn read(&self, pages: impl IntoIterator<Item = u64>) -> Result<()> {
        let mut block = [0; BLOCK as usize];
        for page in pages {
            self.file.read_at(&mut block, page * BLOCK)?;
        }
        Ok(())
    }

    /// Returns how many pages were read.
    fn read_for(&self, duration: Duration, mut page: impl FnMut() -> u64) -> Result<u64> {
        const BETWEEN_CLOCK_READS: u64 = 256;
        let (started, mut reads) = (Instant::now(), 0);
        while started.elapsed() < duration {
            self.read((0..BETWEEN_CLOCK_READS).map(|_| page()))?;
            reads += BETWEEN_CLOCK_READS;
        }
        Ok(reads)
    }

    /// Reads each of `pages` once, in random order, and returns how many DRAM served.
    fn found_in_dram(&self, pages: &Range<u64>) -> Result<u64> {
        let mut pages: Vec<_> = pages.clone().collect();
        fastrand::shuffle(&mut pages);
        let before = self.fs.stats().cache.hits;
        self.read(pages)?;
        Ok(self.fs.stats().cache.hits - before)
    }
}
