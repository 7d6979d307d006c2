//! Every method on a follower, through a client that knows no other member.

use std::time::Duration;

use bytes::Bytes;
use tierkv_proto::{
    BatchOutcome, Client, Code, KeyRange, Scan, Swap,
    v1::{ConfigureRequest, ValuePlacement, event::Kind},
};
use tierkv_tests::eventually;

use crate::{
    rig::{Cluster, Settings},
    support::{assert_refused, contents, noise},
};

const MINUTE: Duration = Duration::from_secs(60);

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_answers_every_method() {
    let cluster = Cluster::start(3).await;
    let [leader, first, second] = cluster.roles().await;
    let (follower, other) = (cluster[first].client().await, cluster[second].client().await);
    reads_and_writes(&follower, &other).await;
    pipelines(&follower).await;
    namespaces(&follower, &other).await;
    snapshots(&cluster[leader].client().await, &follower).await;
    snapshots(&follower, &other).await;
    transactions(&follower, &other).await;
    expiry(&follower, &other).await;
    upkeep(&follower, &other).await;

    let place = follower.locate().await.unwrap();
    assert!(place.ready && !place.leader && place.request_window_ms == 60_000, "{place:?}");
    assert_eq!(place.peer_address, cluster[first].proxy.address.to_string());
    assert_eq!(place.cluster_id, other.cluster_status().await.unwrap().cluster_id);
    cluster.assert_replicas_agree().await;
}

async fn reads_and_writes(follower: &Client, other: &Client) {
    let mut watcher = follower.watch(KeyRange::all()).await.unwrap();
    let put = follower.put("a", "1").await.unwrap();
    assert_eq!(other.get("a").await.unwrap().unwrap(), "1");
    let swap = async || follower.compare_and_swap("a", Some("1".into()), Some("2".into())).await;
    let Swap::Done(swapped) = swap().await.unwrap() else { panic!("the swap failed") };
    assert_eq!(swap().await.unwrap(), Swap::Mismatch(Some("2".into())));
    let batch = || follower.batch().if_exists("a").if_absent("b").put("b", "3").commit();
    let BatchOutcome::Applied(batched) = batch().await.unwrap() else { panic!("the batch failed") };
    assert_eq!(batch().await.unwrap(), BatchOutcome::ConditionFailed(1));
    let found = follower.multi_get(["b", "c", "a"]).await.unwrap();
    assert_eq!(found, [Some("3".into()), None, Some("2".into())]);
    let expected = [("b", "3"), ("a", "2")].map(|(key, value)| (key.into(), value.into()));
    assert_eq!(contents(follower, Scan::all().reverse(true)).await, expected);
    let deleted = follower.delete("a").await.unwrap();
    let cleared = follower.delete_range(KeyRange::all()).await.unwrap();
    assert_eq!(contents(other, Scan::all()).await, []);

    let sequences = [put, swapped, batched, deleted, cleared];
    assert!(sequences.is_sorted_by(|earlier, later| earlier < later), "{sequences:?}");
    let kinds = [Kind::Put, Kind::Put, Kind::Put, Kind::Delete, Kind::DeleteRange];
    for expected in kinds.into_iter().zip(sequences) {
        let event = watcher.next().await.unwrap();
        assert_eq!((event.kind(), event.sequence), expected);
    }
}

async fn pipelines(follower: &Client) {
    let mut pipeline = follower.pipeline().await.unwrap();
    pipeline.sender.put("p", "1").get("p");
    pipeline.sender.compare_and_swap("p", Some("1".into()), Some("2".into()));
    pipeline.sender.get("p").delete("p").get("p");
    let outcomes = pipeline.round_trip().await.unwrap();
    let values: Vec<_> = outcomes.into_iter().map(|it| it.into_value().unwrap()).collect();
    assert_eq!(values, [None, Some("1".into()), None, Some("2".into()), None, None]);
}

async fn namespaces(follower: &Client, other: &Client) {
    follower.create_namespace("orders").await.unwrap().put("key", "value").await.unwrap();
    assert_refused(other.create_namespace("orders").await, Code::AlreadyExists, "orders");
    let names: Vec<_> = other.namespaces().await.unwrap().into_iter().map(|it| it.name).collect();
    assert_eq!(names, ["default", "orders"]);
    follower.place_values("orders", ValuePlacement::Inline).await.unwrap();
    let in_force = other.place_values("orders", ValuePlacement::Unspecified).await.unwrap();
    assert_eq!(in_force, ValuePlacement::Inline);
    follower.drop_namespace("orders").await.unwrap();
    assert_refused(other.with_namespace("orders").get("key").await, Code::NotFound, "orders");
    assert_eq!(other.create_namespace("orders").await.unwrap().get("key").await.unwrap(), None);
}

/// The generated stub, because the client keeps a snapshot with the connection that took it.
async fn snapshots(taker: &Client, user: &Client) {
    use tierkv_proto::v1::{kv_client::KvClient, *};

    let (key, old) = (Bytes::from("colour"), Some(Bytes::from("red")));
    let written = taker.put(&key, "red").await.unwrap();
    let taken =
        KvClient::new(taker.channel()).create_snapshot(CreateSnapshotRequest::default()).await;
    let CreateSnapshotResponse { snapshot, sequence, .. } = taken.unwrap().into_inner();
    assert!((written..taker.put(&key, "blue").await.unwrap()).contains(&sequence));

    let mut user = KvClient::new(user.channel());
    let get = GetRequest { key: key.clone(), snapshot, ..Default::default() };
    assert_eq!(user.get(get.clone()).await.unwrap().into_inner().value, old);
    let many = MultiGetRequest { keys: vec![key.clone()], snapshot, ..Default::default() };
    assert_eq!(user.multi_get(many).await.unwrap().into_inner().values[0].value, old);
    let scan = ScanRequest { prefix: key, snapshot, ..Default::default() };
    let part = user.scan(scan).await.unwrap().into_inner().message().await.unwrap().unwrap();
    assert_eq!(part.entries[0].value, "red");
    let renewed = user.renew_snapshot(RenewSnapshotRequest { snapshot, lease_ms: 90_000 }).await;
    assert_eq!(renewed.unwrap().into_inner().lease_ms, 90_000);
    user.release_snapshot(ReleaseSnapshotRequest { snapshot }).await.unwrap();
    assert_eq!(user.get(get).await.unwrap_err().code(), Code::NotFound);
}

async fn transactions(follower: &Client, other: &Client) {
    let (winner, loser) =
        (follower.transaction().await.unwrap(), other.transaction().await.unwrap());
    for (transaction, name) in [(&winner, "winner"), (&loser, "loser")] {
        assert_eq!(transaction.get("seat").await.unwrap(), None);
        transaction.put("seat", name).unwrap();
    }
    winner.commit().await.unwrap();
    assert_eq!(loser.commit().await.unwrap_err().code(), Code::Aborted);
    assert_eq!(other.get("seat").await.unwrap().unwrap(), "winner");

    let phantom = follower.transaction().await.unwrap();
    assert!(phantom.scan(Scan::prefix("queue/")).next().await.unwrap().is_none());
    phantom.put("queue is empty", "").unwrap();
    other.put("queue/1", "").await.unwrap();
    assert_eq!(phantom.commit().await.unwrap_err().code(), Code::Aborted);
}

async fn expiry(follower: &Client, other: &Client) {
    let sessions = follower.create_ttl_namespace("sessions").await.unwrap();
    sessions.with_ttl(60 * MINUTE).put("long", "").await.unwrap();
    sessions.with_ttl(Duration::from_millis(200)).put("short", "").await.unwrap();
    let is_gone = async || sessions.get("short").await.unwrap().is_none().then_some(());
    eventually("the key expires", is_gone).await;
    let elsewhere = other.with_namespace("sessions");
    assert_eq!(contents(&elsewhere, Scan::all()).await, [("long".into(), "".into())]);
    let batch = elsewhere.batch().if_absent("short").put("short", "again");
    assert!(batch.commit().await.unwrap().is_applied());
}

/// These act on the node that is asked.
async fn upkeep(follower: &Client, other: &Client) {
    follower.flush().await.unwrap();
    follower.compact(KeyRange::all()).await.unwrap();
    let smaller = ConfigureRequest { memory: Some(120 << 20), ..Default::default() };
    assert_eq!(follower.configure(smaller).await.unwrap().memory, 120 << 20);
    assert_eq!(other.configure(Default::default()).await.unwrap().memory, 128 << 20);
    for name in ["first", "second", "third"] {
        follower.backup_incremental(name).await.unwrap().finish().await.unwrap();
    }
    assert!(follower.verify_backup("first").await.unwrap() > 0);
    follower.remove_backup("first").await.unwrap();
    assert_eq!(follower.prune_backups(1).await.unwrap(), ["second"]);
    assert_eq!(follower.backups().await.unwrap().len(), 1);
    assert_eq!(other.backups().await.unwrap(), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_of_leader_fails_a_transaction_and_its_death_ends_its_snapshots() {
    let mut cluster = Cluster::start(3).await;
    let [old, new, asked] = cluster.roles().await;
    let client = cluster[asked].client().await;
    let snapshot = client.snapshot(10 * MINUTE).await.unwrap();
    let transaction = client.transaction().await.unwrap();
    assert_eq!(transaction.get("key").await.unwrap(), None);
    transaction.put("key", "value").unwrap();

    client.transfer_leader(cluster[new].id()).await.unwrap();
    assert_eq!(transaction.commit().await.unwrap_err().code(), Code::OutOfRange);
    assert_eq!(client.get("key").await.unwrap(), None);
    client.put("key", "later").await.unwrap();
    assert_eq!(snapshot.get("key").await.unwrap(), None);
    cluster[old].kill();
    assert_refused(snapshot.get("key").await, Code::NotFound, "the snapshot has expired");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_lower_limits_applies_what_the_leader_took() {
    let mut cluster = Settings::new().start(2).await;
    let strict = cluster.add();
    for limit in ["--max-key-size", "--max-value-size", "--max-batch-size"] {
        cluster[strict].flag(limit, "1KiB");
    }
    cluster[strict].start();
    cluster.wait_until_joined(strict).await;
    let client = cluster[0].client().await;
    client.transfer_leader(cluster[0].id()).await.unwrap();
    let (key, value) = (noise(1, 4000), noise(2, 1 << 20));
    client.batch().put(&key, "long key").put("long value", value).commit().await.unwrap();

    assert_eq!(cluster.assert_replicas_agree().await, 2);
}
