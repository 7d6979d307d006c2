//! The driver against a store in memory.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use super::*;
use crate::properties::Properties;
use crate::workload::builtin;

#[derive(Default)]
struct Memory {
    records: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
    batches: Mutex<Vec<usize>>,
    puts_to_fail: AtomicU64,
}

impl Store for Memory {
    fn session(&self, _sync: bool) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self))
    }
}

impl Session for &Memory {
    fn get(&mut self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some(value) = self.records.lock().get(key) {
            found(value);
        }
        Ok(())
    }

    fn get_many(&mut self, keys: &[Vec<u8>], found: &mut dyn FnMut(usize, &[u8])) -> Result<()> {
        self.batches.lock().push(keys.len());
        (0..keys.len())
            .try_for_each(|index| self.get(&keys[index], &mut |value| found(index, value)))
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let fewer = |left: u64| left.checked_sub(1);
        if self.puts_to_fail.fetch_update(Ordering::SeqCst, Ordering::SeqCst, fewer).is_ok() {
            bail!("the disk is full");
        }
        self.records.lock().insert(key.to_vec(), value.to_vec());
        Ok(())
    }

    fn scan(&mut self, start: &[u8], limit: usize) -> Result<usize> {
        Ok(self.records.lock().range(start.to_vec()..).take(limit).count())
    }
}

fn run(store: &Memory, phase: Phase, workload: &str, extra: &str) -> Results {
    let mut properties = Properties::default();
    properties.read(&builtin(workload).unwrap(), workload).unwrap();
    for assignment in format!("recordcount=100 seed=1 {extra}").split_whitespace() {
        properties.assign(assignment).unwrap();
    }
    let plan = Plan::from_properties(phase, &mut properties).unwrap();
    assert_eq!(properties.into_warnings(), [""; 0]);
    Driver::warm_up(&plan, store, &Progress::default()).unwrap().measure().unwrap()
}

fn loaded(extra: &str) -> Memory {
    let store = Memory::default();
    run(&store, Phase::Load, "workloada", extra).check().unwrap();
    store
}

fn ok(results: &Results, metric: Metric) -> u64 {
    results.tally.count(metric, Outcome::Ok)
}

#[test]
fn a_load_stores_exactly_its_share_of_the_records() {
    let store = loaded("threadcount=3 insertorder=ordered insertstart=10 insertcount=4");
    let records = store.records.lock();
    assert!(records.keys().eq([b"user10", b"user11", b"user12", b"user13"]));
    assert!(records.values().all(|record| record.len() == 10 * (4 + 6 + 4 + 100)));
}

#[test]
fn a_read_modify_write_also_counts_as_a_read_and_an_update() {
    let store = loaded("dataintegrity=true");
    let results = run(&store, Phase::Run, "workloadf", "dataintegrity=true threadcount=3");
    assert_eq!(results.operations, 1000);
    assert_eq!(ok(&results, Metric::Read), 1000);
    assert_eq!(ok(&results, Metric::Verify), 1000);
    assert_eq!(ok(&results, Metric::Update), ok(&results, Metric::ReadModifyWrite));
    assert!((450..550).contains(&ok(&results, Metric::Update)));
}

#[test]
fn an_update_changes_one_field_unless_all_are_asked_for() {
    for (extra, changed) in [("", 1), ("writeallfields=true", 10)] {
        let store = loaded("recordcount=1");
        let record = || store.records.lock().values().next().unwrap().clone();
        let before = record();
        let one_update = format!("recordcount=1 operationcount=1 readproportion=0 seed=2 {extra}");
        run(&store, Phase::Run, "workloada", &one_update);
        let differing =
            before.chunks(114).zip(record().chunks(114)).filter(|(a, b)| a != b).count();
        assert_eq!(differing, changed);
    }
}

#[test]
fn reads_never_ask_for_an_insert_that_is_still_in_flight() {
    let store = loaded("");
    let extra = "threadcount=8 operationcount=20000 insertproportion=0.95 fieldcount=1";
    let results = run(&store, Phase::Run, "workloadd", extra);
    assert_eq!(results.not_found(), 0);
    assert_eq!(store.records.lock().len() as u64, 100 + ok(&results, Metric::Insert));
}

#[test]
fn batched_reads_are_sent_together_and_counted_singly() {
    let store = loaded("dataintegrity=true");
    let extra = "operationcount=70 readbatchsize=32 dataintegrity=true";
    let results = run(&store, Phase::Run, "workloadc", extra);
    assert_eq!(*store.batches.lock(), [32, 32, 6]);
    assert_eq!(
        [results.operations, ok(&results, Metric::Read), ok(&results, Metric::Verify)],
        [70; 3]
    );
}

#[test]
fn wrong_and_missing_records_fail_verification() {
    let store = loaded("dataintegrity=true");
    store.records.lock().pop_first();
    *store.records.lock().last_entry().unwrap().get_mut().last_mut().unwrap() ^= 1;
    let extra = "dataintegrity=true requestdistribution=sequential operationcount=100";
    let results = run(&store, Phase::Run, "workloadc", extra);
    assert_eq!((ok(&results, Metric::Verify), results.not_found()), (98, 1));
    assert!(results.check().unwrap_err().to_string().contains("1 wrong and 1 missing"));
}

#[test]
fn a_load_ends_at_a_failed_insert_unless_retries_get_it_through() {
    let store = Memory { puts_to_fail: 1.into(), ..Memory::default() };
    let results = run(&store, Phase::Load, "workloada", "");
    assert_eq!(results.operations, 0);
    assert!(results.check().unwrap_err().to_string().contains("INSERT failed: the disk is full"));

    store.puts_to_fail.store(2, Ordering::SeqCst);
    let retries = "core_workload_insertion_retry_limit=2 core_workload_insertion_retry_interval=0";
    let results = run(&store, Phase::Load, "workloada", retries);
    assert_eq!(results.tally.count(Metric::Insert, Outcome::Error), 2);
    assert_eq!(store.records.lock().len(), 100);
}

#[test]
fn a_load_can_be_told_to_go_on_past_failures() {
    let store = Memory { puts_to_fail: 3.into(), ..Memory::default() };
    let results =
        run(&store, Phase::Load, "workloada", "core_workload_insertion_keep_going_on_error=true");
    assert_eq!(
        (results.tally.count(Metric::Insert, Outcome::Error), store.records.lock().len()),
        (3, 97)
    );
    assert!(results.check().is_err());
}

#[test]
fn scans_are_timed_by_the_record_and_each_heading_gets_an_hdr_file() {
    use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};

    let folder = tempfile::tempdir().unwrap();
    let files = format!(
        "hdrhistogram.fileoutput=true hdrhistogram.output.path={}/e-",
        folder.path().display()
    );
    let results = run(&loaded(""), Phase::Run, "workloade", &format!("operationcount=200 {files}"));
    assert_eq!(ok(&results, Metric::ScanPerRecord), ok(&results, Metric::Scan));
    for name in ["SCAN", "SCAN-LATENCY-PER-RECORD", "INSERT"] {
        let log = std::fs::read(folder.path().join(format!("e-{name}.hdr"))).unwrap();
        let entries = IntervalLogIterator::new(&log).map(Result::unwrap);
        assert_eq!(entries.filter(|entry| matches!(entry, LogEntry::Interval(_))).count(), 1);
    }
}

#[test]
fn the_warm_up_is_made_but_not_counted() {
    let store = loaded("");
    let extra = "warmupcount=50 operationcount=7 readproportion=0 threadcount=2";
    let results = run(&store, Phase::Run, "workloadd", extra);
    assert_eq!((results.operations, ok(&results, Metric::Insert)), (7, 7));
    assert_eq!(store.records.lock().len(), 157);
}

#[test]
fn a_run_is_never_ahead_of_its_target() {
    let results = run(&loaded(""), Phase::Run, "workloadc", "target=10000 threadcount=3");
    assert_eq!(results.operations, 1000);
    assert!(results.elapsed >= Duration::from_micros(99_900));
}

#[test]
fn the_time_limit_ends_an_endless_run_even_between_distant_operations() {
    let extra = "operationcount=0 maxexecutiontime=0.1 target=0.0001";
    let results = run(&loaded(""), Phase::Run, "workloadc", extra);
    assert!(results.operations <= 1);
    assert!(results.elapsed >= Duration::from_millis(100));
}
