//! Sharded namespaces.

mod backups;
mod fixtures;
mod placement;
mod recovery;
mod rules;
mod splits;

use std::time::Duration;

use tierkv_proto::{Client, Scan, v1::Sharding};

use crate::{
    rig::create_sharded,
    support::{contents, load, noise, row},
};

const NAME: &str = "sharded";
/// Longer than the pauses between the moves of one rebalancing.
const QUIET: Duration = Duration::from_secs(3);
const ROWS_PER_SHARD: usize = 10;
const ROW_BYTES: usize = 200;

/// Creates the namespace with no prefix, fills it with rows, and splits it into `shards`.
async fn rows_in_shards(client: &Client, shards: usize) -> Client {
    let client = create_sharded(client, NAME, Sharding::default()).await;
    load(&client, shards * ROWS_PER_SHARD, ROW_BYTES).await;
    for shard in 1..shards {
        client.split_shard(row(shard * ROWS_PER_SHARD)).await.unwrap();
    }
    client
}

/// Asserts that the namespace has exactly the first `count` rows.
async fn assert_rows(client: &Client, count: usize, place: &str) {
    let found = contents(&client.with_namespace(NAME), Scan::prefix("row/")).await;
    for (index, (key, value)) in found.iter().enumerate() {
        assert_eq!(*key, row(index), "{place}");
        assert!(*value == noise(index as u64, ROW_BYTES), "{key:?} has a wrong value {place}");
    }
    assert_eq!(found.len(), count, "the number of rows {place}");
}
