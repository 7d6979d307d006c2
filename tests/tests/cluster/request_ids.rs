//! Attempts that share a request id take effect once, whichever member they reach.

use tierkv_proto::v1::{
    CompareAndSwapRequest, CreateNamespaceRequest, PutRequest, kv_client::KvClient,
};
use tonic::{Request, transport::Channel};

use crate::rig::{Cluster, Node, Settings};

pub async fn stub(node: &Node) -> KvClient<Channel> {
    KvClient::new(node.client().await.channel())
}

pub fn attempt<M>(id: u64, attempt: u32, message: M) -> Request<M> {
    let mut request = Request::new(message);
    let header = format!("0123456789abcdef{id:016x}.{attempt}").parse().unwrap();
    request.metadata_mut().insert("tierkv-request", header);
    request
}

fn put(value: &'static str) -> PutRequest {
    PutRequest { key: "key".into(), value: value.into(), ..Default::default() }
}

pub fn claim(key: &'static str) -> CompareAndSwapRequest {
    CompareAndSwapRequest { key: key.into(), value: Some("mine".into()), ..Default::default() }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repeat_gets_the_first_answer_and_a_late_attempt_changes_nothing() {
    let cluster = Cluster::start(3).await;
    let [leader, first, second] = cluster.roles().await;
    let client = cluster[leader].client().await;
    let (mut one, mut other) = (stub(&cluster[first]).await, stub(&cluster[second]).await);

    let answer = one.put(attempt(1, 0, put("first"))).await.unwrap().into_inner();
    client.put("key", "second").await.unwrap();
    assert_eq!(other.put(attempt(1, 1, put("first"))).await.unwrap().into_inner(), answer);
    assert_eq!(client.get("key").await.unwrap().unwrap(), "second");

    let won = one.compare_and_swap(attempt(2, 0, claim("lock"))).await.unwrap().into_inner();
    assert!(won.swapped);
    let again = other.compare_and_swap(attempt(2, 1, claim("lock"))).await.unwrap();
    assert_eq!(again.into_inner(), won);

    let create = || CreateNamespaceRequest { name: "orders".into(), ..Default::default() };
    one.create_namespace(attempt(3, 0, create())).await.unwrap();
    other.create_namespace(attempt(3, 1, create())).await.unwrap();

    // Nobody waits for the answer to an attempt that was overtaken, so only its effect matters.
    other.put(attempt(4, 1, put("third"))).await.unwrap();
    client.put("key", "fourth").await.unwrap();
    let _ = one.put(attempt(4, 0, put("third"))).await;
    assert_eq!(client.get("key").await.unwrap().unwrap(), "fourth");

    // The caller has been told that this swap failed, so it must not succeed afterwards.
    let lost = other.compare_and_swap(attempt(5, 1, claim("lock"))).await.unwrap().into_inner();
    assert!(!lost.swapped);
    client.delete("lock").await.unwrap();
    let _ = one.compare_and_swap(attempt(5, 0, claim("lock"))).await;
    assert_eq!(client.get("lock").await.unwrap(), None);

    let (early, late) =
        tokio::join!(one.put(attempt(6, 0, put("race"))), other.put(attempt(6, 1, put("race"))));
    let late = late.unwrap().into_inner();
    assert!(early.map_or(true, |early| early.into_inner() == late));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_leader_knows_the_ids_that_came_in_its_snapshot() {
    let mut cluster = Settings::new().short_log().start(3).await;
    let [leader, lagging, _] = cluster.roles().await;
    cluster[lagging].kill();
    let mut old = stub(&cluster[leader]).await;
    let won = old.compare_and_swap(attempt(1, 0, claim("lock"))).await.unwrap().into_inner();
    assert!(won.swapped);
    cluster.leave_behind(lagging).await;
    cluster[lagging].start();
    cluster.settle().await;
    cluster.assert_replicas_agree().await;
    assert!(cluster[lagging].figure("snapshots_installed").await > 0);

    cluster[leader].client().await.transfer_leader(cluster[lagging].id()).await.unwrap();
    let mut new = stub(&cluster[lagging]).await;
    assert_eq!(new.compare_and_swap(attempt(1, 1, claim("lock"))).await.unwrap().into_inner(), won);
}
