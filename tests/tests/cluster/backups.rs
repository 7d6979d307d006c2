//! A follower's backup, restored to a single server and to a new cluster.

use std::{path::Path, time::Duration};

use tierkv_proto::{Client, Scan, v1::Entry};
use tierkv_tests::{command, run};

use crate::{
    rig::{Cluster, Settings},
    support::{load, small},
};

/// Every namespace, with its entries and their expiry times.
pub async fn everything(client: &Client) -> Vec<(String, Vec<Entry>)> {
    let mut all = Vec::new();
    for namespace in client.namespaces().await.unwrap() {
        let entries = client.with_namespace(&namespace.name).scan(Scan::all()).await.unwrap();
        all.push((namespace.name, entries.collect().await.unwrap()));
    }
    all
}

#[tokio::test(flavor = "multi_thread")]
async fn a_followers_backup_restores_to_a_single_server_and_to_a_new_cluster() {
    let cluster = Cluster::start(3).await;
    let [leader, follower, _] = cluster.roles().await;
    let client = cluster[leader].client().await;
    load(&client, 500, 1000).await;
    let sessions = client.create_ttl_namespace("sessions").await.unwrap();
    let last = sessions.with_ttl(Duration::from_secs(3600)).put("key", "value").await.unwrap();
    let backup = cluster[follower].client().await.backup("first").await.unwrap();
    let backup = backup.finish().await.unwrap().path;
    let expected = everything(&client).await;
    assert_eq!(Vec::from_iter(expected.iter().map(|(_, entries)| entries.len())), [500, 1]);
    let restore = |dir: &Path| {
        run(command("tierkv").args(["restore", &backup, "--dir"]).arg(dir)).success();
    };

    let dir = tempfile::tempdir().unwrap();
    restore(&dir.path().join("db"));
    let single = small().dir(dir.path().join("db")).start();
    assert!(everything(&single.client().await).await == expected);
    assert!(single.client().await.put("new", "").await.unwrap() > last);

    let mut new = Cluster::prepare(Settings::new(), 1);
    restore(&new[0].dir());
    new[0].start();
    new[0].cli(&["cluster", "init"]).success();
    new.wait_until_joined(0).await;
    new.grow_to(2).await;
    let joined = new[1].client().await;
    assert!(everything(&joined).await == expected);
    assert!(joined.put("new", "").await.unwrap() > last);
    assert_ne!(
        joined.locate().await.unwrap().cluster_id,
        client.locate().await.unwrap().cluster_id
    );
    assert_eq!(new.assert_replicas_agree().await, 502);
}
