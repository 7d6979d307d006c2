//! Where replicas go, and how the status shows it.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tierkv_proto::v1::Shard;

use super::{NAME, QUIET, ROWS_PER_SHARD, assert_rows, rows_in_shards};
use crate::rig::{Cluster, Settings, until_ok};

const SHARDS: usize = 6;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_go_to_different_zones_and_the_status_says_where() {
    // The first three nodes, which have every shard at first, are in only two zones.
    const ZONES: [&str; 4] = ["a", "a", "b", "c"];
    let mut cluster = Settings::new().flag("--zone", ZONES[0]).start(2).await;
    join_in(&mut cluster, ZONES[2]).await;
    let client = rows_in_shards(&cluster.client().await, SHARDS).await;
    join_in(&mut cluster, ZONES[3]).await;

    let zones =
        |it: &Shard| BTreeSet::from_iter(it.voters.iter().map(|&id| ZONES[cluster.index_of(id)]));
    let are_apart = |all: &[Shard]| {
        let held =
            |index: usize| all.iter().filter(|it| it.voters.contains(&cluster[index].id())).count();
        all.len() == SHARDS
            && all.iter().all(|it| it.voters.len() == 3 && zones(it).len() == 3)
            && held(0).abs_diff(held(1)) <= 2
    };
    cluster.wait_for_shards("each shard is in three zones, and zone a is even", are_apart).await;
    cluster.wait_for_rest(QUIET).await;
    assert_rows(&client, SHARDS * ROWS_PER_SHARD, "after the moves").await;
    cluster.assert_shards_agree().await;

    let nodes = cluster[3].status().await.unwrap().nodes;
    assert_eq!(Vec::from_iter(nodes.iter().map(|it| it.zone.as_str())), ZONES);
    until_ok("the JSON of the status shows the shards", async || {
        let shards = client.list_shards().await.unwrap();
        let text = cluster[3].cli(&["cluster", "status", "--json"]).success();
        let status: Value = serde_json::from_str(&text).unwrap();
        let shows_shard = |(index, it): (usize, &Shard)| {
            let fields = ["namespace", "start_hex", "end_hex", "leader", "voters"];
            json!(fields.map(|field| &status["shards"][index][field]))
                == json!([NAME, hex(&it.start), hex(&it.end), it.leader, it.voters])
        };
        // Zone c has one node, which so holds every shard, and the root group.
        let is_right = shards.len() == SHARDS
            && status["shards"].as_array().map(Vec::len) == Some(SHARDS)
            && shards.iter().enumerate().all(shows_shard)
            && status["nodes"][3]["replicas"] == SHARDS + 1;
        if is_right { Ok(()) } else { Err(format!("{text}\nbeside {shards:?}")) }
    })
    .await;
    cluster[3].cli(&["cluster", "verify"]).success();
}

async fn join_in(cluster: &mut Cluster, zone: &str) {
    let index = cluster.add();
    cluster[index].flag("--zone", zone);
    cluster[index].start();
    cluster.wait_until_joined(index).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_replicas_of_a_dead_node_are_replaced_and_it_is_filled_again_when_it_returns() {
    let mut cluster = Settings::new().flag("--dead-after", 2).start(4).await;
    let client = rows_in_shards(&cluster.client().await, SHARDS).await;
    let (dead, rows) = (cluster.leader().await, SHARDS * ROWS_PER_SHARD);
    let id = cluster[dead].id();
    let holds_some = |all: &[Shard]| all.iter().filter(|it| it.voters.contains(&id)).count() >= 3;
    client.put("deleted", "").await.unwrap();
    cluster.wait_for_shards("the node holds some shards", holds_some).await;

    cluster[dead].kill();
    cluster.wait_until_replaced(dead).await;
    let nodes = cluster[cluster.others(dead)[0]].status().await.unwrap().nodes;
    assert!(nodes.iter().any(|it| it.id == id && !it.up), "it must stay listed: {nodes:?}");
    assert_rows(&client, rows, "without the dead node").await;
    client.delete("deleted").await.unwrap();

    cluster[dead].start();
    cluster.settle().await;
    cluster.wait_for_shards("the node holds shards again", holds_some).await;
    assert_rows(&cluster[dead].client().await, rows, "through the node that was dead").await;
    assert_eq!(cluster.assert_shards_agree().await, (SHARDS, rows as u64));

    client.drop_namespace(NAME).await.unwrap();
    for node in &cluster.nodes {
        until_ok("the replicas of a dropped namespace are gone", async || {
            match node.figure("shard_replicas").await {
                0 => Ok(()),
                left => Err(format!("node {} has {left}", node.id())),
            }
        })
        .await;
    }
}
