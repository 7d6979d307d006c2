//! A watcher that often stops reading. It may be told that it fell behind, but may miss nothing.

use std::{collections::VecDeque, time::Duration};

use fastrand::Rng;
use tierkv_proto::{Code, KeyRange, Result, Watcher, v1::event::Kind};
use tierkv_tests::PATIENCE;
use tokio::time::timeout;

use super::Workload;
use crate::{
    calls::Call,
    model::{Change, Key, Value, encode},
    session::Session,
    table::Table,
};

const KEYS: u64 = 16;
const VALUE_BYTES: usize = 16 << 10;
/// In steps. The longest pauses overflow both the connection's window and the server's history.
const LONGEST_PAUSE: u32 = 400;

pub struct SlowWatcher {
    pub table: Table,
    rng: Rng,
    watcher: Option<Watcher>,
    /// The writes that it has yet to see, each with its sequence number.
    unseen: VecDeque<(u64, Key, Value)>,
    paused_steps: u32,
}

impl SlowWatcher {
    pub fn new(rng: Rng) -> Self {
        let table = Table::new("watched");
        Self { table, rng, watcher: None, unseen: VecDeque::new(), paused_steps: 0 }
    }

    /// After a restart, asks to go on from the last event. The server may refuse.
    pub async fn resume(&mut self, session: &Session<'_>) -> Result<()> {
        let Some(ended) = self.watcher.take() else { return Ok(()) };
        let client = self.table.client(&session.server.client().await);
        match client.watch_after(KeyRange::all(), ended.sequence()).await {
            Ok(watcher) => self.watcher = Some(watcher),
            Err(error) if error.code() == Code::OutOfRange => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    async fn catch_up(&mut self, session: &Session<'_>) -> Result<()> {
        while let (Some(watcher), Some(&(sequence, key, value))) =
            (&mut self.watcher, self.unseen.front())
        {
            let next = timeout(PATIENCE, session.timed(Call::WatchEvent, watcher.next())).await;
            match next.unwrap_or_else(|_| panic!("the watcher never got write {sequence}")) {
                Ok(event) => {
                    let found = (event.sequence, event.kind(), &event.key[..]);
                    assert_eq!(
                        found,
                        (sequence, Kind::Put, encode(key).as_bytes()),
                        "a wrong event"
                    );
                    assert!(event.value == value.bytes(), "event {sequence} has the wrong value");
                    self.unseen.pop_front();
                }
                Err(error)
                    if [Code::OutOfRange, Code::ResourceExhausted].contains(&error.code()) =>
                {
                    self.watcher = None;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl Workload for SlowWatcher {
    const PERIOD: Duration = Duration::from_millis(40);

    async fn step(&mut self, session: &Session<'_>) -> Result<()> {
        if self.watcher.is_none() {
            // A connection of its own, so that its unread events hold up no other call.
            let connection = tierkv_proto::Client::connect(session.server.endpoint()).await?;
            self.watcher = Some(self.table.client(&connection).watch(KeyRange::all()).await?);
            self.unseen.clear();
            self.paused_steps = 0;
        }
        let (key, value) = (self.rng.u64(..KEYS), Value::random(&mut self.rng, VALUE_BYTES));
        let sequence = self.table.write(session, vec![Change::Put(key, value)]).await?;
        self.unseen.push_back((sequence, key, value));
        if self.paused_steps > 0 {
            self.paused_steps -= 1;
            return Ok(());
        }
        if self.rng.u32(..50) == 0 {
            self.paused_steps = self.rng.u32(..LONGEST_PAUSE);
        }
        self.catch_up(session).await
    }
}
