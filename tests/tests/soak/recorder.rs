//! Keeps the samples and the faults, and writes each sample to a CSV file as it is taken.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    fs::File,
    io::Write,
    path::Path,
    time::{Duration, Instant},
};

use tierkv_tests::Server;

use crate::{
    calls::Call,
    probe::{Measure, Usage},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Import,
    Steady,
    Rest,
    Trickle,
    Administration,
    Kill,
    Recovery,
    FullDisk,
}

/// The calls of one kind between two samples, in microseconds.
#[derive(Clone, Copy)]
pub struct Latency {
    pub median: u64,
    pub longest: u64,
}

pub struct Sample {
    pub lap: u64,
    pub phase: Phase,
    pub budget: u64,
    pub usage: Usage,
    pub latencies: BTreeMap<Call, Latency>,
}

pub struct Recorder {
    pub lap: Cell<u64>,
    /// The budget that the server is held to.
    pub budget: Cell<u64>,
    pub samples: RefCell<Vec<Sample>>,
    /// The first fault of each subject.
    pub faults: RefCell<BTreeMap<String, String>>,
    calls_since_sample: RefCell<BTreeMap<Call, Vec<u64>>>,
    call_counts: RefCell<BTreeMap<Call, u64>>,
    started: Instant,
    csv: File,
}

impl Recorder {
    pub fn new(csv: &Path, budget: u64) -> Self {
        let mut csv = File::create(csv).unwrap();
        let measures = Measure::ALL.map(|measure| measure.name).join(",");
        let columns = |call: &Call| format!(",{0}_median_us,{0}_longest_us", call.name());
        let calls = String::from_iter(Call::ALL.iter().map(columns));
        writeln!(csv, "seconds,lap,phase,budget_bytes,{measures}{calls}").unwrap();
        Self {
            lap: Cell::new(0),
            budget: Cell::new(budget),
            samples: RefCell::default(),
            faults: RefCell::default(),
            calls_since_sample: RefCell::default(),
            call_counts: RefCell::default(),
            started: Instant::now(),
            csv,
        }
    }

    pub fn note_call(&self, kind: Call, took: Duration) {
        self.calls_since_sample.borrow_mut().entry(kind).or_default().push(took.as_micros() as u64);
        *self.call_counts.borrow_mut().entry(kind).or_default() += 1;
    }

    pub fn count(&self, kind: Call) -> u64 {
        self.call_counts.borrow().get(&kind).copied().unwrap_or(0)
    }

    pub fn note_fault(&self, subject: &str, fault: String) {
        self.faults.borrow_mut().entry(subject.into()).or_insert(fault);
    }

    pub fn sample(&self, server: &Server, phase: Phase) -> Usage {
        let summarise = |(kind, mut times): (Call, Vec<u64>)| {
            times.sort_unstable();
            (kind, Latency { median: times[times.len() / 2], longest: times[times.len() - 1] })
        };
        let latencies = self.calls_since_sample.take().into_iter().map(summarise).collect();
        let (lap, budget, usage) = (self.lap.get(), self.budget.get(), Usage::read(server));
        let sample = Sample { lap, phase, budget, usage, latencies };
        self.write_row(&sample);
        self.samples.borrow_mut().push(sample);
        usage
    }

    fn write_row(&self, Sample { lap, phase, budget, usage, latencies }: &Sample) {
        let seconds = self.started.elapsed().as_secs_f64();
        let measures = Measure::ALL.map(|measure| (measure.of)(usage).to_string()).join(",");
        let columns = |call| match latencies.get(call) {
            Some(Latency { median, longest }) => format!(",{median},{longest}"),
            None => ",,".into(),
        };
        let calls = String::from_iter(Call::ALL.iter().map(columns));
        writeln!(&self.csv, "{seconds:.1},{lap},{phase:?},{budget},{measures}{calls}").unwrap();
    }
}
