//! Calls that reach any shard, or span several. Each check leaves the fixed keys as it found them.

use std::time::Duration;

use bytes::Bytes;
use tierkv_proto::{Client, KeyRange, Scan, Swap};
use tierkv_tests::eventually;

use super::{PREFIXES, fixed_keys, key, keys_of, prepare};

/// One in each shard.
const SPREAD: [usize; 4] = [5, 10, 29, 39];

pub async fn single_keys(client: &Client) {
    for key in SPREAD.map(|prefix| key(prefix, 7)) {
        let put = client.put(&key, "one").await.unwrap();
        assert_eq!(client.get(&key).await.unwrap().unwrap(), "one", "{key}");
        let swap = client.compare_and_swap(&key, None, Some("two".into())).await.unwrap();
        assert_eq!(swap, Swap::Mismatch(Some("one".into())), "{key}");
        let swap = client.compare_and_swap(&key, Some("one".into()), Some("two".into())).await;
        assert!(matches!(swap, Ok(Swap::Done(sequence)) if sequence > put), "{key}: {swap:?}");
        assert_eq!(client.get(&key).await.unwrap().unwrap(), "two", "{key}");
        client.delete(&key).await.unwrap();
        assert_eq!(client.get(&key).await.unwrap(), None, "{key}");
    }
    let asked = [key(39, 0), key(0, 0), key(20, 7), key(20, 0), key(0, 0), key(19, 2)];
    let expected = asked.clone().map(|key| (!key.ends_with('7')).then(|| Bytes::from(key)));
    assert_eq!(client.multi_get(&asked).await.unwrap(), expected);
}

/// Operations on one key keep their order, although the shards work side by side.
pub async fn pipelines(client: &Client) {
    let mut pipeline = client.pipeline().await.unwrap();
    let keys = Vec::from_iter((0..PREFIXES).map(|turn| key(turn * 11 % PREFIXES, 8)));
    let mut expected = Vec::new();
    for value in ["first", "second"] {
        for key in &keys {
            pipeline.sender.put(key, format!("{value} {key}"));
            expected.push(None);
        }
    }
    for key in &keys {
        pipeline.sender.get(key).delete(key).get(key);
        expected.extend([Some(Bytes::from(format!("second {key}"))), None, None]);
    }
    let outcomes = pipeline.round_trip().await.unwrap();
    assert_eq!(Vec::from_iter(outcomes.into_iter().map(|it| it.into_value().unwrap())), expected);
}

pub async fn scans(client: &Client) {
    let all = fixed_keys();
    let ranges = [
        (Scan::all(), &all[..]),
        (Scan::range(KeyRange::between(key(9, 1), key(30, 1))), &all[28..91]),
        (Scan::range(KeyRange::between("p10/", "p20/")), &all[30..60]),
        (Scan::prefix("p2"), &all[60..90]),
        (Scan::prefix("q"), &all[..0]),
    ];
    for (scan, keys) in ranges {
        for reverse in [false, true] {
            let (scan, mut expected) = (scan.clone().reverse(reverse), keys.to_vec());
            if reverse {
                expected.reverse();
            }
            assert_eq!(keys_of(client, scan.clone().keys_only(true)).await, expected, "{scan:?}");
            // A shard has 30 keys, so these pages end before, at and after its edges.
            for limit in [29, 30, 31] {
                assert_pages(client, scan.clone(), limit, &expected).await;
            }
        }
    }
}

async fn assert_pages(client: &Client, scan: Scan, limit: usize, mut left: &[Bytes]) {
    let mut scan = scan.limit(limit as u64);
    loop {
        let (mut entries, mut page) = (client.scan(scan.clone()).await.unwrap(), Vec::new());
        while let Some(entry) = entries.next().await.unwrap() {
            assert_eq!(entry.value, entry.key);
            page.push(entry.key);
        }
        let (expected, rest) = left.split_at(limit.min(left.len()));
        assert_eq!(page, expected, "{scan:?}");
        assert_eq!(entries.has_more(), !rest.is_empty(), "`more` after {scan:?}");
        if rest.is_empty() {
            return;
        }
        (scan, left) = (scan.resume_after(&page[limit - 1]), rest);
    }
}

pub async fn expiry(members: &[Client]) {
    let writer = prepare(&members[0], "expiring").await;
    for prefix in SPREAD {
        writer.with_ttl(Duration::from_secs(3600)).put(key(prefix, 5), "long").await.unwrap();
        writer.with_ttl(Duration::from_millis(200)).put(key(prefix, 6), "short").await.unwrap();
    }
    // The new shard must go on keeping time.
    writer.split_shard(key(SPREAD[0], 0)).await.unwrap();
    let short = SPREAD.map(|prefix| key(prefix, 6));
    eventually("the keys with a short life expire", async || {
        writer.multi_get(&short).await.unwrap().iter().all(Option::is_none).then_some(())
    })
    .await;
    for member in members {
        let entries = member.with_namespace("expiring").scan(Scan::all()).await.unwrap();
        let entries = entries.collect().await.unwrap().into_iter();
        let mortal = Vec::from_iter(entries.filter(|it| it.expires_at_ms > 0).map(|it| it.key));
        assert_eq!(mortal, SPREAD.map(|prefix| key(prefix, 5)));
    }
}

pub async fn range_deletions(writer: &Client, reader: &Client) {
    let (writer, reader) = (prepare(writer, "deleted").await, reader.with_namespace("deleted"));
    let mut expected = fixed_keys();
    writer.delete_range(KeyRange::between(key(9, 1), key(30, 1))).await.unwrap();
    expected.drain(28..91);
    assert_eq!(keys_of(&reader, Scan::all()).await, expected);
    // The two shards in the middle are empty now, and must not end a scan.
    assert_pages(&reader, Scan::all(), 28, &expected).await;
    expected.reverse();
    assert_pages(&reader, Scan::all().reverse(true), 29, &expected).await;
    reader.delete_range(KeyRange::all()).await.unwrap();
    assert_eq!(keys_of(&writer, Scan::all()).await, Vec::<Bytes>::new());
}
