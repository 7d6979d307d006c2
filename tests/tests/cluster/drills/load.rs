//! The loads that run during drills. None of their calls may fail.

use std::time::{Duration, Instant};

use tierkv_proto::{Client, KeyRange, Scan, Swap};
use tierkv_tests::PATIENCE;
use tokio::{sync::watch, task::JoinSet};

use crate::{
    bank::{assert_balanced, open_accounts},
    chaos::money::transact,
    rig::within,
    support::{contents, noise, number},
};

/// Pipelines incompressible values of 1 KB to random keys, and returns how many it wrote.
pub async fn flood(client: Client, seed: u64, pause: Duration, stop: watch::Receiver<bool>) -> u64 {
    let (mut rng, mut written) = (fastrand::Rng::with_seed(seed), 0);
    let mut pipeline = client.pipeline().await.unwrap();
    while !*stop.borrow() {
        for _ in 0..256 {
            // The keys are bounded, so that a long drill does not fill the disk.
            pipeline
                .sender
                .put(format!("flood/{}", rng.u32(..2_000_000)), noise(rng.u64(..), 1000));
        }
        for outcome in pipeline.round_trip().await.unwrap() {
            outcome.into_value().unwrap();
            written += 1;
        }
        tokio::time::sleep(pause).await;
    }
    written
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    PutAndGet,
    Swap,
    Scan,
    Transaction,
}

/// One client for each kind of call, and a watch on the swaps.
pub struct MixedLoad {
    client: Client,
    stop: watch::Sender<bool>,
    callers: JoinSet<()>,
    watcher: tokio::task::JoinHandle<i64>,
}

impl MixedLoad {
    pub async fn start(client: &Client) -> Self {
        open_accounts(client).await;
        client.put("swapped", "0").await.unwrap();
        let mut events = client.watch(KeyRange::prefix("swapped")).await.unwrap();
        let watcher = tokio::spawn(async move {
            let mut seen = 0;
            loop {
                let value = within(PATIENCE, events.next()).await.unwrap().value;
                if value == "end" {
                    return seen;
                }
                seen += 1;
                assert_eq!(number(&value), seen, "the watch missed or repeated a write");
            }
        });
        let (stop, stopped) = watch::channel(false);
        let mut callers = JoinSet::new();
        for kind in [Kind::PutAndGet, Kind::Swap, Kind::Scan, Kind::Transaction] {
            callers.spawn(keep_calling(client.clone(), kind, stopped.clone()));
        }
        Self { client: client.clone(), stop, callers, watcher }
    }

    /// Prints the figures, and panics if a call failed.
    pub async fn finish(self) {
        self.stop.send_replace(true);
        self.callers.join_all().await;
        let swaps = number(&self.client.get("swapped").await.unwrap().unwrap());
        self.client.put("swapped", "end").await.unwrap();
        assert_eq!(self.watcher.await.unwrap(), swaps);
        println!("The watch saw all {swaps} swaps");
    }
}

async fn keep_calling(client: Client, kind: Kind, stop: watch::Receiver<bool>) {
    let (mut rng, mut calls, mut slowest) = (fastrand::Rng::with_seed(0), 0, Duration::ZERO);
    while !*stop.borrow() {
        let [old, new] = [calls, calls + 1].map(|count: u64| bytes::Bytes::from(count.to_string()));
        let began = Instant::now();
        match kind {
            Kind::PutAndGet => {
                client.put("key", new.clone()).await.unwrap();
                assert_eq!(client.get("key").await.unwrap(), Some(new));
            }
            Kind::Swap => {
                let swap = client.compare_and_swap("swapped", Some(old), Some(new)).await.unwrap();
                assert!(matches!(swap, Swap::Done(_)), "{swap:?} after {calls} swaps");
            }
            Kind::Scan => {
                let accounts = contents(&client, Scan::prefix("account/")).await;
                assert_balanced(accounts.iter().map(|(_, balance)| balance));
            }
            Kind::Transaction => transact(&client, &mut rng).await.unwrap(),
        }
        (calls, slowest) = (calls + 1, slowest.max(began.elapsed()));
    }
    println!("{kind:?}: {calls} calls, of which the slowest took {slowest:.2?}");
    assert!(calls > 0);
}
