//! A small shard splits because it is much busier than the rest.

use std::time::Instant;

use tierkv_proto::v1::{Shard, Sharding};
use tokio::{sync::watch, task::JoinSet};

use super::NAME;
use crate::{
    drills::ONE_AT_A_TIME,
    rig::{Cluster, create_sharded, describe},
    support::{load, noise, row},
};

const SHARDS: usize = 6;
const ROWS_PER_SHARD: usize = 1000;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a drill"]
async fn a_busy_shard_splits_among_its_busy_keys() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::start(3).await;
    let client = create_sharded(&cluster.client().await, NAME, Sharding::default()).await;
    load(&client, SHARDS * ROWS_PER_SHARD, 100).await;
    for shard in 1..SHARDS {
        client.split_shard(row(shard * ROWS_PER_SHARD)).await.unwrap();
    }
    let old = cluster.wait_for_shards("the splits are known", |all| all.len() == SHARDS).await;

    // At one end of its shard, so that a split at the middle of the data would not part them.
    let busy = 2 * ROWS_PER_SHARD..2 * ROWS_PER_SHARD + 200;
    let (stop, stopped) = watch::channel(false);
    let (mut readers, started) = (JoinSet::new(), Instant::now());
    for _ in 0..32 {
        let (client, busy, stopped) = (client.clone(), busy.clone(), stopped.clone());
        readers.spawn(async move {
            let mut calls = 0_u64;
            while !*stopped.borrow() {
                let index = fastrand::usize(busy.clone());
                let found = client.get(row(index)).await.unwrap();
                assert!(found == Some(noise(index as u64, 100)), "{} is wrong", row(index));
                calls += 1;
            }
            calls
        });
    }
    let shards = cluster.wait_for_shards("the busy shard splits", |all| all.len() > SHARDS).await;
    let took = started.elapsed();
    stop.send_replace(true);
    let rate = readers.join_all().await.into_iter().sum::<u64>() as f64 / took.as_secs_f64();
    println!("It split after {took:.1?} of {rate:.0} gets a second:{}", describe(&shards));

    let is_new = |it: &&Shard| old.iter().all(|old| old.start != it.start);
    for new in shards.iter().filter(is_new) {
        let parts_them = new.start > row(busy.start) && new.start < row(busy.end);
        assert!(parts_them, "the split at {:?} is not among the rows {busy:?}", new.start);
    }
    cluster.assert_shards_agree().await;
}
