//! `cluster recover` on a node that has all shards, and on one that lacks some.

use tierkv_proto::{Scan, v1::Shard};
use tierkv_tests::{Output, command, run};

use super::{NAME, QUIET, ROW_BYTES, ROWS_PER_SHARD, assert_rows, rows_in_shards};
use crate::{
    rig::{Cluster, Node},
    support::{contents, load, row},
};

const SHARDS: usize = 8;
const ROWS: usize = SHARDS * ROWS_PER_SHARD;

/// Kills every node and leaves only the first. Returns the others, so that their ports stay ours.
fn lose_all_but_the_first(cluster: &mut Cluster) -> Vec<Node> {
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.nodes.split_off(1)
}

fn recover(node: &Node, flags: &[&str]) -> Output {
    run(command("tierkv").args(["cluster", "recover", "--dir"]).arg(node.dir()).args(flags))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_survivor_with_every_shard_keeps_every_key() {
    let mut cluster = Cluster::start(3).await;
    let client = rows_in_shards(&cluster.client().await, SHARDS).await;
    let last = client.put("z", "").await.unwrap();
    cluster.assert_shards_agree().await;
    let _lost = lose_all_but_the_first(&mut cluster);

    recover(&cluster[0], &[]).success();
    cluster[0].start();
    cluster.wait_until_joined(0).await;
    cluster.grow_to(2).await;
    let client = cluster[1].client().await.with_namespace(NAME);
    assert_rows(&client, ROWS, "after the recovery").await;
    assert!(client.put("z", "").await.unwrap() > last, "the sequence numbers went back");
    cluster.wait_for_rest(QUIET).await;
    assert_eq!(cluster.assert_shards_agree().await.1, ROWS as u64 + 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_survivor_that_lacks_shards_is_refused_until_told_to_discard_them() {
    let mut cluster = Cluster::start(4).await;
    rows_in_shards(&cluster.client().await, SHARDS).await;
    let id = cluster[0].id();
    let lacks_one = |all: &[Shard]| all.iter().any(|it| !it.voters.contains(&id));
    cluster.wait_for_shards("the first node has given a shard away", lacks_one).await;
    let shards = cluster.wait_for_rest(QUIET).await;
    cluster.assert_shards_agree().await;
    let _lost = lose_all_but_the_first(&mut cluster);

    let refusal = recover(&cluster[0], &[]);
    let names_the_flag = refusal.stderr.contains("--discard-missing-shards");
    assert!(refusal.code != Some(0) && names_the_flag, "{refusal:?}");
    recover(&cluster[0], &["--discard-missing-shards"]).success();
    cluster[0].start();
    cluster.wait_until_joined(0).await;

    let client = cluster[0].client().await.with_namespace(NAME);
    let kept = (0..ROWS).filter(|index| shards[index / ROWS_PER_SHARD].voters.contains(&id));
    let found = contents(&client, Scan::all()).await.into_iter().map(|(key, _)| key);
    assert_eq!(Vec::from_iter(found), Vec::from_iter(kept.map(row)), "of {shards:?}");
    load(&client, ROWS, ROW_BYTES).await;
    assert_rows(&client, ROWS, "once the discarded ranges were written again").await;
    assert_eq!(cluster.assert_shards_agree().await.1, ROWS as u64);
}
