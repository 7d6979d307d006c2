//! What holds while nodes are dead, cut off or stalled.

use std::time::Duration;

use tierkv_proto::{Client, Code, KeyRange, Scan};
use tierkv_tests::{PATIENCE, eventually};

use crate::{
    rig::{Cluster, Settings, within},
    support::contents,
};

#[tokio::test(flavor = "multi_thread")]
async fn without_a_quorum_only_stale_reads_are_answered() {
    let cluster = Cluster::start(3).await;
    let [leader, follower, _] = cluster.roles().await;
    let clients = [cluster[leader].client().await, cluster[follower].client().await];
    clients[0].put("key", "value").await.unwrap();
    // This read waits until the follower has applied the write.
    clients[1].get("key").await.unwrap();
    let mut watcher = clients[1].watch(KeyRange::all()).await.unwrap();
    cluster.isolate(leader);
    cluster.isolate(follower);

    let check = async |client: &Client| {
        let (get, scan, put) =
            tokio::join!(client.get("key"), client.scan(Scan::all()), client.put("other", ""));
        assert_eq!(get.unwrap_err().code(), Code::Unavailable);
        let scanned = async { scan?.collect().await }.await;
        assert_eq!(scanned.unwrap_err().code(), Code::Unavailable);
        assert!(matches!(put.unwrap_err().code(), Code::Unavailable | Code::Unknown));
        let stale = client.with_stale_reads(true);
        assert_eq!(stale.get("key").await.unwrap().unwrap(), "value");
        assert_eq!(stale.multi_get(["key", "other"]).await.unwrap(), [Some("value".into()), None]);
        assert_eq!(contents(&stale, Scan::all()).await, [("key".into(), "value".into())]);
        assert_eq!(client.cluster_status().await.unwrap().nodes.len(), 3);
    };
    tokio::join!(check(&clients[0]), check(&clients[1]));
    let end = within(PATIENCE, watcher.next()).await;
    assert_eq!(end.unwrap_err().code(), Code::Unavailable);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_voter_that_is_killed_just_after_an_answer_has_the_write() {
    let mut cluster = Cluster::start(1).await;
    let mut last = 0;
    for round in 0..3 {
        let sequence = cluster[0].client().await.put("key", round.to_string()).await.unwrap();
        cluster[0].kill();
        assert!(sequence > last);
        last = sequence;
        cluster[0].start();
        cluster[0].wait_until_ready().await;
        let found = cluster[0].client().await.get("key").await.unwrap();
        assert_eq!(found.unwrap(), round.to_string());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_whose_disk_stalls_is_replaced() {
    let cluster = Settings::new().small_disks(512 << 20).start(3).await;
    let [leader, followers @ ..] = cluster.roles().await;
    let Some(disk) = &cluster[leader].disk else { return };
    let client = cluster[followers[0]].client().await.with_timeout(Duration::from_secs(2));
    let stall = disk.stall();
    eventually("another node leads and takes a write", async || {
        client.put("key", "value").await.ok()?;
        let members = client.cluster_status().await.ok()?.nodes;
        members.iter().any(|it| it.leader && it.id != cluster[leader].id()).then_some(())
    })
    .await;
    drop(stall);
    cluster.settle().await;
    assert_eq!(cluster.assert_replicas_agree().await, 1);
}
