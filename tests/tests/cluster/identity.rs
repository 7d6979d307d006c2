//! Nodes and directories that are not what the cluster takes them for.

use tierkv_tests::eventually;

use crate::{
    rig::{Cluster, Node},
    support::small,
};

async fn wait_for_problem(asked: &Node, id: u64, text: &str) {
    eventually(&format!("node {id} has the problem {text:?}"), async || {
        let members = asked.status().await?.nodes;
        members.iter().any(|it| it.id == id && !it.up && it.problem.contains(text)).then_some(())
    })
    .await;
    let table = asked.cli(&["cluster", "status"]).success();
    assert!(table.contains(text), "{table}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_voter_is_refused_until_it_is_removed_and_then_rebuilt() {
    let mut cluster = Cluster::start(3).await;
    let [leader, wiped, _] = cluster.roles().await;
    let old = cluster[wiped].id();
    cluster[leader].cli(&["put", "key", "value"]).success();
    cluster[wiped].kill();
    cluster[wiped].wipe();
    cluster.point_at_members(wiped);
    cluster[wiped].start();

    let refusal = cluster[wiped].wait_for_refusal("wiped").await;
    assert!(refusal.contains(&format!("node {old}")), "{refusal}");
    assert!(cluster[wiped].server().log().contains("wiped"));
    wait_for_problem(&cluster[leader], old, "wiped").await;

    cluster[leader].cli(&["cluster", "remove", &old.to_string()]).success();
    cluster.wait_until_joined(wiped).await;
    assert_eq!(cluster[wiped].id(), 4);
    assert_eq!(cluster.assert_replicas_agree().await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn another_node_at_a_members_address_is_named_and_left_alone() {
    let (mut cluster, foreign) = (Cluster::start(3).await, Cluster::start(1).await);
    let [leader, absent, other] = cluster.roles().await;
    let id = cluster[absent].id();
    cluster[absent].kill();
    cluster[leader].cli(&["put", "key", "value"]).success();

    cluster[absent].proxy.redirect(foreign[0].peer_listen());
    wait_for_problem(&cluster[leader], id, "another cluster").await;
    assert_eq!(foreign.assert_replicas_agree().await, 0);

    cluster[absent].proxy.redirect(cluster[other].peer_listen());
    wait_for_problem(&cluster[leader], id, &format!("is node {}", cluster[other].id())).await;
    assert_eq!(cluster[leader].cli(&["cluster", "verify"]).code, Some(1));

    cluster[absent].proxy.redirect(cluster[absent].peer_listen());
    cluster[absent].start();
    cluster.settle().await;
    cluster[leader].cli(&["cluster", "verify"]).success();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_joiner_that_holds_data_and_a_member_served_alone_are_refused() {
    let mut cluster = Cluster::start(1).await;
    let joiner = cluster.add();
    let mut single = small().dir(cluster[joiner].dir()).start();
    single.client().await.put("key", "precious").await.unwrap();
    single.stop();
    let log = cluster[joiner].try_start(&[]).unwrap_err();
    assert!(log.contains("holds data"), "{log}");
    assert_eq!(cluster[0].status().await.unwrap().nodes.len(), 1);
    single.restart();
    assert_eq!(single.client().await.get("key").await.unwrap().unwrap(), "precious");

    cluster[0].stop();
    let log = small().dir(cluster[0].dir()).try_start().err().expect("it cannot have started");
    assert!(log.contains("member of a cluster"), "{log}");
}
