//! A few small keys that are read and swapped without end. They never fill a memtable.

use std::time::Duration;

use fastrand::Rng;
use tierkv_proto::Result;

use super::Workload;
use crate::{model::Value, session::Session, table::Table};

const COUNTERS: u64 = 50;

pub struct Counters {
    pub table: Table,
    rng: Rng,
}

impl Counters {
    pub fn new(rng: Rng) -> Self {
        Self { table: Table::new("default"), rng }
    }
}

impl Workload for Counters {
    const PERIOD: Duration = Duration::from_millis(20);

    async fn step(&mut self, session: &Session<'_>) -> Result<()> {
        let key = self.rng.u64(..COUNTERS);
        self.table.get(session, key).await?;
        self.table.swap(session, key, Value::random(&mut self.rng, 8)).await.map(drop)
    }
}
