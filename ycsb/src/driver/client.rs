//! One thread's operations. Every buffer is reused, and an operation reads the clock twice.

use anyhow::Result;
use fastrand::Rng;

use super::shared::Shared;
use super::tally::{Metric, Outcome, Since, Tally};
use crate::store::Session;
use crate::workload::{Operation, Requests, Workload, merge};

pub(super) struct Client<'a> {
    shared: &'a Shared<'a>,
    workload: &'a Workload,
    session: &'a mut dyn Session,
    requests: Requests,
    pub rng: Rng,
    pub tally: Tally,
    /// How long after its time the current operation began, if intended latencies are wanted.
    pub lateness_ns: Option<u64>,
    key: Vec<u8>,
    /// The fields to be written.
    fresh: Vec<u8>,
    scratch: Vec<u8>,
    batch: ReadBatch,
}

/// Reads that wait to be sent together, and what came back for each.
struct ReadBatch {
    keys: Vec<Vec<u8>>,
    found: Vec<bool>,
    /// Filled only to be verified, which is done outside the read's latency.
    values: Vec<Vec<u8>>,
    waiting: usize,
}

impl<'a> Client<'a> {
    pub fn new(shared: &'a Shared<'a>, session: &'a mut dyn Session, seed: u64) -> Self {
        let workload = &shared.plan.workload;
        // One slot more than a batch, for the read of a read-modify-write.
        let slots = workload.read_batch_size + 1;
        Self {
            shared,
            workload,
            session,
            requests: workload.requests.clone(),
            rng: Rng::with_seed(seed),
            tally: Tally::default(),
            lateness_ns: None,
            key: Vec::new(),
            fresh: Vec::new(),
            scratch: Vec::new(),
            batch: ReadBatch {
                keys: vec![Vec::new(); slots],
                found: vec![false; slots],
                values: vec![Vec::new(); slots],
                waiting: 0,
            },
        }
    }

    /// Makes the next operation of the workload's mix.
    pub fn transact(&mut self) {
        match self.workload.mix.draw(&mut self.rng) {
            Operation::Read => self.queue_read(),
            Operation::Update => {
                self.choose_key();
                self.build_update();
                self.update();
            }
            Operation::Insert => {
                let record = self.shared.inserts.begin();
                self.insert(record);
                self.shared.inserts.acknowledge(record);
            }
            Operation::Scan => self.scan(),
            Operation::ReadModifyWrite => self.read_modify_write(),
        }
    }

    /// Whether the record was stored.
    pub fn insert(&mut self, record: u64) -> bool {
        self.workload.keys.write(record, &mut self.key);
        self.workload.schema.build(&self.key, None, &mut self.rng, &mut self.fresh);
        let start = self.shared.clock.raw();
        let result = self.session.put(&self.key, &self.fresh).map(|()| true);
        self.finish(Metric::Insert, start, result) == Outcome::Ok
    }

    /// Sends the reads that wait. Each counts as one operation with the latency of them all.
    pub fn send_reads(&mut self) {
        let slots = 0..std::mem::take(&mut self.batch.waiting);
        if !slots.is_empty() {
            self.read(slots.clone());
            slots.for_each(|slot| self.verify(slot));
        }
    }

    fn draw_record(&mut self) -> u64 {
        self.requests.draw(&mut self.rng, self.shared.inserts.last_acknowledged())
    }

    fn choose_key(&mut self) {
        let record = self.draw_record();
        self.workload.keys.write(record, &mut self.key);
    }

    fn queue_read(&mut self) {
        let record = self.draw_record();
        self.workload.keys.write(record, &mut self.batch.keys[self.batch.waiting]);
        self.batch.waiting += 1;
        if self.batch.waiting == self.workload.read_batch_size {
            self.send_reads();
        }
    }

    fn read(&mut self, slots: std::ops::Range<usize>) {
        let keep = self.workload.schema.verifiable;
        let keys = &self.batch.keys[slots.clone()];
        let found = &mut self.batch.found[slots.clone()];
        let values = &mut self.batch.values[slots.clone()];
        found.fill(false);
        let mut receive = |index: usize, value: &[u8]| {
            found[index] = true;
            if keep {
                value.clone_into(&mut values[index]);
            }
        };
        let start = self.shared.clock.raw();
        let result = match keys {
            [key] => self.session.get(key, &mut |value| receive(0, value)),
            keys => self.session.get_many(keys, &mut receive),
        };
        let nanoseconds = self.since(start);
        let failed = result.inspect_err(|error| self.note(Metric::Read, error)).is_err();
        for slot in slots {
            let outcome = match (failed, self.batch.found[slot]) {
                (true, _) => Outcome::Error,
                (false, true) => Outcome::Ok,
                (false, false) => Outcome::NotFound,
            };
            self.record(Metric::Read, outcome, nanoseconds);
        }
    }

    fn verify(&mut self, slot: usize) {
        let schema = &self.workload.schema;
        if !schema.verifiable {
            return;
        }
        let only = (!self.workload.read_all_fields).then(|| schema.draw_field(&mut self.rng));
        let (key, value) = (&self.batch.keys[slot], &self.batch.values[slot]);
        let start = self.shared.clock.raw();
        let outcome = if !self.batch.found[slot] {
            Outcome::Error
        } else if schema.verify(key, value, only, &mut self.scratch) {
            Outcome::Ok
        } else {
            Outcome::UnexpectedState
        };
        self.record(Metric::Verify, outcome, self.since(start));
    }

    fn build_update(&mut self) {
        let schema = &self.workload.schema;
        let only = (!self.workload.write_all_fields).then(|| schema.draw_field(&mut self.rng));
        schema.build(&self.key, only, &mut self.rng, &mut self.fresh);
    }

    fn update(&mut self) {
        let start = self.shared.clock.raw();
        let result = if self.workload.write_all_fields {
            self.session.put(&self.key, &self.fresh).map(|()| true)
        } else {
            self.merge_field()
        };
        self.finish(Metric::Update, start, result);
    }

    /// Whether there was a record to merge the fresh field into.
    fn merge_field(&mut self) -> Result<bool> {
        let mut merged = None;
        self.session.get(&self.key, &mut |stored| {
            merged = Some(merge(stored, &self.fresh, &mut self.scratch));
        })?;
        if merged.transpose()?.is_none() {
            return Ok(false);
        }
        self.session.put(&self.key, &self.scratch).map(|()| true)
    }

    fn read_modify_write(&mut self) {
        let slot = self.workload.read_batch_size;
        self.choose_key();
        self.batch.keys[slot].clone_from(&self.key);
        self.build_update();
        let start = self.shared.clock.raw();
        self.read(slot..slot + 1);
        self.update();
        self.record(Metric::ReadModifyWrite, Outcome::Ok, self.since(start));
        self.verify(slot);
    }

    fn scan(&mut self) {
        self.choose_key();
        let length = self.workload.scan_length.draw(&mut self.rng);
        let start = self.shared.clock.raw();
        let result = self.session.scan(&self.key, length);
        let each =
            result.as_ref().ok().and_then(|&records| self.since(start).checked_div(records as u64));
        self.finish(Metric::Scan, start, result.map(|records| records > 0));
        if let Some(each) = each {
            self.tally.record(Since::Start, Metric::ScanPerRecord, Outcome::Ok, each);
        }
    }

    /// Records a request whose `result` says whether its record was there.
    fn finish(&mut self, metric: Metric, start: u64, result: Result<bool>) -> Outcome {
        let nanoseconds = self.since(start);
        let outcome = match result {
            Ok(true) => Outcome::Ok,
            Ok(false) => Outcome::NotFound,
            Err(error) => {
                self.note(metric, &error);
                Outcome::Error
            }
        };
        self.record(metric, outcome, nanoseconds);
        outcome
    }

    fn since(&self, start: u64) -> u64 {
        self.shared.clock.delta_as_nanos(start, self.shared.clock.raw())
    }

    fn record(&mut self, metric: Metric, outcome: Outcome, nanoseconds: u64) {
        self.tally.record(Since::Start, metric, outcome, nanoseconds);
        if let Some(lateness) = self.lateness_ns {
            self.tally.record(Since::Intended, metric, outcome, lateness + nanoseconds);
        }
    }

    #[cold]
    fn note(&self, metric: Metric, error: &anyhow::Error) {
        let mut first = self.shared.first_error.lock();
        first.get_or_insert_with(|| format!("{} failed: {error:#}", metric.name()));
    }
}
