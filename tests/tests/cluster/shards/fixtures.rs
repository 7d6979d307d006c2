//! Version 1 of a sharded member's directory, its backup and a cursor, as they were first written.

use std::{fs, path::PathBuf};

use tierkv_proto::{Client, KeyRange, Scan};
use tierkv_tests::{PATIENCE, repository};

use crate::{
    rig::{Cluster, Settings, within},
    support::contents,
};

fn fixture(name: &str) -> PathBuf {
    repository().join("cluster/fixtures/shards-1").join(name)
}

fn node_from(name: &str) -> Cluster {
    let mut cluster = Cluster::prepare(Settings::new(), 1);
    fs::create_dir(cluster[0].dir()).unwrap();
    for file in fs::read_dir(fixture(name)).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), cluster[0].dir().join(file.file_name())).unwrap();
    }
    cluster[0].start();
    cluster
}

async fn assert_whole(client: &Client) {
    let found = contents(client, Scan::all()).await;
    assert_eq!(
        found,
        [("ann/1", "paid"), ("bob/1", "due"), ("zoe/1", "late")]
            .map(|it| (it.0.into(), it.1.into()))
    );
    let expiring = client.scan(Scan::prefix("bob/")).await.unwrap().collect().await.unwrap();
    assert!(expiring[0].expires_at_ms > 0);
    client.put("zoe/2", "new").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_opens_with_its_shards_and_resumes_a_cursor_from_before_its_split() {
    let cluster = node_from("member");
    cluster[0].wait_until_ready().await;
    let client = cluster[0].client().await.with_namespace("orders");
    assert_whole(&client).await;
    assert!(client.list_shards().await.unwrap().iter().map(|it| &it.start).eq(["", "m/"]));
    let mut watcher = client
        .watch_from(KeyRange::prefix("zoe/"), fs::read(fixture("cursor")).unwrap())
        .await
        .unwrap();
    for key in ["zoe/1", "zoe/2"] {
        assert_eq!(within(PATIENCE, watcher.next()).await.unwrap().key, key);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn its_backup_becomes_a_cluster() {
    let cluster = node_from("backup");
    cluster[0].cli(&["cluster", "init"]).success();
    assert_whole(&cluster[0].client().await.with_namespace("orders")).await;
}
