//! `replay`: a trace of page numbers through the real cache.

use std::collections::HashMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressIterator};
use tierkv_fs::{Access, Fs, FsOptions, PAGE_SIZE, Policy};

use crate::interrupt;
use crate::rig::Scratch;

#[derive(Debug, Args)]
pub(super) struct Replay {
    /// A text file with one page number a line
    trace: PathBuf,
    /// How many pages the cache holds
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1 << 28))]
    pages: u64,
    /// s3-fifo, gclock, clock, lru or lfu
    #[arg(long, value_name = "P", default_value_t)]
    policy: Policy,
}

impl Replay {
    pub fn run(&self) -> Result<()> {
        let trace = read_trace(&self.trace);
        let (trace, distinct) = trace.with_context(|| self.trace.display().to_string())?;
        let scratch = Scratch::under(&std::env::temp_dir())?;
        let path = scratch.join("sparse");
        fs::File::create(&path)?.set_len(distinct * PAGE_SIZE as u64)?;

        let fs = Fs::new(FsOptions::new().cache_pages(self.pages).policy(self.policy))?;
        let file = fs.open(&path)?;
        for &page in trace.iter().progress_with(ProgressBar::new(trace.len() as u64)) {
            interrupt::check()?;
            file.read_at_with(&mut [0], u64::from(page) * PAGE_SIZE as u64, Access::Random)?;
        }
        let cache = fs.stats().cache;
        let ratio = cache.hits as f64 / (cache.hits + cache.misses) as f64;
        Ok(writeln!(
            std::io::stdout(),
            "policy {}, {} pages\nrequests {}, to {distinct} pages\nhits {}, misses {}, evictions {}\n\
             hit ratio {ratio:.3}",
            self.policy,
            cache.capacity_pages,
            trace.len(),
            cache.hits,
            cache.misses,
            cache.evictions
        )?)
    }
}

fn read_trace(path: &Path) -> Result<(Vec<u32>, u64)> {
    let bytes = fs::read(path)?;
    let packed: [&[u8]; 3] = [b"\xfd7zXZ", b"\x1f\x8b", b"\x28\xb5\x2f\xfd"];
    ensure!(
        !packed.iter().any(|magic| bytes.starts_with(magic)),
        "it is compressed; unpack it first"
    );
    parse_trace(&tierkv::settings::decode_text(&bytes)?)
}

/// The trace with its pages renumbered from 0, so that any 64-bit number fits in a file, and how
/// many different pages it has. Blank lines and lines that begin with `#` are skipped.
fn parse_trace(text: &str) -> Result<(Vec<u32>, u64)> {
    let mut numbers = HashMap::new();
    let mut trace = Vec::new();
    for (line, place) in text.lines().map(str::trim).zip(1_u64..) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let Ok(page) = line.parse::<u64>() else {
            let start: String = line.chars().take(40).collect();
            bail!("line {place}: {start:?} is not a page number");
        };
        let next = u32::try_from(numbers.len()).context("it has over 4 billion different pages")?;
        trace.push(*numbers.entry(page).or_insert(next));
    }
    ensure!(!trace.is_empty(), "it has no page numbers");
    Ok((trace, numbers.len() as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_of_any_size_are_renumbered() {
        let text = "# remark\n18446744073709551615\n\n 7 \n18446744073709551615";
        assert_eq!(parse_trace(text).unwrap(), (vec![0, 1, 0], 2));
    }

    #[test]
    fn what_is_not_a_trace_is_refused_by_line() {
        let error = |text| parse_trace(text).unwrap_err().to_string();
        assert_eq!(error("1\n\n-2"), "line 3: \"-2\" is not a page number");
        assert_eq!(error("\n"), "it has no page numbers");
    }
}
