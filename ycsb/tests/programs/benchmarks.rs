//! Each benchmark at a toy size: it must run, report, and leave nothing behind.

use crate::{Finished, bench};

/// `None`, after saying so, where the machine lacks what the benchmark needs.
pub fn run_small(arguments: &str) -> Option<(Finished, tempfile::TempDir)> {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let run = bench(dir.path(), &format!("{arguments} --dir scratch"));
    let lacks = ["io_uring", "O_DIRECT", "need root", "cgroup", "mount failed", "cannot run mkfs"];
    if (run.status != Some(0) || run.stdout.is_empty())
        && lacks.iter().any(|what| run.stderr.contains(what))
    {
        eprintln!("skipped: {}", run.stderr);
        return None;
    }
    let run = run.ok();
    // A run that skips every row makes no folder.
    assert_eq!(dir.path().join("scratch").read_dir().map_or(0, Iterator::count), 0);
    Some((run, dir))
}

/// The first number in the given column of the table row that has the cell `name`.
#[track_caller]
pub fn cell(run: &Finished, name: &str, column: usize) -> f64 {
    let mut rows =
        run.stdout.lines().map(|line| line.split('|').skip(1).map(str::trim).collect::<Vec<_>>());
    let row = rows.find(|row| row.contains(&name)).unwrap_or_else(|| panic!("{}", run.stdout));
    let number = row[column].trim_start_matches('+').split([' ', '×', '%', ',']).next().unwrap();
    number.parse().unwrap_or_else(|_| panic!("{}", run.stdout))
}

#[test]
fn cached_reads_reports_both_sides() {
    let Some((run, _)) =
        run_small("cached-reads --data 4MiB --seconds 0.02 --rounds 1 --threads 3")
    else {
        return;
    };
    assert!((cell(&run, "3", 1) / cell(&run, "3", 2) / cell(&run, "3", 3) - 1.0).abs() < 0.2);
}

#[test]
fn log_reports_every_side() {
    let Some((run, _)) = run_small("log --memory 64MiB --data 1MiB --seconds 0.02 --rounds 1")
    else {
        return;
    };
    assert!(cell(&run, "stock, tuned, logs recycled", 1) > 0.0);
    assert!(run.stdout.contains("Synced puts"));
}

#[test]
fn balance_finds_data_on_every_device() {
    let Some((run, _)) = run_small("balance --data 8MiB") else { return };
    for layout in ["stripe", "rotate", "hash"] {
        assert!(cell(&run, layout, 2) < 100.0, "{}", run.stdout);
    }
}

#[test]
fn promotion_counts_the_migrations_of_both_ways() {
    let Some((run, _)) = run_small("promotion --cache 2MiB --seconds 0.05 --rounds 1") else {
        return;
    };
    assert!(cell(&run, "on every access", 1) > 0.0);
    assert!(cell(&run, "at first", 1) <= 100.0);
}

#[test]
fn namespaces_reports_both_sides_and_each_call() {
    let Some((run, _)) = run_small("namespaces --count 3 --data 1MiB --rounds 1") else { return };
    assert!(cell(&run, "3", 2) > 0.0 && cell(&run, "reopen", 1) > 0.0);
}

#[test]
fn transactions_reports_conflicts_and_checks_the_total() {
    let Some((run, _)) =
        run_small("transactions --accounts 2 --threads 4 --seconds 0.2 --rounds 1")
    else {
        return;
    };
    assert!(cell(&run, "tierkv", 2) > 0.0 && cell(&run, "tierkv", 3) > 0.0);
}
