//! Leases on snapshots, and keys that expire.

use std::time::Duration;

use tierkv_proto::{Code, Scan};
use tierkv_tests::eventually;

use crate::support::{assert_refused, small, wait_for_stat};

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test]
async fn a_lease_ends_by_expiry_release_or_restart() {
    let mut server = small().args(["--max-snapshots", "2", "--max-snapshot-lease", "30m"]).start();
    let client = server.client().await;
    let sequence = client.put("key", "old").await.unwrap();
    let mut expiring = client.snapshot(HOUR).await.unwrap();
    let released = client.snapshot(HOUR).await.unwrap();
    assert_eq!((expiring.sequence(), expiring.lease()), (sequence, HOUR / 2));
    assert_refused(client.snapshot(HOUR).await, Code::ResourceExhausted, "max_snapshots");
    client.put("key", "new").await.unwrap();
    assert_eq!(expiring.multi_get(["key"]).await.unwrap(), [Some("old".into())]);

    expiring.renew(Duration::from_millis(1)).await.unwrap();
    released.clone().release().await.unwrap();
    wait_for_stat(&client, "/snapshots", 0).await;
    assert_refused(expiring.get("key").await, Code::NotFound, "expired");
    assert_refused(expiring.renew(HOUR).await, Code::NotFound, "expired");
    assert_refused(released.scan(Scan::all()).await, Code::NotFound, "released");
    released.release().await.unwrap();

    // A held lease must not keep the database from closing.
    client.snapshot(HOUR).await.unwrap();
    server.restart();
    assert_eq!(server.stats().await["snapshots"], 0);
}

#[tokio::test]
async fn keys_expire_only_in_namespaces_made_for_it() {
    let server = small().start();
    let client = server.client().await;
    assert_refused(client.with_ttl(HOUR).put("key", "value").await, Code::InvalidArgument, "TTL");

    let sessions = client.create_ttl_namespace("sessions").await.unwrap();
    sessions.put("for-ever", "value").await.unwrap();
    sessions.with_ttl(HOUR).put("long", "value").await.unwrap();
    sessions.with_ttl(Duration::MAX).put("longest", "value").await.unwrap();
    sessions.with_ttl(Duration::from_millis(1)).put("short", "value").await.unwrap();
    eventually("it expires", async || sessions.get("short").await.unwrap().is_none().then_some(()))
        .await;

    let entries = sessions.scan(Scan::all()).await.unwrap().collect().await.unwrap();
    let keys: Vec<_> = entries.iter().map(|entry| entry.key.clone()).collect();
    assert_eq!(keys, ["for-ever", "long", "longest"]);
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    assert_eq!(entries[0].expires_at_ms, 0);
    assert!((now..=now + 3_600_000).contains(&entries[1].expires_at_ms));
}
