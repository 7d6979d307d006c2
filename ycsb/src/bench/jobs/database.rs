//! A job that opens one database and takes it through some steps.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::Signal;
use serde::{Deserialize, Serialize};

use super::space;
use crate::bench::process::Job;
use crate::bench::reading::{Meter, Reading};
use crate::bench::record::Record;
use crate::driver::{Driver, Phase, Plan, Progress};
use crate::latency::Tail;
use crate::properties::Properties;
use crate::store::{Backend, StockMode, Store, StoreSettings};
use crate::workload::builtin;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(in crate::bench) struct DatabaseJob {
    backend: Backend,
    /// The back end's properties, as `NAME=VALUE`.
    properties: Vec<String>,
    steps: Vec<Step>,
}

/// Each step gives one reading.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(in crate::bench) enum Step {
    /// Properties, as words of `NAME=VALUE`, on top of workload A.
    Load(String),
    /// A built-in workload's letter, and properties on top of it.
    Run(char, String),
    /// Compacts everything while the step inside is made again and again.
    CompactDuring(Box<Step>),
    /// The step inside, timed until the flushes and compactions that it leaves have ended.
    UntilSettled(Box<Step>),
    /// The step inside, with the space that this directory takes meanwhile.
    WithSpace(PathBuf, Box<Step>),
    Settle,
    /// Tells how long the database took to open.
    Open,
    /// Waits until the saved hot pages are back in the cache.
    AwaitReload,
    /// Ends the process with SIGKILL.
    Kill,
}

impl Step {
    /// What a default record takes on disk, with its key and its share of index and filter.
    pub const RECORD_BYTES: u64 = Record::Usual.stored_bytes();

    /// Reads each of `records` once.
    pub fn read_all(records: u64) -> Self {
        let counts = format!("recordcount={records} operationcount={records}");
        Self::Run('c', format!("{counts} requestdistribution=sequential threadcount=16"))
    }

    fn execute(&self, store: &dyn Store, opening: Duration) -> Result<Reading> {
        match self {
            Self::Load(properties) => drive(store, Phase::Load, 'a', properties),
            Self::Run(workload, properties) => drive(store, Phase::Run, *workload, properties),
            Self::CompactDuring(step) => metered(store, || {
                std::thread::scope(|scope| {
                    let compaction = scope.spawn(|| store.compact());
                    let mut operations = step.execute(store, opening)?.operations;
                    while !compaction.is_finished() {
                        operations += step.execute(store, opening)?.operations;
                    }
                    compaction.join().ok().context("the compaction panicked")??;
                    Ok(operations)
                })
            }),
            Self::UntilSettled(step) => with_counters(store, |meter| {
                let (work, stopped) = (step.execute(store, opening)?, Instant::now());
                let settling = store.settle()?.saturating_duration_since(stopped);
                let elapsed = Duration::from_secs_f64(work.seconds) + settling;
                meter.read(work.operations, elapsed, work.tail)
            }),
            Self::WithSpace(dir, step) => space::watching(dir, || step.execute(store, opening)),
            Self::Open => Meter::start()?.read(1, opening, Tail::default()),
            Self::Settle => metered(store, || store.settle().map(|_| 0)),
            Self::AwaitReload => metered(store, || {
                while store.file_stats().is_some_and(|stats| stats.cache.reloading) {
                    std::thread::sleep(Duration::from_millis(5));
                }
                Ok(0)
            }),
            Self::Kill => {
                rustix::process::kill_process(rustix::process::getpid(), Signal::KILL)?;
                bail!("the process outlived SIGKILL")
            }
        }
    }
}

fn drive(store: &dyn Store, phase: Phase, workload: char, words: &str) -> Result<Reading> {
    let name = format!("workload{workload}");
    let mut properties = Properties::default();
    properties.read(&builtin(&name).context("no such workload")?, &name)?;
    words.split_whitespace().try_for_each(|word| properties.assign(word))?;
    let (plan, progress) = (Plan::from_properties(phase, &mut properties)?, Progress::default());
    refuse_unknown(properties)?;

    let driver = Driver::warm_up(&plan, store, &progress)?;
    with_counters(store, |meter| {
        let results = driver.measure()?;
        results.check()?;
        ensure!(results.not_found() == 0, "{} requests found no record", results.not_found());
        meter.read(results.operations, results.elapsed, results.tally.requests().tail())
    })
}

/// Times `work`, which returns how many operations it made.
fn metered(store: &dyn Store, work: impl FnOnce() -> Result<u64>) -> Result<Reading> {
    let started = Instant::now();
    with_counters(store, |meter| meter.read(work()?, started.elapsed(), Tail::default()))
}

fn with_counters(
    store: &dyn Store,
    work: impl FnOnce(Meter) -> Result<Reading>,
) -> Result<Reading> {
    let before = store.file_stats();
    let reading = work(Meter::start()?)?;
    Ok(match before.zip(store.file_stats()) {
        Some((before, after)) => reading.with_file_stats(&before, &after),
        None => reading,
    })
}

/// A property that is not followed would make a benchmark measure something else than it says.
fn refuse_unknown(properties: Properties) -> Result<()> {
    let warnings = properties.into_warnings();
    ensure!(warnings.is_empty(), "{}", warnings.join("; "));
    Ok(())
}

impl DatabaseJob {
    pub fn on(backend: Backend) -> Self {
        Self { backend, properties: Vec::new(), steps: Vec::new() }
    }

    /// On tierkv, which must have io_uring and direct I/O: a fallback is not what is to be measured.
    pub fn tierkv(dir: &Path, memory: u64) -> Self {
        Self::on(Backend::Embedded)
            .with("tierkv.dir", dir.display())
            .with("tierkv.memory", memory)
            .with("tierkv.io", "uring")
    }

    pub fn stock(dir: &Path, memory: u64, mode: StockMode, direct: bool) -> Self {
        Self::on(Backend::Rocksdb)
            .with("rocksdb.dir", dir.display())
            .with("rocksdb.memory", memory)
            .with("rocksdb.mode", mode.name())
            .with("rocksdb.direct", direct)
    }

    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.properties.push(format!("{name}={value}"));
        self
    }

    pub fn without_record_cache(self) -> Self {
        self.with("tierkv.record_cache", "off")
    }

    pub fn steps(self, steps: impl IntoIterator<Item = Step>) -> Job {
        Job::Database(Self { steps: steps.into_iter().collect(), ..self })
    }

    pub fn kills_itself_after(&self, readings: usize) -> bool {
        matches!(self.steps.get(readings), Some(Step::Kill))
    }

    pub fn execute(&self, report: impl Fn(Reading) -> Result<()>) -> Result<()> {
        let mut properties = Properties::default();
        self.properties.iter().try_for_each(|assignment| properties.assign(assignment))?;
        let settings = StoreSettings::from_properties(self.backend, &mut properties)?;
        refuse_unknown(properties)?;
        let started = Instant::now();
        let (store, opening) = (settings.open()?, started.elapsed());
        self.steps.iter().try_for_each(|step| report(step.execute(store.as_ref(), opening)?))?;
        store.close()
    }
}
