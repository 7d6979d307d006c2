//! A log that is trimmed from its start after each entry, so that the range deletions nest.

use std::time::Duration;

use fastrand::Rng;
use tierkv_proto::Result;

use super::Workload;
use crate::{
    calls::Call,
    model::{Change, Key, Query, Value},
    session::Session,
    table::Table,
};

const KEPT_ENTRIES: Key = 200;

pub struct TrimmedLog {
    pub table: Table,
    rng: Rng,
    last: Key,
}

impl TrimmedLog {
    pub fn new(rng: Rng) -> Self {
        Self { table: Table::new("log"), rng, last: KEPT_ENTRIES }
    }
}

impl Workload for TrimmedLog {
    const PERIOD: Duration = Duration::from_millis(5);

    async fn step(&mut self, session: &Session<'_>) -> Result<()> {
        self.last += 1;
        let entry = Change::Put(self.last, Value::random(&mut self.rng, 200));
        self.table.write(session, vec![entry]).await?;
        self.table.write(session, vec![Change::DeleteRange(0..self.last - KEPT_ENTRIES)]).await?;
        if self.rng.u32(..100) == 0 {
            self.table.scan(session, Call::LogHead, Query::first(10, false)).await?;
        }
        Ok(())
    }
}
