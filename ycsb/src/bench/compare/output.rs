//! The files that hold the results.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::results::{FORMAT_VERSION, Results};
use super::{chart, tables};

pub(super) fn no_results(memory_bytes: u64, capped: bool) -> Results {
    let (version, rows) = (FORMAT_VERSION, BTreeMap::new());
    Results { version, machine: machine(), memory_bytes, capped, rows }
}

/// The results that are in `dir`, which must have the conditions of `fresh`, or else `fresh`.
pub(super) fn earlier_results(dir: &Path, fresh: Results) -> Result<Results> {
    let path = dir.join("compare.json");
    if !path.exists() {
        return Ok(fresh);
    }
    let read = || {
        let json: serde_json::Value = serde_json::from_slice(&fs::read(&path)?)?;
        ensure!(json["version"] == FORMAT_VERSION, "its version is not {FORMAT_VERSION}");
        let earlier: Results = serde_json::from_value(json)?;
        ensure!(
            (earlier.conditions(), &earlier.machine) == (fresh.conditions(), &fresh.machine),
            "it was measured on {} with {}",
            earlier.machine,
            earlier.conditions()
        );
        Ok(earlier)
    };
    read().with_context(|| format!("cannot append to {}", path.display()))
}

pub(super) fn save(dir: &Path, results: &Results) -> Result<()> {
    let json = format!("{:#}\n", results.to_json());
    let of_rows = results.rows.iter().map(|(&row, found)| tables::of_row(results, row, found));
    let tables = tables::summary(results).into_iter().chain(of_rows);
    let tables: Vec<_> = tables.map(|table| table.to_string()).collect();
    let markdown = format!("Measured on {}.\n\n{}", results.machine, tables.join("\n"));
    let svg = chart::svg(results)?;
    for (name, text) in [("compare.json", json), ("compare.md", markdown), ("compare.svg", svg)] {
        let path = dir.join(name);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

fn machine() -> String {
    let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    format!("{cores} cores of {model}, Linux {}", release.split('-').next().unwrap_or_default())
}
