//! The latencies and outcomes of operations. Each thread keeps its own.

use crate::latency::Latencies;

/// What YCSB reports under one heading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Metric {
    Read,
    Update,
    Insert,
    Scan,
    ScanPerRecord,
    ReadModifyWrite,
    Verify,
    Cleanup,
}

impl Metric {
    pub const ALL: [Self; 8] = [
        Self::Read,
        Self::Update,
        Self::Insert,
        Self::Scan,
        Self::ScanPerRecord,
        Self::ReadModifyWrite,
        Self::Verify,
        Self::Cleanup,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "READ",
            Self::Update => "UPDATE",
            Self::Insert => "INSERT",
            Self::Scan => "SCAN",
            Self::ScanPerRecord => "SCAN-LATENCY-PER-RECORD",
            Self::ReadModifyWrite => "READ-MODIFY-WRITE",
            Self::Verify => "VERIFY",
            Self::Cleanup => "CLEANUP",
        }
    }

    /// Whether this is one request to the database, as opposed to the driver's own work or a sum.
    pub fn is_request(self) -> bool {
        matches!(self, Self::Read | Self::Update | Self::Insert | Self::Scan)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Ok,
    NotFound,
    Error,
    /// A verified read had the wrong contents.
    UnexpectedState,
}

impl Outcome {
    pub const ALL: [Self; 4] = [Self::Ok, Self::NotFound, Self::Error, Self::UnexpectedState];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "OK",
            Self::NotFound => "NOT_FOUND",
            Self::Error => "ERROR",
            Self::UnexpectedState => "UNEXPECTED_STATE",
        }
    }
}

/// Where a latency is counted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Since {
    /// When the operation began.
    Start,
    /// When the target rate wanted it to begin, which also counts the wait behind slow ones.
    Intended,
}

type ByOutcome = [Option<Box<Latencies>>; Outcome::ALL.len()];

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally([[ByOutcome; Metric::ALL.len()]; 2]);

impl Tally {
    pub fn record(&mut self, since: Since, metric: Metric, outcome: Outcome, nanoseconds: u64) {
        let cell = &mut self.0[since as usize][metric as usize][outcome as usize];
        cell.get_or_insert_default().record(nanoseconds);
    }

    pub fn add(&mut self, other: &Self) {
        let cells = self.0.as_flattened_mut().as_flattened_mut();
        for (cell, other) in cells.iter_mut().zip(other.0.as_flattened().as_flattened()) {
            if let Some(other) = other {
                cell.get_or_insert_default().add(other);
            }
        }
    }

    /// The latencies of `metric` over the given outcomes.
    pub fn latencies(&self, since: Since, metric: Metric, outcomes: &[Outcome]) -> Latencies {
        let cells = &self.0[since as usize][metric as usize];
        let mut sum = Latencies::default();
        for latencies in outcomes.iter().filter_map(|&outcome| cells[outcome as usize].as_ref()) {
            sum.add(latencies);
        }
        sum
    }

    /// The latencies of all requests to the database.
    pub fn requests(&self) -> Latencies {
        let mut sum = Latencies::default();
        for metric in Metric::ALL.into_iter().filter(|metric| metric.is_request()) {
            sum.add(&self.latencies(Since::Start, metric, &Outcome::ALL));
        }
        sum
    }

    pub fn count(&self, metric: Metric, outcome: Outcome) -> u64 {
        let cell = &self.0[Since::Start as usize][metric as usize][outcome as usize];
        cell.as_ref().map_or(0, |latencies| latencies.count())
    }

    pub fn count_all(&self, outcome: Outcome) -> u64 {
        Metric::ALL.into_iter().map(|metric| self.count(metric, outcome)).sum()
    }
}
