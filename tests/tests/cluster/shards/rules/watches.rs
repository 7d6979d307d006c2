//! Watches over shards, and the cursors that resume them.

use bytes::Bytes;
use tierkv_proto::{
    Client, Code, KeyRange, Result, Scan,
    v1::{
        CreateSnapshotRequest, Event, ScanRequest, WatchRequest, event::Kind, kv_client::KvClient,
    },
};
use tierkv_tests::PATIENCE;

use super::{fixed_keys, key, keys_of, prepare};
use crate::{
    rig::{by_slash, create_sharded, raw_watch, scan_with_cursor, within},
    shards,
    support::assert_refused,
};

pub const NAME: &str = "watched";
/// One in each shard.
const SPREAD: [usize; 4] = [5, 15, 25, 35];

fn whole_scan(namespace: &str) -> ScanRequest {
    ScanRequest { namespace: namespace.into(), ..Default::default() }
}

fn whole_watch(namespace: &str, cursor: &Bytes) -> WatchRequest {
    WatchRequest { namespace: namespace.into(), cursor: cursor.clone(), ..Default::default() }
}

async fn open(member: &Client, watch: WatchRequest) -> Result<Bytes> {
    Ok(within(PATIENCE, raw_watch(member, watch)).await?.0)
}

/// The next `count` events, which must end a message, and the cursor after them.
pub async fn events_after(member: &Client, cursor: &Bytes, count: usize) -> (Vec<Event>, Bytes) {
    let (mut cursor, mut messages) = raw_watch(member, whole_watch(NAME, cursor)).await.unwrap();
    let mut events = Vec::new();
    while events.len() < count {
        let message = tokio::time::timeout(PATIENCE, messages.message()).await;
        let Ok(Ok(Some(message))) = message else {
            panic!("{message:?} after these of {count} events: {events:?}")
        };
        assert!(message.sequence == 0 && !message.cursor.is_empty(), "{message:?}");
        events.extend(message.events);
        cursor = message.cursor;
    }
    assert_eq!(events.len(), count, "{events:?}");
    (events, cursor)
}

/// Each member goes on from the cursor of the one before, across a split. Returns the last cursor.
pub async fn resuming(members: &[Client]) -> Bytes {
    let writer = prepare(&members[0], NAME).await;
    let (entries, mut cursor) = scan_with_cursor(&members[0], whole_scan(NAME)).await.unwrap();
    assert_eq!(Vec::from_iter(entries.into_iter().map(|it| it.key)), fixed_keys());
    for (turn, member) in members.iter().cycle().skip(1).take(4).enumerate() {
        let mut expected = Vec::new();
        for value in ["before the split", "after the split"] {
            for key in SPREAD.map(|prefix| key(prefix, turn)) {
                let sequence = writer.put(&key, value).await.unwrap();
                expected.push((Bytes::from(key), Bytes::from(value), sequence));
            }
            writer.split_shard(key(SPREAD[turn], 0)).await.unwrap();
        }
        let (events, next) = events_after(member, &cursor, expected.len()).await;
        let mut seen = Vec::from_iter(events.into_iter().map(|it| (it.key, it.value, it.sequence)));
        // These sorts are stable, so they keep the order of each key's events.
        seen.sort_by_key(|it| it.0.clone());
        expected.sort_by_key(|it| it.0.clone());
        assert_eq!(seen, expected, "in turn {turn}");
        cursor = next;
    }

    let (start, end) = (key(6, 0), key(16, 0));
    writer.delete_range(KeyRange::between(&start, &end)).await.unwrap();
    // A cluster has shards that begin at p10/ and p15/ in between.
    let parts = if members.len() == 1 { 1 } else { 3 };
    let (mut events, cursor) = events_after(&members[0], &cursor, parts).await;
    events.sort_by_key(|it| it.key.clone());
    let tile = events[0].key == start
        && events[parts - 1].end == end
        && events.windows(2).all(|pair| pair[0].end == pair[1].key);
    assert!(tile && events.iter().all(|it| it.kind() == Kind::DeleteRange), "{events:?}");
    cursor
}

pub async fn by_the_client(client: &Client) {
    let mut watcher = client.watch(KeyRange::prefix("p2")).await.unwrap();
    for prefix in [21, 24, 27] {
        client.put(key(19, 9), "outside").await.unwrap();
        client.split_shard(key(prefix, 0)).await.unwrap();
        client.put(key(29, 9), prefix.to_string()).await.unwrap();
        let event = within(PATIENCE, watcher.next()).await.unwrap();
        assert!(event.key == key(29, 9) && event.value == prefix.to_string(), "{event:?}");
    }
    for prefix in [19, 29] {
        client.delete(key(prefix, 9)).await.unwrap();
    }
}

pub async fn refusals(member: &Client) {
    let name = shards::NAME;
    let by_number = WatchRequest { after_sequence: Some(1), ..whole_watch(name, &Bytes::new()) };
    assert_refused(open(member, by_number).await, Code::FailedPrecondition, "sharded");

    let (_, whole) = scan_with_cursor(member, whole_scan(name)).await.unwrap();
    open(member, WatchRequest { prefix: "p2".into(), ..whole_watch(name, &whole) }).await.unwrap();
    let mut unfit = vec![
        ("truncated", whole_watch(name, &whole.slice(..whole.len() / 2))),
        ("made up", whole_watch(name, &Bytes::from("no cursor"))),
        ("given for an unsharded namespace", whole_watch("default", &whole)),
    ];
    for (what, scan) in [
        ("of a narrower scan", ScanRequest { prefix: "p2".into(), ..whole_scan(name) }),
        ("of a scan with a limit", ScanRequest { limit: 40, ..whole_scan(name) }),
        ("of a resumed scan", ScanRequest { resume_after: Some("p05".into()), ..whole_scan(name) }),
    ] {
        unfit.push((what, whole_watch(name, &scan_with_cursor(member, scan).await.unwrap().1)));
    }
    for (what, watch) in unfit {
        let outcome = open(member, watch).await;
        let is_refused = outcome.as_ref().is_err_and(|it| it.code() == Code::InvalidArgument);
        assert!(is_refused, "a cursor that is {what}: {outcome:?}");
    }

    let mut stub = KvClient::new(member.channel());
    let create =
        CreateSnapshotRequest { lease_ms: 10_000, namespace: name.into(), key: "p01/".into() };
    let snapshot = stub.create_snapshot(create).await.unwrap().into_inner().snapshot;
    for scan in [
        whole_scan("default"),
        ScanRequest { stale: true, ..whole_scan(name) },
        ScanRequest { snapshot, prefix: "p01/".into(), ..whole_scan(name) },
    ] {
        let outcome = scan_with_cursor(member, scan.clone()).await;
        let is_refused = outcome.as_ref().is_err_and(|it| it.code() == Code::InvalidArgument);
        assert!(is_refused, "{scan:?} with a cursor: {outcome:?}");
    }
}

/// A namespace has nothing of a dropped one with its name: no keys, shards or cursors.
pub async fn namesakes(members: &[Client]) {
    let name = "reborn";
    prepare(&members[0], name).await;
    let (_, cursor) = scan_with_cursor(&members[0], whole_scan(name)).await.unwrap();
    for member in members {
        // So that each has learnt the old routing.
        assert_eq!(keys_of(&member.with_namespace(name), Scan::all()).await, fixed_keys());
    }
    members[0].drop_namespace(name).await.unwrap();
    for member in members {
        assert_refused(member.with_namespace(name).get(key(35, 0)).await, Code::NotFound, name);
    }
    let reborn = create_sharded(&members[members.len() - 1], name, by_slash()).await;
    reborn.put(key(35, 9), "new").await.unwrap();
    for member in members {
        assert_eq!(keys_of(&member.with_namespace(name), Scan::all()).await, [key(35, 9)]);
        assert_refused(open(member, whole_watch(name, &cursor)).await, Code::OutOfRange, "");
    }
    assert_eq!(reborn.list_shards().await.unwrap().len(), 1);
}
