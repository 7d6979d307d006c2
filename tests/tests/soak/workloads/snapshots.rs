//! One long snapshot after another, each read while its keys are replaced and deleted.

use std::time::{Duration, Instant, SystemTime};

use fastrand::Rng;
use tierkv_proto::{Result, Scan, Snapshot};

use super::Workload;
use crate::{
    calls::Call,
    model::{Change, Model, Query, Value},
    session::Session,
    table::{Table, decode, since},
};

const KEYS: u64 = 300;
const LEASE: Duration = Duration::from_secs(3600);

pub struct LongSnapshots {
    pub table: Table,
    rng: Rng,
    life: Duration,
    held: Option<Held>,
}

struct Held {
    snapshot: Snapshot,
    model: Model,
    taken: Instant,
}

impl LongSnapshots {
    pub fn new(rng: Rng, life: Duration) -> Self {
        Self { table: Table::new("reports"), rng, life, held: None }
    }

    pub async fn release(&mut self) -> Result<()> {
        let Some(held) = self.held.take() else { return Ok(()) };
        held.snapshot.release().await
    }

    /// A snapshot ends with the server's process.
    pub fn forget(&mut self) {
        self.held = None;
    }

    fn random_change(&mut self) -> Change {
        let key = self.rng.u64(..KEYS);
        match self.rng.u32(..100) {
            0 => Change::DeleteRange(key..key + 20),
            1..10 => Change::Delete(key),
            _ => Change::Put(key, Value::random(&mut self.rng, 1000)),
        }
    }
}

impl Workload for LongSnapshots {
    const PERIOD: Duration = Duration::from_millis(200);

    async fn step(&mut self, session: &Session<'_>) -> Result<()> {
        let changes = (0..20).map(|_| self.random_change()).collect();
        self.table.write(session, changes).await?;
        let Some(held) = &self.held else {
            let snapshot = self.table.client(&session.client).snapshot(LEASE).await?;
            self.held =
                Some(Held { snapshot, model: self.table.model.clone(), taken: Instant::now() });
            return Ok(());
        };
        let sent = SystemTime::now();
        let scan = async { decode(held.snapshot.scan(Scan::all()).await?).await };
        let found = session.timed(Call::SnapshotScan, scan).await?;
        if let Err(fault) = held.model.check(&Query::ALL, &found, &since(sent)) {
            panic!("a wrong answer from a snapshot: {fault}");
        }
        if held.taken.elapsed() > self.life {
            self.release().await?;
        }
        Ok(())
    }
}
