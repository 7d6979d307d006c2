//! The steps that a side's process takes for some rows. They are the same for every side.

use std::path::Path;
use std::time::Duration;

use super::rows::{Row, Setting, Shape};
use crate::bench::jobs::Step;

/// Whole records are replaced, with no read, and each is as likely as any other.
const OVERWRITES: &str = "readproportion=0 writeallfields=true requestdistribution=uniform";
const SYNCED_INSERTS: &str = "readproportion=0 syncwrites=true";

#[derive(Clone, Copy)]
pub(super) struct Script<'a> {
    /// They share their setting and their records.
    pub rows: &'a [Row],
    pub records: u64,
    pub memory: u64,
    pub seconds: Duration,
}

impl Script<'_> {
    pub fn shape(&self) -> Shape {
        self.rows[0].shape()
    }

    /// Overwrites the data twice, which comes before the first round of a steady row.
    pub fn ageing(&self) -> Step {
        self.counted('a', 2 * self.records, OVERWRITES)
    }

    /// A warm-up, and then one step for each row.
    pub fn steps(&self, dir: &Path) -> Vec<Step> {
        let mut steps = self.warm_up();
        steps.extend(self.rows.iter().map(|row| self.measurement(row.shape(), dir)));
        steps
    }

    /// The same requests for every side, however long they take it, of the kind that will follow.
    fn warm_up(&self) -> Vec<Step> {
        let Shape { setting, workload, .. } = self.shape();
        let fitting = self.memory / Step::RECORD_BYTES;
        let run = |workload, count, more| vec![self.counted(workload, count, more)];
        match (setting, workload) {
            (Setting::Load(_) | Setting::LoadInMemory, _) => Vec::new(),
            (Setting::InMemory, 'e') => run('e', fitting / 4, "insertproportion=0"),
            // What a store rewrites for its scans counts in the figure for the whole run.
            (Setting::OnDisk, 'e') => {
                let scans = || self.counted('e', fitting / 40, "insertproportion=0");
                vec![Step::UntilSettled(Box::new(scans())), scans()]
            }
            // Twice, for the caches that admit only what they have seen before.
            (Setting::InMemory, _) => vec![Step::read_all(self.records); 2],
            (Setting::OnDisk, 'd') => run('d', 2 * fitting, "insertproportion=0 readbatchsize=32"),
            // Reads fill the caches soonest. Then memtables take their room, and flushes begin.
            (Setting::OnDisk, 'a' | 'f') => {
                [run('c', fitting, "readbatchsize=32"), run('a', fitting, "")].concat()
            }
            (Setting::OnDisk, _) => run('c', 2 * fitting, "readbatchsize=32"),
            // Six memtables, so that flushes and compactions are under way again.
            (Setting::Steady, _) => run('a', fitting / 2, OVERWRITES),
            // Over two memtables: stock's syncs gain only from a recycled log that was itself synced.
            (Setting::Synced, _) => {
                let counts = format!("operationcount={} threadcount=64", fitting / 5);
                vec![Step::Run('d', format!("{counts} {SYNCED_INSERTS}"))]
            }
            // The row straight after opening is the warm-up of the other.
            (Setting::Uncapped, _) if self.rows[0] == Row::UncappedOpened => Vec::new(),
            (Setting::Uncapped, _) => vec![self.timed(self.shape(), self.seconds, "")],
        }
    }

    fn measurement(&self, shape: Shape, dir: &Path) -> Step {
        match shape.setting {
            Setting::Load(_) | Setting::LoadInMemory => {
                let load = Step::Load(format!("{} threadcount={}", self.data(), shape.threads));
                Step::UntilSettled(Box::new(load))
            }
            // Twice as long, since garbage is collected in bursts.
            Setting::Steady => {
                let overwrites = self.timed(shape, 2 * self.seconds, OVERWRITES);
                Step::WithSpace(dir.to_owned(), Box::new(overwrites))
            }
            // Inserts begin at the record count, which gives each row keys of its own.
            Setting::Synced => {
                let first = u64::from(shape.threads) << 40;
                self.timed(shape, self.seconds, &format!("{SYNCED_INSERTS} recordcount={first}"))
            }
            // Every scan is to be counted, and so is every request after opening.
            _ if shape.workload == 'e' || shape.setting == Setting::Uncapped => {
                self.timed(shape, self.seconds, "")
            }
            _ => {
                let count = self.records.min(4 * self.memory / Step::RECORD_BYTES) / 100;
                self.timed(shape, self.seconds, &format!("warmupcount={count}"))
            }
        }
    }

    fn counted(&self, workload: char, count: u64, more: &str) -> Step {
        let threads =
            if self.shape().setting == Setting::Steady { self.shape().threads } else { 16 };
        let counts = format!("operationcount={count} threadcount={threads}");
        Step::Run(workload, format!("{} {counts} {more}", self.data()))
    }

    fn timed(&self, shape: Shape, time: Duration, more: &str) -> Step {
        let clients = format!("threadcount={} readbatchsize={}", shape.threads, shape.batch);
        let limit = format!("operationcount=0 maxexecutiontime={}", time.as_secs_f64());
        Step::Run(shape.workload, format!("{} {clients} {limit} {more}", self.data()))
    }

    fn data(&self) -> String {
        format!("recordcount={} {}", self.records, self.shape().record.properties())
    }
}
