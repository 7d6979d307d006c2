//! What is atomic inside a prefix, and refused beyond it even where no split parts the keys.

use std::{fmt::Debug, time::Duration};

use tierkv_proto::{
    Client, Code, KeyRange, Result, Scan,
    v1::{
        CreateSnapshotRequest, GetRequest, ReleaseSnapshotRequest, ScanRequest, Sharding,
        kv_client::KvClient, sharding::Prefix,
    },
};

use super::{fixed_keys, key, keys_of};
use crate::{rig::create_sharded, shards::NAME, support::assert_refused};

#[track_caller]
fn assert_beyond<T: Debug>(outcome: Result<T>) {
    assert_refused(outcome, Code::FailedPrecondition, "sharded");
}

pub async fn batches(client: &Client) {
    for prefix in [1, 11, 21, 31] {
        let [fixed, one, other] = [0, 7, 8].map(|rest| key(prefix, rest));
        let both = || client.batch().put(&one, "1").put(&other, "2");
        assert!(!both().if_absent(&fixed).commit().await.unwrap().is_applied(), "{fixed}");
        assert_eq!(client.multi_get([&one, &other]).await.unwrap(), [None, None], "{one}");
        assert!(both().if_exists(&fixed).commit().await.unwrap().is_applied(), "{fixed}");
        let found = client.multi_get([&one, &other]).await.unwrap();
        assert_eq!(found, [Some("1".into()), Some("2".into())], "{one}");
        let undo = client.batch().delete_range(KeyRange::between(&one, key(prefix, 9)));
        assert!(undo.commit().await.unwrap().is_applied(), "{one}");
    }
    let first = || client.batch().put(key(1, 7), "");
    // In the same shard, and in another.
    for far in [key(2, 0), key(31, 0)] {
        assert_beyond(first().delete(&far).commit().await);
        assert_beyond(first().if_exists(&far).commit().await);
        assert_beyond(
            client.batch().delete_range(KeyRange::between(key(1, 0), &far)).commit().await,
        );
    }
    assert_beyond(first().namespace("default").put("stray", "").commit().await);
    assert_beyond(client.batch().put("no slash", "").put("no slash either", "").commit().await);
    assert_eq!(client.with_namespace("default").get("stray").await.unwrap(), None);
    assert_eq!(keys_of(client, Scan::all()).await, fixed_keys(), "a refused batch wrote");
}

pub async fn transactions(client: &Client) {
    for prefix in [3, 13, 23, 33] {
        let [read, written] = [7, 8].map(|rest| key(prefix, rest));
        let loser = client.transaction().await.unwrap();
        assert_eq!(loser.get(&read).await.unwrap(), None, "{read}");
        loser.put(&written, "lost").unwrap();
        client.put(&read, "changed").await.unwrap();
        let error = loser.commit().await.unwrap_err();
        // The balancer may have moved the lead in between.
        assert!(matches!(error.code(), Code::Aborted | Code::OutOfRange), "{read}: {error}");
        assert_eq!(client.get(&written).await.unwrap(), None, "{written}");

        let (read, written) = (&read, &written);
        let renamed: Result<usize> = client
            .transact(|transaction| async move {
                let entries = transaction.scan(Scan::prefix(&read[..4])).collect().await?;
                transaction.put(written, transaction.get(read).await?.unwrap())?;
                transaction.delete(read)?;
                Ok(entries.len())
            })
            .await;
        assert_eq!(renamed.unwrap(), 4, "the keys beside {read}");
        let found = client.multi_get([read, written]).await.unwrap();
        assert_eq!(found, [None, Some("changed".into())], "{read}");
        client.delete(written).await.unwrap();
    }
    for step in ["get", "put", "scan", "another namespace"] {
        let outcome: Result<()> = client
            .transact(|transaction| async move {
                transaction.get(key(3, 0)).await?;
                transaction.put(key(3, 7), "")?;
                match step {
                    "get" => _ = transaction.get(key(4, 0)).await?,
                    "put" => transaction.put(key(4, 7), "")?,
                    "scan" => _ = transaction.scan(Scan::prefix("p0")).collect().await?,
                    _ => _ = transaction.with_namespace("default").get("key").await?,
                }
                Ok(())
            })
            .await;
        assert!(outcome.is_err(), "a transaction went beyond its prefix: {step}");
        assert_beyond(outcome);
    }
    assert_eq!(keys_of(client, Scan::all()).await, fixed_keys(), "a refused transaction wrote");
}

pub async fn snapshots(member: &Client) {
    let unsharded = member.with_namespace("default");
    let general = unsharded.snapshot(Duration::from_secs(60)).await.unwrap();
    assert_beyond(general.with_namespace(NAME).get(key(0, 0)).await);
    general.release().await.unwrap();

    let stub = KvClient::new(member.channel());
    for prefix in [4, 14, 24, 34] {
        let create = CreateSnapshotRequest {
            lease_ms: 0,
            namespace: NAME.into(),
            key: key(prefix, 1).into(),
        };
        let snapshot = stub.clone().create_snapshot(create).await.unwrap().into_inner().snapshot;
        member.put(key(prefix, 7), "later").await.unwrap();
        let get = async |namespace: &str, key: String| -> Result<Option<bytes::Bytes>> {
            let (key, namespace) = (key.into(), namespace.into());
            let get = GetRequest { key, namespace, snapshot, stale: false };
            Ok(stub.clone().get(get).await?.into_inner().value)
        };
        let count = async |prefix: String| -> Result<usize> {
            let (prefix, namespace) = (prefix.into(), NAME.into());
            let scan = ScanRequest { prefix, namespace, snapshot, ..Default::default() };
            let (mut parts, mut count) = (stub.clone().scan(scan).await?.into_inner(), 0);
            while let Some(part) = parts.message().await? {
                count += part.entries.len();
            }
            Ok(count)
        };
        assert_eq!(get(NAME, key(prefix, 0)).await.unwrap().unwrap(), key(prefix, 0));
        assert_eq!(get(NAME, key(prefix, 7)).await.unwrap(), None, "prefix {prefix}");
        assert_eq!(count(format!("p{prefix:02}/")).await.unwrap(), 3, "prefix {prefix}");
        assert_beyond(get(NAME, key(prefix + 1, 0)).await);
        assert_beyond(get("default", key(prefix, 0)).await);
        assert_beyond(count(format!("p{prefix:02}")).await);
        stub.clone().release_snapshot(ReleaseSnapshotRequest { snapshot }).await.unwrap();
        member.delete(key(prefix, 7)).await.unwrap();
    }
}

/// A prefix by length, and none.
pub async fn other_prefixes(member: &Client) {
    let by_length = Sharding { prefix: Some(Prefix::PrefixLength(2)) };
    let client = create_sharded(member, "by-length", by_length).await;
    client.split_shard("ab2").await.unwrap();
    let pair = |one: &str, other: &str| client.batch().put(one, "").put(other, "").commit();
    assert!(pair("ab", "ab3").await.unwrap().is_applied());
    assert_beyond(pair("ab1", "ac1").await);
    assert_beyond(pair("a", "ab").await);
    assert_eq!(keys_of(&client, Scan::all()).await, ["ab", "ab3"]);

    let client = create_sharded(member, "no-prefix", Sharding::default()).await;
    assert!(client.batch().if_absent("a/1").put("a/1", "").commit().await.unwrap().is_applied());
    assert_beyond(client.batch().delete("a/1").put("a/2", "").commit().await);
    assert_eq!(keys_of(&client, Scan::all()).await, ["a/1"]);
}
