//! The machine and the settings of a run.

use std::ffi::OsStr;
use std::sync::Arc;

use fastrand::Rng;
use tierkv_fs::io::sim::{Call, Fault, Medium, Rule, SimDisk};
use tierkv_fs::{FileKind, FsOptions, Layout, Policy, TierOptions, WriteMode};

pub const DIR: &str = "/db";

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

pub fn random_bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

fn classify(name: &OsStr) -> FileKind {
    match name.to_string_lossy() {
        name if name.ends_with(".log") => FileKind::Log,
        name if name.ends_with(".manifest") => FileKind::Manifest,
        name if name.starts_with("note-") => FileKind::Ordinary,
        _ => FileKind::Data,
    }
}

/// Small enough that a little data evicts, wraps the ring and spans every device.
pub fn small_options(disk: &SimDisk, rng: &mut Rng) -> FsOptions {
    // Now and then so few that files keep losing theirs, and so few that the logs need a roster.
    let options = match rng.u8(..3) {
        0 => FsOptions::new().most_descriptors(rng.usize(5..16)),
        _ => FsOptions::new(),
    };
    options
        .logs_in_header(pick(rng, &[0, 1, 2, 256, 256]))
        .disk(Arc::new(disk.clone()))
        .background(false)
        .classify(classify)
        .cache_pages(pick(rng, &[1, 3, 8, 24, 128]))
        .max_cache_size(1 << 20)
        .policy(pick(rng, &[Policy::S3Fifo, Policy::Gclock, Policy::Lru]))
        .write_mode(if rng.u8(..6) == 0 { WriteMode::WriteThrough } else { WriteMode::WriteBack })
        .layout(pick(rng, &[Layout::Stripe, Layout::Rotate, Layout::Hash]))
        .stripe_size(pick(rng, &[4096, 8192]))
        .ring_size(pick(rng, &[16 << 10, 16 << 10, 64 << 10]))
}

#[derive(Debug)]
pub struct Setup {
    /// With none, the directory's own disk is the one device.
    devices: Vec<String>,
    pub tier: Option<Medium>,
}

impl Setup {
    pub fn install(disk: &SimDisk, rng: &mut Rng) -> Self {
        let devices = Vec::from_iter((0..rng.u8(..=4)).map(|number| format!("/ssd{number}")));
        devices.iter().for_each(|device| disk.mount(device, Medium::Ssd, 1 << 40));
        let pmem = Some(Medium::PersistentMemory);
        let tier = pick(rng, &[None, None, pmem, pmem, Some(Medium::Ssd), Some(Medium::Volatile)]);
        tier.inspect(|&medium| disk.mount("/pmem", medium, 1 << 30));
        Self { devices, tier }
    }

    /// Each start has other settings, and now and then resizes the tier or does without it.
    pub fn options(&self, disk: &SimDisk, rng: &mut Rng) -> FsOptions {
        let mut devices = self.devices.clone();
        rng.shuffle(&mut devices);
        let options = devices.iter().fold(small_options(disk, rng), FsOptions::device);
        if self.tier.is_none() || rng.u8(..10) == 0 {
            return options;
        }
        let size = if rng.u8(..10) == 0 { 2 << 20 } else { 1 << 20 };
        // With no share for DRAM, overwrites leave their dirty pages in the tier.
        let (low, high) = pick(rng, &[(0, 0), (0, 0), (80, 97)]);
        let tier = TierOptions::new("/pmem/tier", size).dram_percent(low, high).hot_accesses(1);
        options.tier(tier).ring_size(16 << 10)
    }
}

/// What goes wrong while a process runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weather {
    Calm,
    /// Interruptions and short transfers, which no caller may notice.
    Gusty,
    /// Errors as well.
    Stormy,
}

impl Weather {
    pub fn arrange(disk: &SimDisk, rng: &mut Rng) -> Self {
        let weather = pick(rng, &[Self::Calm, Self::Calm, Self::Gusty, Self::Stormy]);
        if weather != Self::Calm {
            let slow = [Call::Read, Call::Write, Call::Sync, Call::SyncDir, Call::Resize];
            disk.inject(Rule::new(Fault::Interrupted).on(&slow).one_in(8));
            disk.inject(Rule::new(Fault::Short).one_in(4));
        }
        if weather == Self::Stormy {
            let error = Rule::new(pick(rng, &[Fault::Io, Fault::NoSpace, Fault::Interrupted]));
            disk.inject(match rng.u8(..4) {
                3 => Rule::new(Fault::NoDescriptor).one_in(2),
                0 => error.on(&[Call::Sync, Call::Persist]).one_in(20),
                1 => error.on(&[Call::Read, Call::Write]).one_in(30),
                _ => error.one_in(100),
            });
        }
        weather
    }
}
