//! Runs a workload against a store from many threads, and measures it.

pub(crate) mod cli;
mod client;
mod hdr_files;
mod plan;
mod report;
mod shared;
mod status;
mod tally;
#[cfg(test)]
mod tests;
mod worker;

use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use fastrand::Rng;
use parking_lot::RwLock;

use self::hdr_files::HdrFiles;
pub(crate) use self::plan::{Phase, Plan};
use self::shared::{NAP, Shared};
pub(crate) use self::status::Progress;
use self::status::Status;
use self::tally::{Metric, Outcome, Tally};
use self::worker::Worker;
use crate::interrupt;
use crate::store::{Session, Store};

const TICK: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(crate) struct Results {
    pub operations: u64,
    pub elapsed: Duration,
    pub tally: Tally,
    first_error: Option<String>,
    /// It does not cost the run its report.
    hdr_error: Option<anyhow::Error>,
}

impl Results {
    pub fn throughput(&self) -> f64 {
        self.operations as f64 / self.elapsed.as_secs_f64()
    }

    pub fn not_found(&self) -> u64 {
        self.tally.count_all(Outcome::NotFound)
    }

    /// An error if any request failed or any verified read was wrong.
    pub fn check(&self) -> Result<()> {
        let verified = |outcome| self.tally.count(Metric::Verify, outcome);
        let (wrong, missing) = (verified(Outcome::UnexpectedState), verified(Outcome::Error));
        if let Some(first) = &self.first_error {
            let failed = self.tally.count_all(Outcome::Error) - missing;
            bail!("{failed} of the requests failed. The first: {first}");
        }
        if wrong + missing > 0 {
            bail!(
                "verified reads found {wrong} wrong and {missing} missing records; the load needs \
                 dataintegrity=true too, with the same recordcount and fields"
            );
        }
        self.hdr_error.as_ref().map_or(Ok(()), |error| bail!("{error:#}"))
    }
}

/// A run in its two steps, so that a caller can take readings of its own between them.
pub(crate) struct Driver<'a> {
    shared: Shared<'a>,
    sessions: Vec<Box<dyn Session + 'a>>,
    status: Status<'a>,
    seeds: Rng,
}

impl<'a> Driver<'a> {
    /// Opens a session for each thread and makes the plan's warm-up operations.
    pub fn warm_up(plan: &'a Plan, store: &'a dyn Store, progress: &'a Progress) -> Result<Self> {
        let mut driver = Self {
            shared: Shared::new(plan),
            sessions: (0..plan.threads)
                .map(|_| store.session(plan.sync_writes))
                .collect::<Result<_>>()?,
            status: Status::new(plan, progress),
            seeds: Rng::with_seed(plan.seed),
        };
        if plan.warm_up_operations > 0 {
            driver.drive(Some(plan.warm_up_operations), None, |shared, status, _| {
                status.show_warm_up(shared.operations());
                TICK
            })?;
            let (tally, first_error) =
                (driver.shared.take_tally(), driver.shared.first_error.lock().take());
            let unmeasured = Results { tally, first_error, ..Results::default() };
            unmeasured.check().context("while warming up")?;
            driver.shared.finished.iter().for_each(|count| count.store(0, Ordering::SeqCst));
        }
        Ok(driver)
    }

    pub fn measure(mut self) -> Result<Results> {
        let plan = self.shared.plan;
        let mut tally = Tally::default();
        let (mut hdr_files, mut hdr_error) = (plan.hdr_prefix.as_deref().map(HdrFiles::new), None);
        let mut log = |elapsed, interval: &Tally| {
            let added =
                hdr_files.as_mut().map(|it| it.add(elapsed, plan.style.latencies(interval)));
            hdr_error = hdr_error.take().or(added.and_then(Result::err));
        };
        let elapsed = self.drive(plan.operations, plan.target, |shared, status, elapsed| {
            let left = plan.time_limit.map_or(TICK, |limit| limit.saturating_sub(elapsed));
            if left.is_zero() {
                shared.stop();
                return TICK;
            }
            let operations = shared.operations();
            status.show_run(elapsed, operations);
            if !status.is_line_due(elapsed) {
                return left.min(TICK);
            }
            // A thread stuck in a request for longer than this is counted in a later line.
            shared.interval.fetch_add(1, Ordering::SeqCst);
            std::thread::sleep(left.min(2 * NAP));
            let interval = shared.take_tally();
            status.print_line(elapsed, operations, &interval);
            log(elapsed, &interval);
            tally.add(&interval);
            Duration::ZERO
        })?;
        let (operations, rest) = (self.shared.operations(), self.shared.take_tally());
        self.status.print_line(elapsed, operations, &rest);
        log(elapsed, &rest);
        tally.add(&rest);
        Ok(Results {
            operations,
            elapsed,
            tally,
            first_error: self.shared.first_error.into_inner(),
            hdr_error,
        })
    }

    /// Runs the threads to their end and returns how long that took. Meanwhile it calls `watch`
    /// with the time so far, and again after the pause that `watch` returns.
    fn drive(
        &mut self,
        operations: Option<u64>,
        target: Option<f64>,
        mut watch: impl FnMut(&Shared, &mut Status, Duration) -> Duration,
    ) -> Result<Duration> {
        let shared = &self.shared;
        let gate = &RwLock::new(());
        let (report_end, ends) = mpsc::sync_channel(self.sessions.len());
        std::thread::scope(|scope| {
            let closed_gate = gate.write();
            for (thread, session) in self.sessions.iter_mut().enumerate() {
                let share = operations.map_or(u64::MAX, |total| shared.plan.share(total, thread));
                let (seed, report_end) = (self.seeds.u64(..), report_end.clone());
                let work = move || {
                    let worker = Worker::new(shared, session.as_mut(), thread, seed);
                    drop(gate.read());
                    worker.work(share, target);
                    let _ = report_end.send(Instant::now());
                };
                let builder = std::thread::Builder::new().name(format!("ycsb-{thread}"));
                let spawned = builder.spawn_scoped(scope, work).inspect_err(|_| shared.stop());
                spawned.with_context(|| format!("cannot start thread {}", thread + 1))?;
            }
            drop(report_end);
            let started = Instant::now();
            let (mut ended, mut next_watch) = (started, started + NAP);
            drop(closed_gate);
            loop {
                match ends.recv_timeout(next_watch.saturating_duration_since(Instant::now())) {
                    Ok(end) => ended = ended.max(end),
                    Err(RecvTimeoutError::Disconnected) => return Ok(ended - started),
                    Err(RecvTimeoutError::Timeout) => {
                        if interrupt::requested() {
                            shared.stop();
                        }
                        let pause = watch(shared, &mut self.status, started.elapsed());
                        next_watch = Instant::now() + pause;
                    }
                }
            }
        })
    }
}
