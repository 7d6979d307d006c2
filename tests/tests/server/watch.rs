//! Following changes.

use tierkv_proto::{Code, KeyRange, v1::event::Kind};

use crate::support::{MIB, assert_refused, load, noise, row, small, wait_for_stat};

#[tokio::test]
async fn changes_come_in_commit_order_and_can_be_resumed() {
    let server = small().start();
    let client = server.client().await;
    let other = client.create_namespace("other").await.unwrap();
    let mut watcher = client.watch(KeyRange::prefix("in/")).await.unwrap();
    let mut doomed = other.watch(KeyRange::all()).await.unwrap();

    let put = client.put("in/1", "one").await.unwrap();
    client.put("out", "unseen").await.unwrap();
    let large = client.put("in/2", noise(0, MIB)).await.unwrap();
    let delete = client.delete("in/1").await.unwrap();
    let range = client.delete_range(KeyRange::between("a", "in/5")).await.unwrap();
    let expected = [
        (put, Kind::Put, "in/1".into(), "one".into()),
        (large, Kind::Put, "in/2".into(), noise(0, MIB)),
        (delete, Kind::Delete, "in/1".into(), "".into()),
        (range, Kind::DeleteRange, bytes::Bytes::from("in/"), "in/5".into()),
    ];
    let mut resumed = client.watch_after(KeyRange::prefix("in/"), put).await.unwrap();
    for (watcher, expected) in [(&mut watcher, &expected[..]), (&mut resumed, &expected[1..])] {
        for expected in expected {
            let event = watcher.next().await.unwrap();
            let kind = event.kind();
            let detail = if kind == Kind::DeleteRange { event.end } else { event.value };
            assert!((event.sequence, kind, event.key, detail) == *expected, "{}", expected.0);
        }
        assert_eq!(watcher.sequence(), range);
    }

    assert_refused(
        client.watch_after(KeyRange::all(), range + 1).await,
        Code::InvalidArgument,
        "last",
    );
    client.drop_namespace("other").await.unwrap();
    assert_refused(doomed.next().await, Code::NotFound, "other");
    drop((watcher, resumed));
    wait_for_stat(&client, "/watchers", 0).await;
}

#[tokio::test]
async fn a_watcher_that_falls_behind_is_told_so_after_an_unbroken_prefix() {
    let server = small().flag("--watch-history", "1MiB").start();
    let client = server.client().await;
    let mut stalled = client.watch(KeyRange::all()).await.unwrap();
    load(&client, 8000, 1000).await;

    let mut seen = 0;
    let end = loop {
        match stalled.next().await {
            Ok(event) => assert_eq!(event.key, row(seen)),
            end => break end,
        }
        seen += 1;
    };
    assert_refused(end, Code::OutOfRange, "fell behind");
    let resumed = client.watch_after(KeyRange::all(), stalled.sequence()).await;
    assert_refused(resumed, Code::OutOfRange, "fell behind");
}
