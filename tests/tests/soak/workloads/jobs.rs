//! A queue or a stack of jobs. Finished jobs leave deleted keys where the next read begins.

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

const BACKLOG: usize = 500;
const JOBS_A_STEP: usize = 40;

pub struct Jobs {
    pub table: Table,
    rng: Rng,
    is_stack: bool,
    next: Key,
}

impl Jobs {
    pub fn queue(rng: Rng) -> Self {
        Self { table: Table::new("queue"), rng, is_stack: false, next: 0 }
    }

    pub fn stack(rng: Rng) -> Self {
        Self { table: Table::new("stack"), rng, is_stack: true, next: 0 }
    }
}

impl Workload for Jobs {
    const PERIOD: Duration = Duration::from_millis(40);

    async fn step(&mut self, session: &Session<'_>) -> Result<()> {
        let first = self.next;
        self.next += JOBS_A_STEP as Key;
        let jobs =
            (first..self.next).map(|key| Change::Put(key, Value::random(&mut self.rng, 100)));
        self.table.write(session, jobs.collect()).await?;

        let keys = Vec::from_iter(self.table.model.keys()).into_iter();
        let surplus = keys.len().saturating_sub(BACKLOG);
        let finished: Vec<_> = match self.is_stack {
            true => keys.rev().take(surplus).map(Change::Delete).collect(),
            false => keys.take(surplus).map(Change::Delete).collect(),
        };
        if !finished.is_empty() {
            self.table.write(session, finished).await?;
        }
        let kind = if self.is_stack { Call::StackTop } else { Call::QueueHead };
        self.table.scan(session, kind, Query::first(1, self.is_stack)).await
    }
}
