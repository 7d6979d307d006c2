//! Each limit, and what happens past it.

use std::time::Duration;

use tierkv_proto::{
    Client, Code, KeyRange,
    v1::{
        BatchRequest, ConfigureRequest, DeleteRangeRequest, GetRequest, MultiGetRequest,
        PutRequest, kv_client::KvClient,
    },
};
use tierkv_tests::{PATIENCE, Server, eventually, run};
use tokio::task::JoinSet;
use tonic::transport::Endpoint;

use crate::support::{HeldCall, MIB, assert_refused, noise, small, wait_for_stat};

#[tokio::test]
async fn sizes_are_accepted_up_to_the_default_limits_and_refused_past_them() {
    let server = Server::builder().flag("--memory", "1GiB").start();
    let client = server.client().await;
    let (key, value) = (vec![b'k'; 64 << 10], bytes::Bytes::from(vec![7; 64 * MIB]));
    client.put(&key, value.slice(..32 * MIB)).await.unwrap();
    assert!(client.get(&key).await.unwrap().unwrap() == value[..32 * MIB]);

    let longer = [&key[..], b"k"].concat();
    assert_refused(client.put(&longer, "").await, Code::InvalidArgument, "65536");
    assert_refused(client.get(&longer).await, Code::InvalidArgument, "65536");
    assert_refused(
        client.put("key", value.slice(..=32 * MIB)).await,
        Code::InvalidArgument,
        "33554432",
    );
    assert_refused(client.put("key", value).await, Code::ResourceExhausted, "67108864");
    assert_refused(client.multi_get([&key; 3]).await, Code::ResourceExhausted, "67108864");
    assert_eq!(client.multi_get(vec![""; 65_536]).await.unwrap().len(), 65_536);
    assert_refused(client.multi_get(vec![""; 70_000]).await, Code::InvalidArgument, "65536 items");
    let nameless = client.with_namespace("n".repeat(MIB));
    assert_refused(nameless.get("key").await, Code::InvalidArgument, "255");
    assert_eq!(client.get("key").await.unwrap(), None);
    wait_for_stat(&client, "/server/in_flight_bytes/used", 0).await;
}

#[tokio::test]
async fn the_largest_request_follows_the_memory_budget() {
    let server = small().start();
    let client = server.client().await;
    let mut pipeline = client.pipeline().await.unwrap();
    let value = bytes::Bytes::from(vec![7; 17 * MIB]);
    client.put(vec![b'k'; 64 << 10], value.slice(..16 * MIB)).await.unwrap();
    assert_refused(client.put("key", value.clone()).await, Code::ResourceExhausted, "an eighth");

    let larger = ConfigureRequest { memory: Some(256 << 20), bypass_cache: None };
    client.configure(larger).await.unwrap();
    client.put("key", value.clone()).await.unwrap();
    // The message that a pipeline was already waiting for has the old limit.
    pipeline.round_trip().await.unwrap();
    pipeline.sender.put("key", value);
    pipeline.round_trip().await.unwrap().remove(0).into_value().unwrap();
}

#[tokio::test]
async fn admission_follows_a_budget_whose_change_failed_half_way() {
    let server = small().start();
    let client = server.client().await;
    client.put("unflushed", noise(0, 9 * MIB)).await.unwrap();
    // No file can now be made, neither for the new options nor for the flush.
    std::fs::rename(server.dir(), server.scratch().join("moved")).unwrap();
    let least = ConfigureRequest { memory: Some(32 << 20), bypass_cache: None };
    client.configure(least).await.unwrap_err();

    assert_eq!(client.configure(ConfigureRequest::default()).await.unwrap().memory, 32 << 20);
    assert_eq!(server.stats().await["server"]["in_flight_bytes"]["limit"], 8 << 20);
}

#[tokio::test]
async fn a_multi_get_follows_the_memory_budget_but_any_stored_value_can_be_read() {
    let server = small().start();
    let client = server.client().await;
    client.put("key", vec![7; 12 * MIB]).await.unwrap();
    assert_eq!(client.multi_get(["key"; 2]).await.unwrap().len(), 2);
    assert_refused(client.multi_get(["key"; 3]).await, Code::ResourceExhausted, "a quarter");

    let least = ConfigureRequest { memory: Some(32 << 20), bypass_cache: None };
    client.configure(least).await.unwrap();
    assert_refused(client.multi_get(["key"]).await, Code::ResourceExhausted, "8388608");
    assert_eq!(client.get("key").await.unwrap().unwrap().len(), 12 * MIB);
    assert_eq!(run(&mut server.cli(["get", "key"])).success().len(), 12 * MIB);
}

#[tokio::test]
async fn requests_that_make_no_sense_change_nothing() {
    let server = small().start();
    let client = server.client().await;
    client.put("key", "value").await.unwrap();
    let mut stub = KvClient::new(client.channel());

    let unbounded = stub.delete_range(DeleteRangeRequest::default()).await;
    assert_refused(unbounded.map_err(Into::into), Code::InvalidArgument, "`all`");
    assert_refused(client.delete_range(KeyRange::prefix("")).await, Code::InvalidArgument, "`all`");
    assert_refused(
        client.delete_range(KeyRange::between("z", "a")).await,
        Code::InvalidArgument,
        "before",
    );
    let kindless = BatchRequest { mutations: vec![Default::default()], ..Default::default() };
    assert_refused(stub.batch(kindless).await.map_err(Into::into), Code::InvalidArgument, "kind");
    let half = client.batch().delete("key").namespace("missing").put("key", "value").commit().await;
    assert_refused(half, Code::NotFound, "missing");
    assert_refused(client.drop_namespace("default").await, Code::InvalidArgument, "default");
    assert_eq!(client.get("key").await.unwrap().unwrap(), "value");
}

#[tokio::test]
async fn counts_are_refused_at_their_limits_and_freed_by_cancelling() {
    let limits = ["--max-connections", "2", "--max-streams", "3", "--max-watchers", "2"];
    let server = small().args(limits).start();
    let (client, second) = (server.client().await, server.client().await);
    client.get("key").await.unwrap();
    second.get("key").await.unwrap();
    assert_refused(
        server.client().await.get("key").await,
        Code::ResourceExhausted,
        "max_connections",
    );

    let watchers = (
        second.watch(KeyRange::all()).await.unwrap(),
        second.watch(KeyRange::all()).await.unwrap(),
    );
    assert_refused(client.watch(KeyRange::all()).await, Code::ResourceExhausted, "max_watchers");
    let pipeline = eventually("the refused call ends", async || second.pipeline().await.ok()).await;
    assert_refused(client.get("key").await, Code::ResourceExhausted, "max_streams");
    let mut health = tonic_health::pb::health_client::HealthClient::new(client.channel());
    health.check(tonic_health::pb::HealthCheckRequest::default()).await.unwrap();

    drop((watchers, pipeline, second));
    wait_for_stat(&client, "/server/streams/used", 1).await;
    wait_for_stat(&client, "/server/connections/used", 1).await;
    server.client().await.watch(KeyRange::all()).await.unwrap();
}

#[tokio::test]
async fn a_deadline_ends_a_stream_and_frees_it() {
    let server = small().start();
    let client = server.client().await;
    let watch = async {
        client.with_timeout(Duration::from_millis(200)).watch(KeyRange::all()).await?.next().await
    };
    assert_refused(watch.await, Code::DeadlineExceeded, "deadline");
    wait_for_stat(&client, "/watchers", 0).await;
}

/// Far more large requests on one connection than may wait: none hangs, and none is half done.
#[tokio::test]
async fn overload_is_back_pressure_and_then_refusal() {
    let server = small().flag("--max-in-flight", "4MiB").start();
    let client = server.client().await;
    let mut puts = JoinSet::new();
    for index in 0..200 {
        let client = client.clone();
        puts.spawn(async move { (index, client.put([index], noise(0, MIB / 4)).await) });
    }
    let (mut stored, mut refused) = (0, 0);
    for (index, outcome) in puts.join_all().await {
        assert_eq!(client.get([index]).await.unwrap().is_some(), outcome.is_ok());
        if outcome.is_ok() {
            stored += 1;
        } else {
            assert_refused(outcome, Code::ResourceExhausted, "max_in_flight");
            refused += 1;
        }
    }
    assert!(stored >= 64 && refused > 0, "{stored} were stored and {refused} refused");
    wait_for_stat(&client, "/server/in_flight_bytes/used", 0).await;
}

#[tokio::test]
async fn a_client_that_stops_reading_gives_its_memory_up_to_one_that_waits() {
    let server = small().flag("--max-in-flight", "4MiB").start();
    let client: Client = server.client().await;
    client.put("large", noise(0, 3 * MIB)).await.unwrap();

    // A streaming call lets the reply be left unread, which a unary one does not.
    let address = Endpoint::from_shared(format!("http://{}", server.endpoint())).unwrap();
    let mut raw = tonic::client::Grpc::new(
        address.initial_stream_window_size(65_535).connect().await.unwrap(),
    );
    raw.ready().await.unwrap();
    let request = tonic::Request::new(GetRequest { key: "large".into(), ..Default::default() });
    let codec = tonic_prost::ProstCodec::<GetRequest, ()>::default();
    let stalled = raw.server_streaming(request, "/tierkv.v1.Kv/Get".parse().unwrap(), codec).await;

    client.put("small", "served meanwhile").await.unwrap();
    assert!(
        client.with_timeout(PATIENCE).get("large").await.unwrap().unwrap() == noise(0, 3 * MIB)
    );
    assert_eq!(
        stalled.unwrap().into_inner().message().await.unwrap_err().code(),
        Code::ResourceExhausted
    );
}

#[tokio::test]
async fn a_write_whose_reply_stalls_is_not_called_refused() {
    let server = small().flag("--max-in-flight", "4MiB").start();
    let client = server.client().await;
    client.put("filler", noise(0, 200 << 10)).await.unwrap();

    let address = Endpoint::from_shared(format!("http://{}", server.endpoint())).unwrap();
    let deaf = address.initial_stream_window_size(0).connect().await.unwrap();
    let put = HeldCall::start(deaf.clone(), "Put", None);
    put.send(PutRequest { key: "key".into(), value: "value".into(), ..Default::default() }).await;
    let put = tokio::spawn(put.finish());
    eventually("the put commits", async || client.get("key").await.unwrap()).await;

    let mut waiting_for_memory = JoinSet::new();
    for _ in 0..30 {
        let get = HeldCall::start(deaf.clone(), "Get", None);
        get.send(GetRequest { key: "filler".into(), ..Default::default() }).await;
        waiting_for_memory.spawn(get.finish());
    }
    assert_eq!(tokio::time::timeout(PATIENCE, put).await.unwrap().unwrap(), Code::Unavailable);
}

#[tokio::test]
async fn a_client_that_never_ends_a_request_of_many_keys_gives_its_memory_up() {
    let server = small().start();
    let client = server.client().await;
    let held = HeldCall::start(server.client().await.channel(), "MultiGet", None);
    held.send(MultiGetRequest { keys: vec!["key".into(); 16_384], ..Default::default() }).await;
    eventually("it is admitted", async || {
        let used = server.stats().await["server"]["in_flight_bytes"]["used"].as_u64()?;
        (used > MIB as u64).then_some(())
    })
    .await;
    assert_eq!(client.with_timeout(PATIENCE).multi_get(["key"; 1000]).await.unwrap().len(), 1000);
    assert_eq!(held.finish().await, Code::ResourceExhausted);
}
