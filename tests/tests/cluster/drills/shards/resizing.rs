//! From three nodes to six, and then to five, under YCSB A.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
    time::{Duration, Instant},
};

use tierkv_proto::v1::{Shard, Sharding};
use tokio::time::sleep;

use super::{NAME, ycsb};
use crate::{
    drills::ONE_AT_A_TIME,
    rig::{Cluster, Settings, create_sharded, until_ok},
};

const QUIET: Duration = Duration::from_secs(5);
const WATCHED_AT_REST: Duration = Duration::from_secs(15);

/// The bytes that each node holds, and the number of shards that each leads.
fn shares(cluster: &Cluster, shards: &[Shard]) -> [Vec<u64>; 2] {
    let ids = || cluster.nodes.iter().map(|node| node.id());
    let bytes = |id: u64| -> u64 {
        shards.iter().filter(|it| it.voters.contains(&id)).map(|it| it.bytes).sum()
    };
    let led = |id: u64| shards.iter().filter(|it| it.leader == id).count() as u64;
    [ids().map(bytes).collect(), ids().map(led).collect()]
}

/// How far from the mean the furthest is, in percent.
fn unevenness(shares: &[u64]) -> f64 {
    let mean = shares.iter().sum::<u64>() as f64 / shares.len() as f64;
    shares.iter().map(|&share| 100.0 * (share as f64 - mean).abs() / mean).fold(0.0, f64::max)
}

async fn moves(cluster: &Cluster) -> u64 {
    let mut total = 0;
    for node in &cluster.nodes {
        total += node.figure("moves").await;
    }
    total
}

async fn assert_evens_out_and_rests(cluster: &Cluster, since: Instant) {
    let is_even = |all: &[Shard]| shares(cluster, all).iter().all(|it| unevenness(it) <= 20.0);
    cluster.wait_for_shards("bytes and leaders are within 20% of even", is_even).await;
    let shards = cluster.wait_for_rest(QUIET).await;
    let [bytes, led] = shares(cluster, &shards);
    let took = since.elapsed().saturating_sub(QUIET);
    println!("{} shards came to rest on {} nodes in {took:.0?}", shards.len(), bytes.len());
    println!("  bytes, within {:.0}% of even: {bytes:?}", unevenness(&bytes));
    println!("  leaders, within {:.0}% of even: {led:?}", unevenness(&led));
    assert!(is_even(&shards), "they came to rest unevenly");

    let before = moves(cluster).await;
    sleep(WATCHED_AT_REST).await;
    let more = moves(cluster).await - before;
    println!("  {before} moves so far, and {more} in the next {WATCHED_AT_REST:?}");
    assert_eq!(more, 0, "replicas went on moving");
}

/// Files may vanish while they are counted.
fn space_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| space_under(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |it| it.blocks() * 512),
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a drill"]
async fn three_nodes_to_six_and_then_five() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let settings = Settings::new().flag("--memory", "256MiB").flag("--shard-size", "6MiB");
    let mut cluster = settings.start(3).await;
    create_sharded(&cluster.client().await, NAME, Sharding::default()).await;
    let endpoints = cluster.endpoints().join(",");
    ycsb::load(endpoints.clone()).await;
    cluster.wait_for_rest(QUIET).await;
    for member in cluster.pinned_clients().await {
        member.flush().await.unwrap();
    }
    let mebibytes = |cluster: &Cluster| [0, 1, 2].map(|it| space_under(&cluster[it].dir()) >> 20);
    let before = mebibytes(&cluster);

    let (running, started) = (ycsb::Running::start(endpoints), Instant::now());
    cluster.grow_to(6).await;
    assert_evens_out_and_rests(&cluster, started).await;
    // Each gave away half of its data, and has taken updates since.
    let after = until_ok("the old nodes have freed a quarter of their space", async || {
        let now = mebibytes(&cluster);
        let is_freed = now.iter().zip(before).all(|(&now, before)| now <= before * 3 / 4);
        if is_freed { Ok(now) } else { Err(format!("they took {before:?} MiB, and take {now:?}")) }
    })
    .await;
    println!("The old nodes took {before:?} MiB, and {after:?} after {:.0?}", started.elapsed());

    // The driver has this node among its endpoints.
    let (id, removing) = (cluster[1].id(), Instant::now());
    cluster[0].client().await.remove_node(id).await.unwrap();
    println!("Removing node {id} took {:.1?}", removing.elapsed());
    let _removed = cluster.nodes.remove(1);
    assert_evens_out_and_rests(&cluster, removing).await;
    println!("None of {} calls failed", running.finish().await);
    let (shards, keys) = cluster.assert_shards_agree().await;
    println!("The replicas of {shards} shards agree on {keys} keys");
}
