//! A counter that one client raises by swaps, and two watchers that must see it count.
//!
//! Nobody else writes it. So a swap that finds another value was lost, or was repeated without its
//! first answer, and a watcher that sees any step but 1 has missed or repeated a write.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;
use tierkv_proto::{Client, Code, KeyRange, Result, Scan, Swap};
use tokio::{sync::watch, task::JoinSet};

use super::clients::{Clients, FAILOVER_LIMIT};
use crate::{
    rig::{PROBE, within},
    support::number,
};

pub const RAISES: &str = "raises of the counter";
pub const RESUMED: &str = "events seen by the failover watcher";
pub const HOPPED: &str = "events seen by the watcher that hops between members";
const KEY: &str = "counter";

/// The counter's final value, once there is one.
type End = watch::Receiver<Option<i64>>;

pub async fn spawn(tasks: &mut JoinSet<()>, clients: &Arc<Clients>, rng: &mut Rng) {
    let start = Position { value: 0, sequence: clients.failover.put(KEY, "0").await.unwrap() };
    let (announce, end) = watch::channel(None);
    let raiser = clients.clone();
    tasks.spawn(async move {
        announce.send_replace(Some(raise(&raiser, KEY, start.sequence, 10).await));
    });
    tasks.spawn(watch_with_failover(clients.clone(), start, end.clone()));
    tasks.spawn(watch_by_hopping(clients.clone(), start, end, rng.fork()));
}

/// A watcher that kept starting afresh would have checked little.
pub fn assert_watched(clients: &Clients) {
    for what in [RESUMED, HOPPED] {
        let (seen, raises) = (clients.counted(what), clients.counted(RAISES));
        assert!(seen > raises / 2, "only {seen} {what}, of {raises}: it seldom could resume");
    }
}

#[derive(Clone, Copy, Debug)]
struct Position {
    value: i64,
    sequence: u64,
}

/// Raises `key` from the 0 that was written at `sequence`, and returns its final value.
pub async fn raise(clients: &Clients, key: &str, sequence: u64, pause_ms: u64) -> i64 {
    let mut at = Position { value: 0, sequence };
    let mut is_in_doubt = false;
    while clients.pace(if is_in_doubt { 100 } else { pause_ms }).await || is_in_doubt {
        let [old, new] = [at.value, at.value + 1].map(|value| Some(value.to_string().into()));
        let swap = clients.failover.compare_and_swap(key, old, new.clone());
        match within(FAILOVER_LIMIT, swap).await {
            Ok(Swap::Done(sequence)) => {
                assert!(
                    sequence > at.sequence,
                    "{key}: sequence number {sequence} came after {at:?}"
                );
                at.sequence = sequence;
            }
            Ok(Swap::Mismatch(found)) => {
                assert!(
                    is_in_doubt && found == new,
                    "{key}: the swap after {at:?} found {found:?}"
                );
            }
            Err(error) => {
                clients.excuse(&error);
                clients.count("raises with an unknown outcome");
                is_in_doubt = true;
                continue;
            }
        }
        (at.value, is_in_doubt) = (at.value + 1, false);
        clients.count(RAISES);
    }
    let last = clients.insist(|| clients.failover.get(key)).await;
    assert_eq!(last.map(|it| number(&it)), Some(at.value), "the final value of {key}");
    at.value
}

impl Position {
    fn is_last(self, end: &End) -> bool {
        *end.borrow() == Some(self.value)
    }

    /// Watches from here until the final value.
    async fn follow(&mut self, client: &Client, mut end: End, seen: impl Fn()) -> Result<()> {
        let mut watcher = client.watch_after(KeyRange::prefix(KEY), self.sequence).await?;
        while !self.is_last(&end) {
            let event = tokio::select! {
                event = watcher.next() => event?,
                Ok(()) = end.changed() => continue,
            };
            let next = Self { value: number(&event.value), sequence: event.sequence };
            let follows = next.value == self.value + 1 && next.sequence > self.sequence;
            assert!(follows, "a watcher saw {next:?} after {self:?}");
            *self = next;
            seen();
        }
        Ok(())
    }

    /// Starts afresh from a snapshot. That is needed when every member that answers has restarted
    /// or installed a snapshot since this position.
    async fn skip_ahead(&mut self, clients: &Clients) {
        let read = async {
            let snapshot = clients.failover.snapshot(Duration::from_secs(10)).await?;
            let entries = snapshot.scan(Scan::prefix(KEY)).await?.collect().await?;
            Ok(Self { value: number(&entries[0].value), sequence: snapshot.sequence() })
        };
        match within(FAILOVER_LIMIT, read).await {
            Ok(now) => {
                assert!(now.value >= self.value, "a snapshot showed {now:?} after {self:?}");
                *self = now;
                clients.count("watches that had to start afresh");
            }
            Err(error) if error.code() == Code::NotFound => {}
            Err(error) => clients.excuse(&error),
        }
    }
}

async fn watch_with_failover(clients: Arc<Clients>, mut at: Position, end: End) {
    while let Err(error) =
        at.follow(&clients.failover, end.clone(), || clients.count(RESUMED)).await
    {
        match error.code() {
            Code::OutOfRange => at.skip_ahead(&clients).await,
            _ => clients.excuse(&error),
        }
        clients.pace(50).await;
    }
}

/// Resumes by hand on one member after another, so that it also meets those that lag.
async fn watch_by_hopping(clients: Arc<Clients>, mut at: Position, end: End, mut rng: Rng) {
    while !at.is_last(&end) {
        let (before, mut too_old) = (at.value, false);
        for member in &clients.pinned {
            let stay = PROBE.mul_f64(0.1 + rng.f64() / 2.0);
            match within(stay, at.follow(member, end.clone(), || clients.count(HOPPED))).await {
                Err(error) if error.code() == Code::OutOfRange => too_old = true,
                Err(error) if error.code() != Code::DeadlineExceeded => clients.excuse(&error),
                _ => {}
            }
        }
        if too_old && at.value == before {
            at.skip_ahead(&clients).await;
        }
        clients.pace(50).await;
    }
}
