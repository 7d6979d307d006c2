//! The rules of a sharded namespace, checked by the same code on a single server and on a cluster.

mod atomicity;
mod calls;
mod copies;
mod watches;

use bytes::Bytes;
use tierkv_proto::{Client, Scan, v1::Shard};

use super::{NAME, QUIET};
use crate::{
    backups::everything,
    rig::{Cluster, by_slash, create_sharded},
    support::{contents, small},
};

const PREFIXES: usize = 40;
const SPLITS: [usize; 3] = [10, 20, 30];

fn key(prefix: usize, rest: usize) -> String {
    format!("p{prefix:02}/{rest}")
}

/// The keys that stay as they are, in order. Each is its own value.
fn fixed_keys() -> Vec<Bytes> {
    (0..PREFIXES)
        .flat_map(|prefix| (0..3).map(move |rest| Bytes::from(key(prefix, rest))))
        .collect()
}

/// Creates a namespace with the fixed keys, and with shards that begin at `SPLITS`.
async fn prepare(client: &Client, name: &str) -> Client {
    let client = create_sharded(client, name, by_slash()).await;
    for prefix in SPLITS {
        // Both name the same place, since no split falls inside a prefix.
        client.split_shard(key(prefix, 1)).await.unwrap();
        client.split_shard(key(prefix, 2)).await.unwrap();
    }
    let mut pipeline = client.pipeline().await.unwrap();
    for key in fixed_keys() {
        pipeline.sender.put(&key, key.clone());
    }
    for outcome in pipeline.round_trip().await.unwrap() {
        outcome.into_value().unwrap();
    }
    client
}

/// `members` are clients of one node each. Returns a cursor of `watches::NAME`, for a restart.
async fn check_all(members: &[Client], endpoints: &[String]) -> Bytes {
    for (member, endpoint) in members.iter().zip(endpoints) {
        println!("Through {endpoint}");
        let member = member.with_namespace(NAME);
        calls::single_keys(&member).await;
        calls::pipelines(&member).await;
        calls::scans(&member).await;
        atomicity::batches(&member).await;
        atomicity::transactions(&member).await;
        atomicity::snapshots(&member).await;
        watches::refusals(&member).await;
    }
    let (first, last) = (&members[0], &members[members.len() - 1]);
    atomicity::other_prefixes(last).await;
    calls::expiry(members).await;
    calls::range_deletions(first, last).await;
    copies::export_and_import(first, &endpoints[0], &endpoints[endpoints.len() - 1]).await;
    watches::namesakes(members).await;
    watches::resuming(members).await
}

#[tokio::test(flavor = "multi_thread")]
async fn hold_on_a_single_server() {
    let flags = ["--shard-size", "4KiB", "--zone", "a", "--dead-after", "1"];
    let mut server = small().args(flags).start();
    let client = server.client().await;
    let shards = prepare(&client, NAME).await.list_shards().await.unwrap();
    let is_one = |it: &Shard| it.start.is_empty() && it.end.is_empty();
    assert!(shards.len() == 1 && is_one(&shards[0]) && shards[0].voters.is_empty(), "{shards:?}");
    check_all(std::slice::from_ref(&client), &[server.endpoint().to_owned()]).await;

    let before = (client.namespaces().await.unwrap(), everything(&client).await);
    server.restart();
    let client = server.client().await;
    assert_eq!((client.namespaces().await.unwrap(), everything(&client).await), before);
    atomicity::batches(&client.with_namespace(NAME)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn hold_through_every_node_of_a_cluster_with_more_nodes_than_replicas() {
    let mut cluster = Cluster::start(4).await;
    let client = prepare(&cluster.client().await, NAME).await;
    // Each has three replicas then, so one node answers for it without holding it.
    let shards = cluster.wait_for_rest(QUIET).await;
    let starts = Vec::from_iter(shards.iter().map(|it| it.start.clone()));
    assert_eq!(starts, ["", "p10/", "p20/", "p30/"]);
    let cursor = check_all(&cluster.pinned_clients().await, &cluster.endpoints()).await;

    println!("Through a client that routes");
    calls::single_keys(&client).await;
    calls::pipelines(&client).await;
    calls::scans(&client).await;
    atomicity::batches(&client).await;
    atomicity::transactions(&client).await;
    watches::by_the_client(&client).await;

    let watched = client.with_namespace(watches::NAME);
    watched.put(key(39, 9), "before the restart").await.unwrap();
    let before = (client.namespaces().await.unwrap(), everything(&client).await);
    let counts = cluster.assert_shards_agree().await;
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.nodes.iter_mut().for_each(|node| node.start());
    cluster.settle().await;
    assert_eq!(cluster.assert_shards_agree().await, counts);
    for member in cluster.pinned_clients().await {
        assert_eq!((member.namespaces().await.unwrap(), everything(&member).await), before);
        let (events, _) = watches::events_after(&member, &cursor, 1).await;
        assert_eq!(events[0].value, "before the restart");
    }
    atomicity::batches(&cluster[3].client().await.with_namespace(NAME)).await;
}

async fn keys_of(client: &Client, scan: Scan) -> Vec<Bytes> {
    contents(client, scan).await.into_iter().map(|(key, _)| key).collect()
}
