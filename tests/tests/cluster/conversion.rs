//! A database that the first release wrote becomes a cluster.

use std::fs;

use bytes::Bytes;
use tierkv_proto::Scan;
use tierkv_tests::repository;

use crate::{
    rig::{Cluster, Settings},
    support::contents,
};

/// What every fixture holds, as `engine/db/tests/env/fixtures.rs` wrote it.
fn record(number: u64) -> (Bytes, Bytes) {
    let value = format!("{:x}", (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15)).repeat(4);
    (format!("key{number:03}").into(), value.into())
}

#[tokio::test(flavor = "multi_thread")]
async fn two_new_nodes_serve_all_of_a_released_database_once_its_node_is_gone() {
    let mut cluster = Cluster::prepare(Settings::new(), 1);
    fs::create_dir(cluster[0].dir()).unwrap();
    let fixture = repository().join("engine/db/tests/fixtures/ttl-1/db");
    for file in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), cluster[0].dir().join(file.file_name())).unwrap();
    }
    cluster[0].start();
    cluster[0].cli(&["cluster", "init"]).success();
    cluster.wait_until_joined(0).await;
    cluster.grow_to(3).await;
    cluster[0].kill();
    cluster[0].wipe();
    cluster.wait_for_a_write(&[1, 2]).await;

    for node in &cluster.nodes[1..] {
        node.wait_until_ready().await;
        let client = node.client().await;
        assert_eq!(
            contents(&client, Scan::prefix("key")).await,
            Vec::from_iter((0..200).map(record))
        );
        assert_eq!(client.with_namespace("sessions").get("for ever").await.unwrap().unwrap(), "1");
        assert!(
            client.namespaces().await.unwrap().iter().any(|it| it.name == "sessions" && it.ttl)
        );
        // The fixture took 203 writes.
        assert!(client.put("new", "").await.unwrap() > 203);
    }
}
