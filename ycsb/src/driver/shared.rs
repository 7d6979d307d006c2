//! What the threads of one run have in common.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use quanta::Clock;

use super::plan::Plan;
use super::tally::Tally;
use crate::workload::Inserts;

/// The longest that a sleeping thread takes to notice a stop or a request for its tally.
pub(super) const NAP: Duration = Duration::from_millis(20);

pub(super) struct Shared<'a> {
    pub plan: &'a Plan,
    /// Reads the processor's counter where that is reliable, at a third of the cost of `Instant`.
    pub clock: Clock,
    pub inserts: Inserts,
    pub next_to_load: CachePadded<AtomicU64>,
    /// Operations finished, for each thread.
    pub finished: Vec<CachePadded<AtomicU64>>,
    /// Raised to ask every thread to add its tally to `handed_in`.
    pub interval: AtomicU64,
    pub handed_in: Mutex<Tally>,
    pub first_error: Mutex<Option<String>>,
    stop: AtomicBool,
}

impl<'a> Shared<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        Self {
            plan,
            clock: Clock::new(),
            inserts: Inserts::after(plan.workload.record_count),
            next_to_load: AtomicU64::new(plan.workload.records.start).into(),
            finished: (0..plan.threads).map(|_| CachePadded::default()).collect(),
            interval: AtomicU64::new(0),
            handed_in: Mutex::default(),
            first_error: Mutex::default(),
            stop: AtomicBool::new(false),
        }
    }

    pub fn stop(&self) {
        self.stop.store(true, Ordering::SeqCst);
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::SeqCst)
    }

    pub fn operations(&self) -> u64 {
        self.finished.iter().map(|count| count.load(Ordering::SeqCst)).sum()
    }

    pub fn take_tally(&self) -> Tally {
        std::mem::take(&mut self.handed_in.lock())
    }
}
