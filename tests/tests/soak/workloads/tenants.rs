//! Tenants that come and go, each with a namespace. The names are used again.

use std::{collections::VecDeque, time::Duration};

use fastrand::Rng;
use tierkv_proto::{KeyRange, Result};

use super::Workload;
use crate::{
    calls::Call,
    model::{Change, Query, Value},
    session::Session,
    table::Table,
};

const PREFIX: &str = "tenant-";
const TENANTS: usize = 4;
const NAMES: u64 = 50;

pub struct Tenants {
    /// Oldest first.
    pub tables: VecDeque<Table>,
    rng: Rng,
    arrived: u64,
    /// A tenant whose creation or removal failed or got no answer.
    in_doubt: Option<Table>,
}

impl Tenants {
    pub fn new(rng: Rng) -> Self {
        Self { tables: VecDeque::new(), rng, arrived: 0, in_doubt: None }
    }

    /// Checks the list of namespaces, and learns from it whether the tenant in doubt exists.
    pub async fn recover(&mut self, session: &Session<'_>) -> Result<()> {
        let namespaces = session.client.namespaces().await?.into_iter();
        let listed =
            Vec::from_iter(namespaces.map(|it| it.name).filter(|it| it.starts_with(PREFIX)));
        if let Some(table) = self.in_doubt.take().filter(|table| listed.contains(&table.name)) {
            self.tables.push_front(table);
        }
        let mut expected = Vec::from_iter(self.tables.iter().map(|table| table.name.clone()));
        expected.sort();
        assert_eq!(listed, expected, "a wrong list of namespaces");
        Ok(())
    }

    async fn arrive(&mut self, session: &Session<'_>) -> Result<()> {
        let name = format!("{PREFIX}{}", self.arrived % NAMES);
        self.arrived += 1;
        if self.tables.iter().any(|table| table.name == name) {
            return Ok(());
        }
        self.in_doubt.insert(Table::new(name)).create(session).await?;
        self.tables.extend(self.in_doubt.take());
        let table = self.tables.back_mut().expect("added above");
        let row = |_| Change::Put(self.rng.u64(..1000), Value::random(&mut self.rng, 300));
        table.write(session, (0..5).map(row).collect()).await?;
        // Each compaction begins a write-ahead log, and leaves a table for the drop to remove.
        if self.rng.bool() {
            let client = table.client(&session.client);
            session.timed(Call::Compact, client.compact(KeyRange::all())).await?;
        }
        Ok(())
    }

    async fn leave(&mut self, session: &Session<'_>) -> Result<()> {
        self.tables[0].scan(session, Call::Scan, Query::ALL).await?;
        let name = self.tables[0].name.clone();
        self.in_doubt = self.tables.pop_front();
        let dropped = session.timed(Call::DropNamespace, session.client.drop_namespace(&name));
        dropped.await.inspect_err(|error| session.note_failed_delete(error))?;
        self.in_doubt = None;
        Ok(())
    }
}

impl Workload for Tenants {
    const PERIOD: Duration = Duration::from_millis(50);

    async fn step(&mut self, session: &Session<'_>) -> Result<()> {
        if self.in_doubt.is_some() {
            self.recover(session).await?;
        }
        while self.tables.len() >= TENANTS {
            self.leave(session).await?;
        }
        self.arrive(session).await
    }
}
