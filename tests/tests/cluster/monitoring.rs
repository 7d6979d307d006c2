//! Status, readiness and metrics.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use serde_json::Value;
use tierkv_proto::Code;
use tierkv_tests::eventually;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::{
    rig::{Cluster, Node, Settings},
    support::small,
};

fn fetch(node: &Node, path: &str) -> String {
    let mut socket = TcpStream::connect(node.server().metrics_endpoint()).unwrap();
    write!(socket, "GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n").unwrap();
    let mut response = String::new();
    socket.read_to_string(&mut response).unwrap();
    response
}

fn sample(node: &Node, name: &str) -> f64 {
    let (metrics, name) = (fetch(node, "/metrics"), format!("tierkv_cluster_{name} "));
    let value = metrics.lines().find_map(|line| line.strip_prefix(&name));
    value.unwrap_or_else(|| panic!("{name}is not in:\n{metrics}")).parse().unwrap()
}

async fn is_serving(node: &Node, service: &str) -> bool {
    let mut health = HealthClient::new(node.client().await.channel());
    let reply = health.check(HealthCheckRequest { service: service.into() }).await.unwrap();
    reply.into_inner().status() == ServingStatus::Serving
}

/// Waits until every sign of readiness says the same.
async fn wait_for_readiness(node: &Node, is_ready: bool) {
    let status_line = if is_ready { "HTTP/1.1 200" } else { "HTTP/1.1 503" };
    eventually(&format!("readiness is {is_ready}"), async || {
        let agree = node.locate().await?.ready == is_ready
            && is_serving(node, "tierkv.v1.Kv").await == is_ready
            && fetch(node, "/ready").starts_with(status_line);
        agree.then_some(())
    })
    .await;
    assert!(is_serving(node, "").await, "the process is well either way");
}

#[tokio::test(flavor = "multi_thread")]
async fn readiness_and_metrics_follow_the_state_of_a_node() {
    let mut cluster = Cluster::prepare(Settings::new().flag("--metrics-listen", "127.0.0.1:0"), 1);
    cluster[0].start();
    wait_for_readiness(&cluster[0], false).await;
    assert_eq!(cluster[0].client().await.get("key").await.unwrap_err().code(), Code::Unavailable);
    cluster[0].cli(&["cluster", "init"]).success();
    wait_for_readiness(&cluster[0], true).await;
    assert_eq!(cluster[0].cli(&["cluster", "init"]).code, Some(3));
    cluster.wait_until_joined(0).await;
    cluster.grow_to(3).await;
    cluster.settle().await;

    let [old, new, third] = cluster.roles().await.map(|index| &cluster[index]);
    let rising =
        ["term", "elections_total", "applied_index", "log_syncs_total", "log_sync_seconds_total"];
    let before = rising.map(|name| sample(new, name));
    third.cli(&["cluster", "transfer", &new.id().to_string()]).success();
    new.client().await.put("key", "value").await.unwrap();
    for (name, before) in rising.into_iter().zip(before) {
        eventually(&format!("{name} rises"), async || (sample(new, name) > before).then_some(()))
            .await;
    }
    let names = ["ready", "leader", "voter", "nodes", "nodes_up", "apply_lag_entries"];
    for (node, expected) in [(new, [1., 1., 1., 3., 3., 0.]), (old, [1., 0., 1., 3., 3., 0.])] {
        let is_shown = async || (names.map(|name| sample(node, name)) == expected).then_some(());
        eventually(&format!("{names:?} are {expected:?}"), is_shown).await;
    }
    let total = |name| cluster.nodes.iter().map(|node| sample(node, name)).sum::<f64>();
    assert_eq!(total("snapshots_sent_total"), total("snapshots_installed_total"));
    assert_eq!(new.figure("term").await as f64, sample(new, "term"));

    for other in [old, new] {
        cluster.network.cut_both_ways(third.id(), other.id());
    }
    new.client().await.put("key", "missed").await.unwrap();
    wait_for_readiness(third, false).await;
    let lag = format!("node_lag_entries{{node=\"{}\"}}", third.id());
    eventually("the lag shows", async || {
        let shows = sample(new, "nodes_up") == 2.0 && sample(new, &lag) > 0.0;
        (shows && sample(new, "log_bytes") > 0.0 && sample(third, "ready") == 0.0).then_some(())
    })
    .await;
    cluster.network.heal();
    wait_for_readiness(third, true).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn status_lists_the_nodes_as_a_table_and_as_json() {
    let mut cluster = Cluster::start(4).await;
    let leader = cluster.leader().await;
    cluster.settle().await;
    cluster[3].kill();
    cluster[1].wait_until_missed(4).await;

    let json = cluster[1].cli(&["cluster", "status", "--json"]).success();
    let json: Value = serde_json::from_str(&json).unwrap();
    let table = cluster[1].cli(&["cluster", "status"]).success();
    assert_eq!(json["nodes"].as_array().unwrap().len(), 4);
    for (index, node) in cluster.nodes.iter().enumerate() {
        let shown = &json["nodes"][index];
        assert!(shown["id"] == index + 1 && shown["address"] == node.endpoint(), "{shown}");
        assert!(shown["up"] == (index < 3) && shown["voter"] == (index < 3), "{shown}");
        assert!(shown["leader"] == (index == leader) && shown["replicas"].is_u64(), "{shown}");
        let row = table.lines().rfind(|row| row.contains(&node.endpoint())).expect(&table);
        assert_eq!(row.contains("leader"), index == leader, "{table}");
    }
    assert!(json["shards"].is_array(), "{json}");
}

#[tokio::test]
async fn a_single_server_says_that_it_is_no_cluster() {
    let server = small().start();
    let client = server.client().await;
    assert_eq!(client.locate().await.unwrap(), Default::default());
    assert_eq!(client.cluster_status().await.unwrap_err().code(), Code::FailedPrecondition);
    assert_eq!(client.init_cluster().await.unwrap_err().code(), Code::FailedPrecondition);
}
