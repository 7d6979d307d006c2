//! Counters in different shards, and two watchers of all shards that must see each of them count.

use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use tierkv_proto::{
    Client, Code, KeyRange, Result,
    v1::{Event, ScanRequest, WatchRequest},
};
use tokio::{sync::watch, task::JoinSet};

use crate::{
    chaos::{
        clients::{Clients, FAILOVER_LIMIT},
        counter::{HOPPED, RESUMED, raise},
    },
    rig::{PROBE, raw_watch, scan_with_cursor, within},
    support::number,
};

pub const COUNTERS: usize = 6;
const AFRESH: &str = "watches that had to start afresh";

type Values = [i64; COUNTERS];
/// The counters' final values, once there are any.
type End = watch::Receiver<Option<Values>>;

pub fn stem(counter: usize) -> String {
    format!("counter-{counter}")
}

fn key(counter: usize) -> String {
    stem(counter) + "/"
}

fn counter_at(found: &Bytes) -> Option<usize> {
    (0..COUNTERS).find(|&counter| *found == key(counter))
}

pub async fn spawn(tasks: &mut JoinSet<()>, clients: &Arc<Clients>, name: &str, rng: &mut Rng) {
    let mut sequences = [0; COUNTERS];
    for (counter, sequence) in sequences.iter_mut().enumerate() {
        *sequence = clients.failover.put(key(counter), "0").await.unwrap();
    }
    let (announce, end) = watch::channel(None);
    let hopper = Hopper { namespace: name.to_owned(), cursor: Bytes::new(), seen: Seen::default() };
    tasks.spawn(hopper.run(clients.clone(), end.clone(), rng.fork()));
    tasks.spawn(watch_with_failover(clients.clone(), end));
    let clients = clients.clone();
    tasks.spawn(async move {
        let mut raisers = JoinSet::new();
        for (counter, sequence) in sequences.into_iter().enumerate() {
            let clients = clients.clone();
            raisers.spawn(
                async move { (counter, raise(&clients, &key(counter), sequence, 60).await) },
            );
        }
        let mut values = [0; COUNTERS];
        for (counter, value) in raisers.join_all().await {
            values[counter] = value;
        }
        announce.send_replace(Some(values));
    });
}

/// The latest value and sequence number that a watcher has seen of each counter.
#[derive(Debug, Default)]
struct Seen {
    values: Values,
    sequences: [u64; COUNTERS],
}

impl Seen {
    fn take(&mut self, counter: usize, event: &Event, watcher: &str) {
        let follows = number(&event.value) == self.values[counter] + 1
            && event.sequence > self.sequences[counter];
        assert!(follows, "{watcher} saw {event:?} after {self:?}");
        self.values[counter] += 1;
        self.sequences[counter] = event.sequence;
    }

    fn is_all(&self, end: &End) -> bool {
        *end.borrow() == Some(self.values)
    }
}

/// Resumes by cursor on one member after another.
struct Hopper {
    namespace: String,
    /// Empty when it has to start from a scan.
    cursor: Bytes,
    seen: Seen,
}

impl Hopper {
    async fn run(mut self, clients: Arc<Clients>, end: End, mut rng: Rng) {
        while !self.seen.is_all(&end) {
            let index = rng.usize(..clients.pinned.len());
            let stay = PROBE.mul_f64(0.25 + rng.f64() / 2.0);
            let outcome = match self.cursor.is_empty() {
                true => {
                    within(FAILOVER_LIMIT, self.start_from_a_scan(&clients.pinned[index])).await
                }
                false => within(stay, self.follow(&clients, index)).await,
            };
            match outcome {
                Err(error) if error.code() == Code::OutOfRange => {
                    clients.count(AFRESH);
                    self.cursor = Bytes::new();
                }
                Err(error) if error.code() != Code::DeadlineExceeded => clients.excuse(&error),
                _ => {}
            }
            if !clients.pace(20).await {
                println!("The watcher that hops is at {:?} of {:?}", self.seen, *end.borrow());
            }
        }
    }

    async fn start_from_a_scan(&mut self, member: &Client) -> Result<()> {
        let scan = ScanRequest { namespace: self.namespace.clone(), ..Default::default() };
        let (entries, cursor) = scan_with_cursor(member, scan).await?;
        for counter in 0..COUNTERS {
            let entry = entries.iter().find(|it| it.key == key(counter));
            let value = entry.map(|it| number(&it.value));
            let is_current = value >= Some(self.seen.values[counter]);
            assert!(is_current, "a scan had {value:?} in counter {counter} after {:?}", self.seen);
            self.seen.values[counter] = value.unwrap();
        }
        self.cursor = cursor;
        Ok(())
    }

    /// Goes on until it fails or is dropped.
    async fn follow(&mut self, clients: &Clients, index: usize) -> Result<()> {
        let (namespace, cursor) = (self.namespace.clone(), self.cursor.clone());
        let watch = WatchRequest { namespace, cursor, ..Default::default() };
        let (cursor, mut messages) = raw_watch(&clients.pinned[index], watch).await?;
        self.cursor = cursor;
        let watcher = format!("the watcher that hopped to index {index} of the nodes");
        loop {
            let message = messages.message().await?.expect("a watch ends only with an error");
            assert!(!message.cursor.is_empty(), "{watcher} got no cursor in {message:?}");
            for event in &message.events {
                if let Some(counter) = counter_at(&event.key) {
                    self.seen.take(counter, event, &watcher);
                    clients.count(HOPPED);
                }
            }
            self.cursor = message.cursor;
        }
    }
}

async fn watch_with_failover(clients: Arc<Clients>, end: End) {
    while let Err(error) = follow_with_failover(&clients, end.clone()).await {
        match error.code() {
            Code::OutOfRange => clients.count(AFRESH),
            _ => clients.excuse(&error),
        }
        clients.pace(50).await;
    }
}

/// Leaves the resuming to the client.
async fn follow_with_failover(clients: &Clients, mut end: End) -> Result<()> {
    let client = &clients.failover;
    let mut watcher = client.watch(KeyRange::all()).await?;
    let mut seen = Seen::default();
    let keys: Vec<String> = (0..COUNTERS).map(key).collect();
    for (counter, value) in client.multi_get(keys).await?.into_iter().enumerate() {
        seen.values[counter] =
            number(&value.unwrap_or_else(|| panic!("counter {counter} is lost")));
    }
    while !seen.is_all(&end) {
        let event = tokio::select! {
            event = watcher.next() => event?,
            Ok(()) = end.changed() => continue,
        };
        let Some(counter) = counter_at(&event.key) else { continue };
        // The watch began before the read, so its first events may be older.
        if seen.sequences[counter] > 0 || number(&event.value) > seen.values[counter] {
            seen.take(counter, &event, "the failover watcher");
            clients.count(RESUMED);
        }
    }
    Ok(())
}
