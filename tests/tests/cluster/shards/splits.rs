//! Splits by size, and what a split or a move must carry along.

use tierkv_proto::v1::{CompareAndSwapRequest, PutRequest, Shard, Sharding};
use tierkv_tests::eventually;

use super::{NAME, QUIET, ROW_BYTES, ROWS_PER_SHARD, assert_rows, rows_in_shards};
use crate::{
    request_ids::{attempt, claim, stub},
    rig::{Cluster, Settings, by_slash, create_sharded},
    support::{MIB, load, noise, row},
};

#[tokio::test(flavor = "multi_thread")]
async fn a_shard_splits_at_its_size_but_never_inside_a_prefix() {
    const SIZE: u64 = 16 << 10;
    const ROWS: usize = 500;
    let cluster = Settings::new().flag("--shard-size", SIZE).start(3).await;
    let client = cluster.client().await;
    // All rows have the prefix "row/".
    let parted = create_sharded(&client, "by-slash", by_slash()).await;
    load(&parted, ROWS, ROW_BYTES).await;
    for key in ["a/1", "z/1"] {
        parted.put(key, noise(0, 8 << 10)).await.unwrap();
    }
    load(&create_sharded(&client, NAME, Sharding::default()).await, ROWS, ROW_BYTES).await;

    let total = (ROWS * (row(0).len() + ROW_BYTES)) as u64;
    let have_split = |all: &[Shard]| {
        let sizes = Vec::from_iter(all.iter().filter(|it| it.namespace == NAME).map(|it| it.bytes));
        sizes.iter().all(|&bytes| bytes <= SIZE + SIZE / 10)
            && sizes.iter().sum::<u64>().abs_diff(total) < total / 5
            && all.len() > sizes.len() + 1
    };
    let what = format!("the shards are small, and add up to {total} bytes");
    let shards = cluster.wait_for_shards(&what, have_split).await;
    let (by_row, by_prefix): (Vec<_>, Vec<_>) = shards.iter().partition(|it| it.namespace == NAME);
    assert!(by_row.len() as u64 <= 4 * total / SIZE, "it split too often: {by_row:?}");
    let is_inside = |it: &&Shard| it.start.starts_with(b"row/") && it.start != "row/";
    assert!(!by_prefix.iter().any(is_inside), "a split fell inside a prefix: {by_prefix:?}");
    assert_rows(&client, ROWS, "after the splits").await;
    assert_eq!(cluster.assert_shards_agree().await.1, 2 * ROWS as u64 + 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_is_repeated_after_a_split_and_after_a_move_has_one_effect() {
    let mut cluster = Cluster::start(4).await;
    let client = create_sharded(&cluster.client().await, NAME, Sharding::default()).await;
    // One key stays with the parent, and one goes to the child.
    let put = |key: &'static str| PutRequest {
        key: key.into(),
        value: "first".into(),
        namespace: NAME.into(),
        ..Default::default()
    };
    let swap = || CompareAndSwapRequest { namespace: NAME.into(), ..claim("z-lock") };
    let send_all = async |cluster: &Cluster, index: usize, number: u32| {
        let mut stub = stub(&cluster[index]).await;
        let low = stub.put(attempt(1, number, put("a"))).await.unwrap().into_inner();
        let high = stub.put(attempt(2, number, put("z"))).await.unwrap().into_inner();
        (low, high, stub.compare_and_swap(attempt(3, number, swap())).await.unwrap().into_inner())
    };
    let first = send_all(&cluster, 0, 0).await;
    assert!(first.2.swapped);
    for key in ["a", "z"] {
        client.put(key, "second").await.unwrap();
    }

    client.split_shard("m").await.unwrap();
    assert_eq!(send_all(&cluster, 1, 1).await, first, "after the split");

    let are_led = |all: &[Shard]| all.len() == 2 && all[1].leader != 0;
    let leader = cluster.wait_for_shards("the child has a leader", are_led).await[1].leader;
    let removed = cluster.index_of(leader);
    cluster[cluster.others(removed)[0]].client().await.remove_node(leader).await.unwrap();
    // Kept, so that its ports stay ours.
    let _removed = cluster.nodes.remove(removed);
    cluster.settle().await;
    let have_moved = |all: &[Shard]| all.iter().all(|it| !it.voters.contains(&leader));
    cluster.wait_for_shards("the removed node holds nothing", have_moved).await;
    for index in 0..3 {
        assert_eq!(send_all(&cluster, index, 2 + index as u32).await, first, "after the move");
    }
    let values = cluster.client().await.with_namespace(NAME).multi_get(["a", "z"]).await.unwrap();
    assert_eq!(values, [Some("second".into()), Some("second".into())]);
    assert_eq!(cluster.assert_shards_agree().await, (2, 3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_missed_splits_gets_the_shards_as_snapshots() {
    let mut cluster = Settings::new().short_log().start(3).await;
    let [leader, lagging, other] = cluster.roles().await;
    let client = rows_in_shards(&cluster[leader].client().await, 2).await;
    client.put("deleted", "").await.unwrap();
    cluster.assert_shards_agree().await;
    cluster[lagging].kill();
    cluster[leader].wait_until_missed(cluster[lagging].id()).await;

    // A child, and a child of that, neither of which the replica has heard of.
    for index in [3, 6] {
        let split = async || client.split_shard(row(index)).await.ok();
        eventually("the shard splits with a replica down", split).await;
    }
    client.delete("deleted").await.unwrap();
    // The parent and the grandchild go past their logs, and the child between them does not.
    for key in [row(0) + "-filler", row(7) + "-filler"] {
        for seed in 0..16 {
            client.put(&key, noise(seed, MIB / 8)).await.unwrap();
        }
        client.delete(&key).await.unwrap();
    }
    for index in [leader, other] {
        let node = &cluster[index];
        let is_trimmed = async || (node.figure("log_bytes").await < 2 * MIB as u64).then_some(());
        eventually("the logs are trimmed", is_trimmed).await;
    }

    cluster[lagging].start();
    cluster.settle().await;
    let rows = 2 * ROWS_PER_SHARD;
    assert_eq!(cluster.assert_shards_agree().await, (4, rows as u64));
    assert!(cluster[lagging].figure("snapshots_installed").await > 0);
    cluster[lagging].kill();
    cluster[lagging].start();
    cluster.settle().await;
    cluster.wait_for_rest(QUIET).await;
    let own = cluster[lagging].client().await.with_stale_reads(true);
    assert_rows(&own, rows, "on the replica that lagged").await;
    assert_eq!(own.with_namespace(NAME).get("deleted").await.unwrap(), None);
}
