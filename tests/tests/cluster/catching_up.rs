//! A follower that has fallen behind, and the watches on it.

use std::time::Duration;

use tierkv_proto::{Code, KeyRange, Scan};
use tierkv_tests::PATIENCE;

use crate::{
    rig::{Cluster, Settings, within},
    support::{assert_refused, contents, load, row},
};

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_replaces_all_that_a_follower_held() {
    let mut cluster = Settings::new().short_log().start(3).await;
    let [leader, lagging, _] = cluster.roles().await;
    let (client, follower) = (cluster[leader].client().await, cluster[lagging].client().await);
    load(&client, 200, 100).await;
    for name in ["dropped", "reborn", "emptied"] {
        client.create_namespace(name).await.unwrap().put("old", "").await.unwrap();
    }
    let before = client.put("changed", "old").await.unwrap();
    // The old data is then in its tables and in its caches.
    follower.flush().await.unwrap();
    for key in [row(0), row(199), "changed".into()].iter().cycle().take(30) {
        follower.get(key).await.unwrap().unwrap();
    }
    let mut watcher = follower.watch(KeyRange::prefix("changed")).await.unwrap();
    let installed = cluster[lagging].figure("snapshots_installed").await;

    cluster.isolate(lagging);
    client.put("changed", "new").await.unwrap();
    client.delete(row(0)).await.unwrap();
    client.delete_range(KeyRange::prefix("row/").from(row(100))).await.unwrap();
    client.with_namespace("emptied").delete("old").await.unwrap();
    client.drop_namespace("dropped").await.unwrap();
    client.drop_namespace("reborn").await.unwrap();
    let reborn = client.create_ttl_namespace("reborn").await.unwrap();
    reborn.with_ttl(Duration::from_secs(3600)).put("long", "").await.unwrap();
    reborn.with_ttl(Duration::from_millis(1)).put("short", "").await.unwrap();
    cluster.leave_behind(lagging).await;
    cluster.network.heal();
    cluster.settle().await;
    cluster.assert_replicas_agree().await;
    assert!(cluster[lagging].figure("snapshots_installed").await > installed);

    // It never saw the change as an event, so it must not let a watch go on past it.
    assert_eq!(within(PATIENCE, watcher.next()).await.unwrap_err().code(), Code::Unavailable);
    let resumed =
        async { follower.watch_after(KeyRange::prefix("changed"), before).await?.next().await };
    assert_eq!(within(PATIENCE, resumed).await.unwrap_err().code(), Code::OutOfRange);

    let expiring = reborn.scan(Scan::all()).await.unwrap().collect().await.unwrap();
    assert!(expiring.len() == 1 && expiring[0].expires_at_ms > 0, "{expiring:?}");
    for is_restarted in [false, true] {
        if is_restarted {
            cluster[lagging].kill();
            cluster[lagging].start();
            cluster.settle().await;
        }
        let own = cluster[lagging].client().await.with_stale_reads(true);
        let found = own.multi_get([row(0), row(199), "changed".into()]).await.unwrap();
        assert_eq!(found, [None, None, Some("new".into())]);
        assert_eq!(own.get("changed").await.unwrap().unwrap(), "new");
        assert_eq!(contents(&own, Scan::prefix("row/")).await.len(), 99);
        assert_eq!(own.namespaces().await.unwrap(), client.namespaces().await.unwrap());
        assert_refused(own.with_namespace("dropped").get("old").await, Code::NotFound, "dropped");
        assert_eq!(contents(&own.with_namespace("emptied"), Scan::all()).await, []);
        let entries = own.with_namespace("reborn").scan(Scan::all()).await.unwrap();
        assert_eq!(entries.collect().await.unwrap(), expiring);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_resumed_on_a_member_that_lags_repeats_nothing() {
    let cluster = Cluster::start(3).await;
    let [leader, lagging, _] = cluster.roles().await;
    let (client, follower) = (cluster[leader].client().await, cluster[lagging].client().await);
    cluster.isolate(lagging);
    client.put("key", "seen").await.unwrap();
    let seen = client.put("key", "seen last").await.unwrap();
    let next = client.put("key", "not seen").await.unwrap();

    let first_event = async {
        loop {
            match async { follower.watch_after(KeyRange::all(), seen).await?.next().await }.await {
                Err(error) if error.code() == Code::Unavailable => {}
                outcome => return outcome,
            }
        }
    };
    let heal = async {
        // So that the watch arrives while the member still lags.
        tokio::time::sleep(Duration::from_millis(300)).await;
        cluster.network.heal();
    };
    let (event, ()) = tokio::join!(within(PATIENCE, first_event), heal);
    assert_eq!(event.unwrap().sequence, next);
}
