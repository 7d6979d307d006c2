//! YCSB A by the real driver. None of its calls may fail.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use tierkv_tests::{command, run};
use tokio::task::{JoinHandle, spawn_blocking};

use super::NAME;

const RECORDS: u64 = 200_000;
/// It leaves the cores time for the moves, and makes no shard busy enough to split.
const CALLS_PER_SECOND: u64 = 1000;

/// Returns how many reads and writes succeeded.
fn drive(phase: &str, endpoints: &str, more: &str) -> u64 {
    let arguments = format!(
        "{phase} grpc -P workloada -p tierkv.endpoint={endpoints} -p tierkv.namespace={NAME} \
         -p recordcount={RECORDS} -p dataintegrity=true {more}"
    );
    let report = run(command("tierkv-ycsb").args(arguments.split_whitespace())).success();
    let mut succeeded = 0;
    // A failed call does not change the driver's exit status.
    for line in report.lines().filter(|line| line.contains("Return=")) {
        let Some((metric, count)) = line.split_once(", Return=OK, ") else {
            panic!("a call failed:\n{report}")
        };
        if metric != "[VERIFY]" {
            succeeded += count.parse::<u64>().unwrap();
        }
    }
    assert!(succeeded > 0, "no call succeeded:\n{report}");
    succeeded
}

pub async fn load(endpoints: String) {
    let loaded = spawn_blocking(move || drive("load", &endpoints, "-threads 64")).await.unwrap();
    assert_eq!(loaded, RECORDS);
}

/// One short run after another, since the driver cannot be told when to end.
pub struct Running {
    is_stopped: Arc<AtomicBool>,
    runs: JoinHandle<u64>,
}

impl Running {
    pub fn start(endpoints: String) -> Self {
        let is_stopped = Arc::new(AtomicBool::new(false));
        let stop = is_stopped.clone();
        let runs = spawn_blocking(move || {
            let more = format!(
                "-threads 8 -p operationcount=0 -p maxexecutiontime=10 -p target={CALLS_PER_SECOND}"
            );
            let mut calls = 0;
            while !stop.load(SeqCst) {
                calls += drive("run", &endpoints, &more);
            }
            calls
        });
        Self { is_stopped, runs }
    }

    /// Returns how many calls there were.
    pub async fn finish(mut self) -> u64 {
        self.is_stopped.store(true, SeqCst);
        (&mut self.runs).await.expect("no call of YCSB fails")
    }
}

impl Drop for Running {
    /// Otherwise the runtime would wait for it for ever after a failure.
    fn drop(&mut self) {
        self.is_stopped.store(true, SeqCst);
    }
}
