//! Scans over keys that nobody touches, while the keys between them grow and split their shards.

use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use tierkv_proto::{Client, Result, Scan};
use tokio::task::JoinSet;

use crate::{
    chaos::clients::{Clients, FAILOVER_LIMIT},
    rig::{PROBE, within},
    support::noise,
};

pub const SCANS: &str = "scans that had each untouched key once and in order";
pub const KEYS: usize = 400;
const PREFIX: &str = "scanned-";
/// Ends the keys that come and go.
const TOUCHED: &str = "-touched";

pub fn untouched(index: usize) -> String {
    format!("{PREFIX}{index:04}")
}

pub async fn spawn(tasks: &mut JoinSet<()>, clients: &Arc<Clients>, rng: &mut Rng) {
    let mut pipeline = clients.failover.pipeline().await.unwrap();
    for index in 0..KEYS {
        pipeline.sender.put(untouched(index), noise(index as u64, 40));
    }
    for outcome in pipeline.round_trip().await.unwrap() {
        outcome.into_value().unwrap();
    }
    tasks.spawn(grow(clients.clone(), rng.fork()));
    tasks.spawn(keep_scanning(clients.clone(), rng.fork()));
}

async fn grow(clients: Arc<Clients>, mut rng: Rng) {
    while clients.pace(200).await {
        let key = untouched(rng.usize(..KEYS)) + TOUCHED;
        let outcome = if rng.u8(..5) == 0 {
            within(FAILOVER_LIMIT, clients.failover.delete(key)).await
        } else {
            within(FAILOVER_LIMIT, clients.failover.put(key, noise(rng.u64(..), 1000))).await
        };
        if let Err(error) = outcome {
            clients.excuse(&error);
        }
    }
}

async fn keep_scanning(clients: Arc<Clients>, mut rng: Rng) {
    while clients.pace(200).await {
        let member = rng.usize(..clients.pinned.len());
        let (reverse, limit) = (rng.bool(), rng.bool().then(|| rng.u64(20..200)));
        let how = format!("at index {member} of the nodes, reverse {reverse}, limit {limit:?}");
        match within(2 * PROBE, check(&clients.pinned[member], reverse, limit, &how)).await {
            Ok(()) => clients.count(SCANS),
            Err(error) => clients.excuse(&error),
        }
    }
    for reverse in [false, true] {
        clients.insist(|| check(&clients.failover, reverse, None, "at the end")).await;
    }
}

async fn check(client: &Client, reverse: bool, limit: Option<u64>, how: &str) -> Result<()> {
    // No limit is 0.
    let whole = Scan::prefix(PREFIX).reverse(reverse).limit(limit.unwrap_or(0));
    let (mut last, mut seen) = (None::<Bytes>, 0);
    loop {
        let scan = last.as_ref().map_or(whole.clone(), |key| whole.clone().resume_after(key));
        let mut entries = client.scan(scan).await?;
        while let Some(entry) = entries.next().await? {
            let key = entry.key;
            let is_in_order =
                last.as_ref().is_none_or(|last| if reverse { key < *last } else { key > *last });
            assert!(is_in_order, "{key:?} came after {last:?} in a scan {how}");
            if !key.ends_with(TOUCHED.as_bytes()) {
                assert!(seen < KEYS, "{key:?} is one too many in a scan {how}");
                let index = if reverse { KEYS - 1 - seen } else { seen };
                assert_eq!(key, untouched(index), "after {last:?} in a scan {how}");
                assert_eq!(entry.value, noise(index as u64, 40), "{key:?} in a scan {how}");
                seen += 1;
            }
            last = Some(key);
        }
        if !entries.has_more() {
            assert_eq!(seen, KEYS, "a scan {how} ended at {last:?}");
            return Ok(());
        }
    }
}
