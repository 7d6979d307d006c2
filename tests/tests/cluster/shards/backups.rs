//! Backups that are taken during splits, and restored to one server and to a smaller cluster.

use std::{path::Path, time::Duration};

use tierkv_proto::{Client, v1::Shard};
use tierkv_tests::{command, run};

use super::{NAME, ROW_BYTES, assert_rows, rows_in_shards};
use crate::{
    backups::everything,
    rig::{Cluster, Settings},
    support::{load, row, small},
};

/// Takes a backup while shards split at `rows`, and returns its path.
async fn back_up_during_splits(
    member: &Client,
    splitter: &Client,
    is_incremental: bool,
    rows: impl Iterator<Item = usize>,
) -> String {
    let (has_split, first_split) = tokio::sync::oneshot::channel();
    let split = async {
        let mut has_split = Some(has_split);
        for index in rows {
            splitter.split_shard(row(index)).await.unwrap();
            if let Some(has_split) = has_split.take() {
                has_split.send(()).unwrap();
            }
        }
    };
    let back_up = async {
        first_split.await.unwrap();
        let backup = match is_incremental {
            true => member.backup_incremental("incremental").await,
            false => member.backup("full").await,
        };
        backup.unwrap().finish().await.unwrap().path
    };
    tokio::join!(split, back_up).1
}

#[tokio::test(flavor = "multi_thread")]
async fn one_taken_during_splits_restores_whole_to_a_server_and_to_a_smaller_cluster() {
    let cluster = Cluster::start(4).await;
    let client = rows_in_shards(&cluster.client().await, 4).await;
    client.with_ttl(Duration::from_secs(3600)).put("mortal", "").await.unwrap();
    client.with_namespace("default").put("unsharded", "").await.unwrap();
    let member = cluster[3].client().await;
    let mut backups = Vec::new();
    for (is_incremental, rows) in [(false, 300), (true, 400)] {
        load(&client, rows, ROW_BYTES).await;
        // The second backup must lack a key that the first one has.
        let last = match is_incremental {
            true => client.delete("z").await.unwrap(),
            false => client.put("z", "").await.unwrap(),
        };
        // From the top, so that each split takes keys from a shard that the backup has yet to copy.
        let splits = (45 + usize::from(is_incremental) * 10..rows).step_by(25).rev();
        let path = back_up_during_splits(&member, &client, is_incremental, splits).await;
        backups.push((path, rows, last, everything(&client).await));
    }
    let namespaces = client.namespaces().await.unwrap();
    cluster.assert_shards_agree().await;

    for (path, rows, last, expected) in backups {
        let restore = |dir: &Path| {
            run(command("tierkv").args(["restore", &path, "--dir"]).arg(dir)).success();
        };
        let assert_whole = async |client: Client, place: &str| {
            let place = format!("in {path}, restored to {place}");
            assert_rows(&client, rows, &place).await;
            assert_eq!(client.namespaces().await.unwrap(), namespaces, "{place}");
            assert!(everything(&client).await == expected, "the other keys differ {place}");
            let next = client.with_namespace(NAME).put("z", "").await.unwrap();
            assert!(next > last, "sequence number {next} came after {last} {place}");
        };
        let dir = tempfile::tempdir().unwrap();
        restore(&dir.path().join("db"));
        let single = small().dir(dir.path().join("db")).start();
        assert_whole(single.client().await, "a server").await;

        let mut new = Cluster::prepare(Settings::new().flag("--shard-size", "32KiB"), 1);
        restore(&new[0].dir());
        new[0].start();
        new[0].cli(&["cluster", "init"]).success();
        new.wait_until_joined(0).await;
        new.grow_to(2).await;
        let have_spread =
            |all: &[Shard]| all.len() > 1 && all.iter().all(|it| it.voters.len() == 2);
        new.wait_for_shards("the restored namespace has split and spread", have_spread).await;
        assert_whole(new[1].client().await, "a cluster").await;
        assert_eq!(new.assert_shards_agree().await.1, rows as u64 + 2);
    }
}
