//! Keys with a time to live: logins in no order, and measurements in the order of time.

use std::time::Duration;

use fastrand::Rng;
use tierkv_proto::Result;

use super::Workload;
use crate::{
    calls::Call,
    model::{ALL_KEYS, Change, Key, Query, Value},
    session::Session,
    table::Table,
};

const TTL: Duration = Duration::from_secs(2);
/// Twice the logins of one lifetime, so that about half of those that are read have expired.
const REMEMBERED_LOGINS: usize = 200;
const POINTS_A_STEP: Key = 20;

pub struct Logins {
    pub table: Table,
    rng: Rng,
    recent: Vec<Key>,
}

impl Logins {
    pub fn new(rng: Rng) -> Self {
        Self { table: Table::with_ttl("logins", TTL), rng, recent: vec![0; REMEMBERED_LOGINS] }
    }
}

impl Workload for Logins {
    const PERIOD: Duration = Duration::from_millis(20);

    async fn step(&mut self, session: &Session<'_>) -> Result<()> {
        let login = &mut self.recent[self.rng.usize(..REMEMBERED_LOGINS)];
        self.table.get(session, *login).await?;
        let value = Value::random(&mut self.rng, 1000);
        let change = match self.rng.u32(..10) {
            0 => Change::Delete(*login),
            1 => Change::Put(*login, value),
            _ => {
                *login = self.rng.u64(ALL_KEYS);
                Change::Put(*login, value)
            }
        };
        self.table.write(session, vec![change]).await.map(drop)
    }
}

pub struct TimeSeries {
    pub table: Table,
    rng: Rng,
    next: Key,
}

impl TimeSeries {
    pub fn new(rng: Rng) -> Self {
        Self { table: Table::with_ttl("series", TTL), rng, next: 0 }
    }
}

impl Workload for TimeSeries {
    const PERIOD: Duration = Duration::from_millis(50);

    async fn step(&mut self, session: &Session<'_>) -> Result<()> {
        let first = self.next;
        self.next += POINTS_A_STEP;
        let point = |key| Change::Put(key, Value::random(&mut self.rng, 500));
        self.table.write(session, (first..self.next).map(point).collect()).await?;
        self.table.scan(session, Call::OldestPoint, Query::first(10, false)).await
    }
}
