//! `compare` at a toy size.

use serde_json::Value;
use tempfile::TempDir;

use crate::benchmarks::{cell, run_small};
use crate::{Finished, bench};

struct Compared {
    run: Finished,
    dir: TempDir,
    json: Value,
}

/// `None`, after saying so, where the machine cannot run these rows.
fn compare(arguments: &str) -> Option<Compared> {
    let small = "--memory 64MiB --seconds 0.05 --rounds 1 --out out";
    let (run, dir) = run_small(&format!("compare {small} {arguments}"))?;
    let json = std::fs::read(dir.path().join("out/compare.json")).unwrap();
    Some(Compared { run, dir, json: serde_json::from_slice(&json).unwrap() })
}

impl Compared {
    /// A figure of the first round, named by a JSON pointer.
    fn figure(&self, row: &str, side: &str, pointer: &str) -> f64 {
        let round = &self.json["rows"][row]["sides"][side][0];
        round.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("{:?}", self.run))
    }

    fn file(&self, name: &str) -> String {
        std::fs::read_to_string(self.dir.path().join("out").join(name)).unwrap()
    }
}

#[test]
fn it_writes_its_tables_json_and_chart() {
    let Some(it) = compare("--rows memory-c --sides tierkv,row-cache") else { return };
    let rate =
        |side| it.figure("memory-c", side, "/operations") / it.figure("memory-c", side, "/seconds");
    let title = "C, data a third of memory, 2 threads";
    assert!((cell(&it.run, title, 2) - rate("tierkv") / rate("row-cache")).abs() < 0.006);
    let summary = it.run.stdout.lines().rfind(|line| line.contains(title)).unwrap();
    assert!(summary.contains("in one round") && it.file("compare.md").contains(summary));
    assert!(it.file("compare.svg").contains("stock row-cache"));
    bench(it.dir.path(), "compare --memory 97MiB --out out --append").refused("cannot append");
}

#[test]
fn appending_keeps_the_other_rows_and_kept_data_is_loaded_once() {
    let picked = "--sides blob --keep-data kept";
    let Some(it) = compare(&format!("--rows uncapped-opened {picked}")) else { return };
    let again = "compare --memory 64MiB --seconds 0.05 --rounds 1 --out out --append";
    bench(it.dir.path(), &format!("{again} --rows uncapped-warm {picked}")).ok();
    let tables = it.file("compare.md");
    assert!(tables.contains("straight after opening") && tables.contains("warm"), "{tables}");
    assert_eq!(it.dir.path().join("kept").read_dir().unwrap().count(), 1);
}

#[test]
fn scans_are_also_counted_from_the_first_one() {
    let Some(it) = compare("--rows memory-e --sides tierkv") else { return };
    let figure = |pointer| it.figure("memory-e", "tierkv", pointer);
    assert!(figure("/whole_run/operations") > figure("/operations"));
    assert!(it.run.stdout.contains("MiB written, whole run"));
}

#[test]
fn a_load_in_memory_is_timed_until_its_records_are_on_the_disk() {
    let Some(it) = compare("--rows small-load --sides block-cache,fjall") else { return };
    let has_fjall = cfg!(feature = "peers");
    assert_eq!(it.run.stderr.contains("skipping the sides of fjall"), !has_fjall);
    assert_eq!(it.run.stdout.contains("| fjall"), has_fjall);
    let figure = |pointer| it.figure("small-load", "block-cache", pointer);
    assert!(figure("/device_written_bytes") > 100.0 * figure("/operations"));
}
