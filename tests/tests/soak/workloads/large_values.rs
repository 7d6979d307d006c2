//! Values large enough for blob files, which are replaced again and again.

use std::time::Duration;

use fastrand::Rng;
use tierkv_proto::Result;

use super::Workload;
use crate::{
    model::{Change, Value},
    session::Session,
    table::Table,
};

const KEYS: u64 = 8;

pub struct LargeValues {
    pub table: Table,
    rng: Rng,
}

impl LargeValues {
    pub fn new(rng: Rng) -> Self {
        Self { table: Table::new("large"), rng }
    }
}

impl Workload for LargeValues {
    const PERIOD: Duration = Duration::from_millis(700);

    async fn step(&mut self, session: &Session<'_>) -> Result<()> {
        let (key, len) = (self.rng.u64(..KEYS), self.rng.usize(300_000..1_000_000));
        let put = Change::Put(key, Value::random(&mut self.rng, len));
        self.table.write(session, vec![put]).await?;
        let stored = Vec::from_iter(self.table.model.keys());
        self.table.get(session, self.rng.choice(stored).expect("one was just stored")).await
    }
}
