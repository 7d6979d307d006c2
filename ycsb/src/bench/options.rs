//! The flags that the benchmarks share, and the parsers of their values.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Args;

use crate::rig::Scratch;

pub(super) const MIB: u64 = 1 << 20;

#[derive(Debug, Args)]
pub(super) struct Common {
    /// A directory on the disk to be measured. The data goes in a subdirectory, removed afterwards
    #[arg(long, value_name = "PATH", default_value = ".")]
    dir: PathBuf,
    /// How many times each side is measured
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub rounds: u32,
}

impl Common {
    pub fn scratch(&self) -> Result<Scratch> {
        Scratch::under(&self.dir)
    }
}

#[derive(Debug, Args)]
pub(super) struct ParentCgroup {
    /// The cgroup under which to make the limiting one [default: this process's own]
    #[arg(long, value_name = "PATH")]
    pub cgroup: Option<PathBuf>,
}

pub(super) fn size(text: &str) -> Result<u64> {
    let bytes = tierkv::settings::parse_size(text)?;
    ensure!((MIB..=1 << 42).contains(&bytes), "expected a size from 1MiB to 4TiB");
    Ok(bytes)
}

pub(super) fn seconds(text: &str) -> Result<Duration> {
    let seconds: f64 = text.parse()?;
    ensure!((0.01..=86_400.0).contains(&seconds), "expected from 0.01 to 86400 seconds");
    Ok(Duration::from_secs_f64(seconds))
}

pub(super) fn show_size(bytes: u64) -> String {
    ByteSize(bytes).to_string().replace(".0 ", " ")
}
