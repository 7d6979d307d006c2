//! Removing, replacing and moving nodes, and recovering from a lost quorum.

use tierkv_tests::{Output, command, eventually, run};

use crate::rig::Cluster;

fn remove(cluster: &Cluster, asked: usize, removed: usize) -> Output {
    cluster[asked].cli(&["cluster", "remove", &cluster[removed].id().to_string()])
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_node_is_replaced_but_no_removal_loses_the_quorum() {
    let mut cluster = Cluster::start(3).await;
    let [leader, dead, alive] = cluster.roles().await;
    cluster[leader].cli(&["put", "key", "value"]).success();
    cluster[dead].kill();
    cluster[leader].wait_until_missed(cluster[dead].id()).await;
    remove(&cluster, leader, alive).failure(3, "quorum");
    remove(&cluster, alive, leader).failure(3, "quorum");

    remove(&cluster, alive, dead).success();
    let mut removed = cluster.nodes.remove(dead);
    cluster.grow_to(3).await;
    assert_eq!(cluster[2].id(), 4);
    // It missed its own removal, and must learn of it from the others.
    removed.start();
    removed.wait_for_refusal("removed").await;
    assert_eq!(cluster.assert_replicas_agree().await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_leader_can_be_removed_and_the_last_node_cannot() {
    let mut cluster = Cluster::start(3).await;
    for _ in 0..2 {
        let leader = cluster.leader().await;
        remove(&cluster, cluster.others(leader)[0], leader).success();
        cluster.nodes.remove(leader).wait_for_refusal("removed").await;
        cluster.settle().await;
        cluster.wait_for_a_write(&[0]).await;
    }
    remove(&cluster, 0, 0).failure(3, "quorum");
    assert_eq!(cluster.assert_replicas_agree().await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_hands_over_as_it_stops_and_comes_back_at_a_new_address() {
    let mut cluster = Cluster::start(3).await;
    let [moved, asked, _] = cluster.roles().await;
    let (id, term) = (cluster[moved].id(), cluster[moved].figure("term").await);
    cluster[moved].stop();
    assert!(cluster[asked].status().await.unwrap().term > term, "it did not hand over");
    let network = cluster.network.clone();
    cluster[moved].relocate(&network);
    cluster[moved].start();

    let addresses = (cluster[moved].endpoint(), cluster[moved].proxy.address.to_string());
    eventually("the others know the new addresses", async || {
        let node = cluster[asked].status().await?.nodes.into_iter().find(|it| it.id == id)?;
        (node.up && node.voter && (node.address, node.peer_address) == addresses).then_some(())
    })
    .await;
    cluster.settle().await;
    cluster[moved].cli(&["put", "key", "value"]).success();
    cluster[asked].cli(&["cluster", "transfer", &id.to_string()]).success();
    assert_eq!(cluster.leader().await, moved);
    assert_eq!(cluster.assert_replicas_agree().await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_survivor_becomes_a_new_cluster_whose_sequence_numbers_go_on_rising() {
    let mut cluster = Cluster::start(3).await;
    let [leader, survivor, _] = cluster.roles().await;
    let (client, old_id) =
        (cluster[leader].client().await, cluster[0].locate().await.unwrap().cluster_id);
    client.put("key", "value").await.unwrap();
    cluster[survivor].client().await.get("key").await.unwrap();
    cluster[survivor].kill();
    // Clients have seen these numbers, although the survivor has not.
    let mut last = 0;
    for _ in 0..50 {
        last = client.put("lost", "").await.unwrap();
    }
    let mut survivor = cluster.nodes.remove(survivor);
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    // Kept, so that their ports stay ours.
    let _lost = std::mem::take(&mut cluster.nodes);

    run(command("tierkv").args(["cluster", "recover", "--dir"]).arg(survivor.dir())).success();
    survivor.start();
    cluster.nodes.push(survivor);
    cluster.wait_until_joined(0).await;
    let client = cluster[0].client().await;
    assert_ne!(client.locate().await.unwrap().cluster_id, old_id);
    assert_eq!(client.get("key").await.unwrap().unwrap(), "value");
    assert!(client.put("new", "").await.unwrap() > last);
    cluster.grow_to(2).await;
    assert_eq!(cluster.assert_replicas_agree().await, 2);
}
