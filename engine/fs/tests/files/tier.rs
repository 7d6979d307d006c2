//! Autocaching. With no background threads, each `tick` is one period.

use tierkv_fs::{Attachment, ErrorKind, TierOptions, TierStats};

use super::*;

const DRAM: u64 = 512;
const DATA: u64 = 4096;

struct Tiered {
    file: File,
    attachment: Attachment,
    fs: Fs,
}

fn tier(scratch: &Scratch) -> TierOptions {
    TierOptions::new(scratch.path("tier"), (DATA + 200) * PAGE)
}

/// Opens `db/table`, which is first written behind the cache's back.
fn open(scratch: &Scratch, tier: TierOptions) -> Tiered {
    if std::fs::create_dir(scratch.path("db")).is_ok() {
        std::fs::write(scratch.path("db/table"), pattern(1, DATA * PAGE)).unwrap();
    }
    let fs = Fs::new(small(DRAM).background(false).tier(tier)).unwrap();
    let attachment = fs.attach(scratch.path("db")).unwrap();
    Tiered { file: fs.open(scratch.path("db/table")).unwrap(), attachment, fs }
}

impl Tiered {
    fn warm(scratch: &Scratch, tier: TierOptions) -> Self {
        let tiered = open(scratch, tier);
        touch(&tiered.file, 0..DATA);
        (0..5).for_each(|_| tiered.fs.tick());
        tiered
    }

    fn stats(&self) -> TierStats {
        self.fs.stats().tier.unwrap()
    }

    /// Reads `pages` at random for some periods, and says what share of the last came from DRAM.
    fn work_on(&self, pages: std::ops::Range<u64>, periods: u64) -> f64 {
        let mut share = 0.0;
        for period in 0..periods {
            let (mut random, before) =
                (fastrand::Rng::with_seed(period), self.fs.stats().cache.hits);
            touch(&self.file, (0..3000).map(|_| random.u64(pages.clone())));
            share = (self.fs.stats().cache.hits - before) as f64 / 3000.0;
            self.fs.tick();
        }
        share
    }

    fn close(self) {
        drop(self.file);
        self.attachment.close().unwrap();
    }
}

#[test]
fn new_pages_go_to_dram_until_it_fills_and_are_then_read_in_place() {
    let scratch = Scratch::new();
    let tiered = open(&scratch, tier(&scratch));
    touch(&tiered.file, 0..DRAM / 2);
    assert_eq!(tiered.stats().used_pages, 0);
    touch(&tiered.file, 0..DATA);
    tiered.fs.tick();
    let read = device_bytes_read(&tiered.fs);
    assert!(contents(&tiered.file) == pattern(1, DATA * PAGE));
    assert!(tiered.stats().hits >= DATA - DRAM);
    assert!(device_bytes_read(&tiered.fs) - read < 100 * PAGE);
    assert!(tiered.fs.cache_memory() <= DRAM * (PAGE + 64));
}

#[test]
fn dram_follows_the_hot_set_and_ignores_a_scan() {
    let scratch = Scratch::new();
    let tiered = Tiered::warm(&scratch, tier(&scratch));
    assert!(tiered.work_on(1000..1000 + DRAM / 2, 5) > 0.95);
    assert!(tiered.work_on(3000..3000 + DRAM / 2, 5) > 0.95);
    contents(&tiered.file);
    tiered.fs.tick();
    assert!(tiered.work_on(3000..3000 + DRAM / 2, 1) > 0.95);
    assert!(tiered.stats().demotions > 0);
}

#[test]
fn the_flex_zone_stops_a_warm_set_from_bouncing() {
    let [calm, eager] = [false, true].map(|always| {
        let scratch = Scratch::new();
        let tiered = Tiered::warm(&scratch, tier(&scratch).promote_on_every_access(always));
        tiered.work_on(1000..1000 + DRAM, 10);
        let before = tiered.stats().promotions;
        tiered.work_on(1000..1000 + DRAM, 40);
        assert!(tiered.stats().bounces > 0);
        tiered.stats().promotions - before
    });
    assert!(calm * 5 < eager, "{calm} against {eager}");
}

#[test]
fn a_restart_reads_nothing_from_the_device() {
    let scratch = Scratch::new();
    Tiered::warm(&scratch, tier(&scratch)).close();
    let tiered = open(&scratch, tier(&scratch));
    assert!(tiered.stats().restored_pages > DATA - 100);
    assert!(contents(&tiered.file) == pattern(1, DATA * PAGE));
    assert_eq!(device_bytes_read(&tiered.fs), (DATA - tiered.stats().restored_pages) * PAGE);
}

#[test]
fn a_page_that_two_threads_write_moves_to_dram() {
    let scratch = Scratch::new();
    let tiered = Tiered::warm(&scratch, tier(&scratch));
    let writer = tiered.fs.open_writable(scratch.path("db/table")).unwrap();
    let write = || writer.write_at(b"mine", 3000 * PAGE).unwrap();
    write();
    write();
    assert_eq!(tiered.stats().promotions, 0);
    // Threads are told apart by a short hash, so one other thread might pass for this one.
    (0..2).for_each(|_| std::thread::scope(|scope| _ = scope.spawn(write)));
    assert_eq!(tiered.stats().promotions, 1);
    writer.close().unwrap();
    assert_eq!(&std::fs::read(scratch.path("db/table")).unwrap()[3000 * PAGE_SIZE..][..4], b"mine");
}

#[test]
fn the_ring_moves_in_only_on_the_users_word() {
    for assumed in [false, true] {
        let scratch = Scratch::new();
        let stats = open(&scratch, tier(&scratch).assume_persistent(assumed)).fs.stats();
        let holds_ring = assumed && cfg!(target_arch = "x86_64");
        assert_eq!(
            (stats.ring.in_tier, stats.tier.unwrap().persistence != "msync"),
            (holds_ring, holds_ring)
        );
    }
}

#[test]
fn somebody_elses_file_is_not_taken_for_a_tier() {
    let scratch = Scratch::new();
    std::fs::write(scratch.path("tier"), b"my thesis").unwrap();
    let fs = Fs::new(small(DRAM).tier(tier(&scratch))).unwrap();
    assert_eq!(fs.attach(scratch.path("db")).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(std::fs::read(scratch.path("tier")).unwrap(), b"my thesis");
}
