//! The ways in which people use a store. All run at once, each at its own pace.

mod counters;
mod expiring;
mod jobs;
mod large_values;
mod snapshots;
mod tenants;
mod trimmed_log;
mod watcher;

use std::{any::type_name, time::Duration};

use fastrand::Rng;
use tierkv_proto::Result;
use tokio::time::{MissedTickBehavior, interval};

use self::{
    counters::Counters,
    expiring::{Logins, TimeSeries},
    jobs::Jobs,
    large_values::LargeValues,
    snapshots::LongSnapshots,
    tenants::Tenants,
    trimmed_log::TrimmedLog,
    watcher::SlowWatcher,
};
use crate::{session::Session, table::Table};

trait Workload {
    /// A fixed pace gives each lap the same work, on any machine that keeps up.
    const PERIOD: Duration;

    /// May fail at any call, after a kill or on a full disk, and is then called again.
    async fn step(&mut self, session: &Session<'_>) -> Result<()>;
}

async fn drive<W: Workload>(workload: &mut W, session: &Session<'_>) {
    let mut pace = interval(W::PERIOD);
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        pace.tick().await;
        if session.is_ending.get() {
            return;
        }
        session.excuse(type_name::<W>(), Box::pin(workload.step(session)).await);
    }
}

pub struct Workloads {
    queue: Jobs,
    stack: Jobs,
    log: TrimmedLog,
    logins: Logins,
    series: TimeSeries,
    counters: Counters,
    large_values: LargeValues,
    snapshots: LongSnapshots,
    watcher: SlowWatcher,
    tenants: Tenants,
}

impl Workloads {
    pub async fn create(session: &Session<'_>, rng: &mut Rng, snapshot_life: Duration) -> Self {
        let mut workloads = Self {
            queue: Jobs::queue(rng.fork()),
            stack: Jobs::stack(rng.fork()),
            log: TrimmedLog::new(rng.fork()),
            logins: Logins::new(rng.fork()),
            series: TimeSeries::new(rng.fork()),
            counters: Counters::new(rng.fork()),
            large_values: LargeValues::new(rng.fork()),
            snapshots: LongSnapshots::new(rng.fork(), snapshot_life),
            watcher: SlowWatcher::new(rng.fork()),
            tenants: Tenants::new(rng.fork()),
        };
        for table in workloads.tables().filter(|table| table.name != "default") {
            table.create(session).await.unwrap();
        }
        workloads
    }

    /// Works until the session ends, and finishes the steps that were begun.
    pub async fn run(&mut self, session: &Session<'_>) {
        tokio::join!(
            drive(&mut self.queue, session),
            drive(&mut self.stack, session),
            drive(&mut self.log, session),
            drive(&mut self.logins, session),
            drive(&mut self.series, session),
            drive(&mut self.counters, session),
            drive(&mut self.large_values, session),
            drive(&mut self.snapshots, session),
            drive(&mut self.watcher, session),
            drive(&mut self.tenants, session),
        );
    }

    pub async fn release_snapshot(&mut self) {
        self.snapshots.release().await.unwrap();
    }

    /// Finds out what became of the calls that a kill left unanswered, and checks everything.
    pub async fn recover(&mut self, session: &Session<'_>) {
        self.snapshots.forget();
        self.watcher.resume(session).await.unwrap();
        self.tenants.recover(session).await.unwrap();
        for table in self.tables() {
            table.verify(&session.client).await.unwrap();
        }
    }

    pub fn live_bytes(&mut self) -> u64 {
        self.tables().map(|table| table.model.live_bytes()).sum()
    }

    fn tables(&mut self) -> impl Iterator<Item = &mut Table> {
        let lasting = [
            &mut self.queue.table,
            &mut self.stack.table,
            &mut self.log.table,
            &mut self.logins.table,
            &mut self.series.table,
            &mut self.counters.table,
            &mut self.large_values.table,
            &mut self.snapshots.table,
            &mut self.watcher.table,
        ];
        lasting.into_iter().chain(&mut self.tenants.tables)
    }
}
