//! TLS, mutual TLS, tokens and roles.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use prost::Message;
use rustix::process::Signal;
use tierkv_proto::{
    Client, Code, KeyRange,
    v1::{FILE_DESCRIPTOR_SET, PutRequest},
};
use tierkv_tests::{PATIENCE, eventually, run};

use crate::support::{Credentials, HeldCall, assert_refused, small, wait_for_stat};

const WRITES: [&str; 5] = ["Put", "Delete", "DeleteRange", "Batch", "CompareAndSwap"];
const READS: [&str; 11] = [
    "Get",
    "MultiGet",
    "Scan",
    "Watch",
    "Pipeline",
    "CreateSnapshot",
    "RenewSnapshot",
    "ReleaseSnapshot",
    "ListNamespaces",
    "ListShards",
    "Stats",
];

/// Sends an empty message, which is valid for every method, and returns how the call began.
async fn call(client: &Client, method: &str, token: Option<&str>) -> Code {
    let mut request = tonic::Request::new(());
    if let Some(token) = token {
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    }
    let mut raw = tonic::client::Grpc::new(client.channel());
    raw.ready().await.unwrap();
    let path = format!("/tierkv.v1.Kv/{method}").parse().unwrap();
    let reply =
        raw.server_streaming(request, path, tonic_prost::ProstCodec::<(), ()>::default()).await;
    reply.map_or_else(|status| status.code(), |_| Code::Ok)
}

#[tokio::test]
async fn every_method_of_the_proto_file_needs_a_token_of_its_role() {
    let credentials = Credentials::new();
    let server = credentials.tls_server().flag("--tokens", credentials.path("tokens")).start();
    let client = credentials.tls_client(&server).connect().await.unwrap();
    let descriptors = prost_types::FileDescriptorSet::decode(FILE_DESCRIPTOR_SET).unwrap();
    let mut services = descriptors.file.iter().flat_map(|file| &file.service);
    let methods = &services.find(|service| service.name() == "Kv").unwrap().method;
    assert!(methods.len() > READS.len() + WRITES.len());

    // A node that joins has no token.
    assert_eq!(call(&client, "Locate", None).await, Code::Ok);
    for method in methods.iter().map(|method| method.name()).filter(|&name| name != "Locate") {
        for token in [None, Some("wrong"), Some("secret-admi"), Some("secret-admin2")] {
            assert_eq!(call(&client, method, token).await, Code::Unauthenticated, "{method}");
        }
        let needed = if READS.contains(&method) {
            0
        } else if WRITES.contains(&method) {
            1
        } else {
            2
        };
        for (strength, (role, token)) in Credentials::TOKENS.into_iter().enumerate() {
            let code = call(&client, method, Some(token)).await;
            assert_eq!(code == Code::PermissionDenied, strength < needed, "{method} as {role}");
            assert!(![Code::Unauthenticated, Code::Unimplemented].contains(&code), "{method}");
        }
    }
    assert_eq!(call(&client, "Unheard", Some("secret-admin")).await, Code::Unimplemented);

    let reader = credentials.tls_client(&server).token("secret-reader").connect().await.unwrap();
    let mut pipeline = reader.pipeline().await.unwrap();
    pipeline.sender.put("key", "value").delete("key").compare_and_swap(
        "key",
        None,
        Some("value".into()),
    );
    for outcome in pipeline.round_trip().await.unwrap() {
        assert_refused(outcome.into_value(), Code::PermissionDenied, "read-write");
    }
    assert_eq!(reader.get("key").await.unwrap(), None);
}

#[tokio::test]
async fn mutual_tls_admits_only_certificates_of_its_authority() {
    let (ours, theirs) = (Credentials::new(), Credentials::new());
    let server = ours.tls_server().flag("--tls-client-ca", ours.path("ca.pem")).start();
    let attempt = async |builder: tierkv_proto::ClientBuilder| {
        builder.connect().await?.put("key", "value").await
    };
    let identified = |builder: tierkv_proto::ClientBuilder, by: &Credentials| {
        builder.tls_identity(by.read("client.pem"), by.read("client.key"))
    };

    attempt(Client::builder(server.endpoint())).await.unwrap_err();
    attempt(ours.tls_client(&server)).await.unwrap_err();
    attempt(identified(ours.tls_client(&server), &theirs)).await.unwrap_err();
    attempt(identified(theirs.tls_client(&server), &ours)).await.unwrap_err();
    assert_eq!(attempt(identified(ours.tls_client(&server), &ours)).await.unwrap(), 1);

    run(&mut server.cli(["get", "key"])).failure(4, "--tls-ca");
    let mut get = server.cli(["get", "key"]);
    for (flag, file) in
        [("--tls-ca", "ca.pem"), ("--tls-cert", "client.pem"), ("--tls-key", "client.key")]
    {
        get.arg(flag).arg(ours.path(file));
    }
    assert_eq!(run(&mut get).success(), "value");
}

#[tokio::test]
async fn sighup_replaces_tokens_and_certificates_and_ends_revoked_streams() {
    let (old, new) = (Credentials::new(), Credentials::new());
    let server = old.tls_server().flag("--tokens", old.path("tokens")).start();
    let revoked = old.tls_client(&server).token("secret-reader").connect().await.unwrap();
    let kept = old.tls_client(&server).token("secret-admin").connect().await.unwrap();
    let (mut ended, mut going) =
        (revoked.watch(KeyRange::all()).await.unwrap(), kept.watch(KeyRange::all()).await.unwrap());

    fs::write(old.path("tokens"), "nonsense\n").unwrap();
    server.signal(Signal::HUP);
    eventually("the bad file is logged", async || server.log().contains("line 1").then_some(()))
        .await;
    revoked.get("key").await.unwrap();

    fs::write(old.path("tokens"), "admin secret-admin\n").unwrap();
    for file in ["server.pem", "server.key"] {
        fs::copy(new.path(file), old.path(file)).unwrap();
    }
    server.signal(Signal::HUP);
    assert_refused(ended.next().await, Code::Unauthenticated, "revoked");
    assert_refused(revoked.get("key").await, Code::Unauthenticated, "not valid");
    let renewed = new.tls_client(&server).token("secret-admin").connect().await.unwrap();
    renewed.put("key", "value").await.unwrap();
    assert_eq!(going.next().await.unwrap().key, "key");
}

#[tokio::test]
async fn a_request_that_follows_its_headers_after_a_revocation_is_refused() {
    let credentials = Credentials::new();
    let server = small().flag("--tokens", credentials.path("tokens")).start();
    let admin = Client::builder(server.endpoint()).token("secret-admin").connect().await.unwrap();
    let writer = Client::builder(server.endpoint()).token("secret-writer").connect().await.unwrap();
    let held = HeldCall::<PutRequest>::start(writer.channel(), "Put", Some("secret-writer"));
    // That call, and the one that asks.
    wait_for_stat(&admin, "/server/streams/used", 2).await;

    fs::write(credentials.path("tokens"), "admin secret-admin\n").unwrap();
    server.signal(Signal::HUP);
    eventually("the token is revoked", async || writer.get("key").await.err()).await;
    held.send(PutRequest { key: "key".into(), ..Default::default() }).await;
    assert_eq!(held.finish().await, Code::Unauthenticated);
    assert_eq!(admin.get("key").await.unwrap(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_pipeline_is_ended_by_a_revocation() {
    // In about half of the rounds the stream pauses by chance, which would end it in any case.
    for _ in 0..12 {
        revoke_a_busy_pipeline().await;
    }
}

/// Keeps requests waiting at the server, so that the stream has no reason to pause.
async fn revoke_a_busy_pipeline() {
    /// Many times what a stream answers before it lets other calls run.
    const GRACE: usize = 2000;
    let credentials = Credentials::new();
    // This gives streams their largest window, and so a long backlog.
    let server = small()
        .flag("--tokens", credentials.path("tokens"))
        .flag("--max-in-flight", "4GiB")
        .start();
    let writer = || Client::builder(server.endpoint()).token("secret-writer").connect();
    let other_connection = writer().await.unwrap();
    let pipeline = writer().await.unwrap().pipeline().await.unwrap();
    let (mut sender, mut receiver) = (pipeline.sender, pipeline.receiver);
    let (sent, answered) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let last_to_send = Arc::new(AtomicUsize::new(usize::MAX));
    tokio::spawn({
        let (sent, last_to_send) = (sent.clone(), last_to_send.clone());
        async move {
            while sent.fetch_add(1, SeqCst) < last_to_send.load(SeqCst) {
                (0..100).for_each(|_| _ = sender.get("k"));
                let Ok(()) = sender.send().await else { break };
            }
            std::future::pending::<()>().await;
        }
    });
    let end = tokio::spawn({
        let answered = answered.clone();
        async move {
            while receiver.next().await?.is_some() {
                answered.fetch_add(1, SeqCst);
            }
            Ok(())
        }
    });
    eventually("it is busy", async || (answered.load(SeqCst) > GRACE).then_some(())).await;

    fs::write(credentials.path("tokens"), "admin secret-admin\n").unwrap();
    server.signal(Signal::HUP);
    eventually("the token is revoked", async || other_connection.get("k").await.err()).await;
    let sent_before = sent.load(SeqCst);
    last_to_send.store(sent_before + 2 * GRACE, SeqCst);
    let end = tokio::time::timeout(PATIENCE, end).await.unwrap().unwrap();
    assert_refused(end, Code::Unauthenticated, "revoked");
    let late = answered.load(SeqCst).saturating_sub(sent_before);
    assert!(late < GRACE, "{late} requests that were sent after the revocation were answered");
}

#[tokio::test]
async fn the_most_detailed_log_has_no_key_value_or_token() {
    let credentials = Credentials::new();
    let mut server =
        small().flag("--tokens", credentials.path("tokens")).flag("--log-level", "trace").start();
    for token in ["secret-admin", "secret-reader", "secret-wrong"] {
        let client = Client::builder(server.endpoint()).token(token).connect().await.unwrap();
        let _ = client.put("secret-key", "secret-value").await;
        let _ = client.with_namespace("missing").get("secret-key").await;
        let _ = client.compact(KeyRange::prefix("secret-key")).await;
    }
    server.stop();
    let log = server.log();
    assert!(log.contains("PermissionDenied") && !log.contains("secret-"), "{log}");
    assert!(
        log.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()),
        "{log}"
    );
}

#[test]
fn unsafe_or_unusable_settings_are_refused_before_anything_is_opened() {
    let (ours, theirs) = (Credentials::new(), Credentials::new());
    let dir = ours.path("db");
    let refusals = [
        (small().flag("--listen", "0.0.0.0:0"), "--insecure"),
        (ours.tls_server().flag("--listen", "0.0.0.0:0"), "--insecure"),
        (small().flag("--tls-cert", ours.path("server.pem")), "--tls-key"),
        (ours.tls_server().flag("--tls-key", theirs.path("server.key")), "not a usable key"),
        (ours.tls_server().flag("--tls-cert", ours.path("tokens")), "no PEM certificate"),
        (small().flag("--tokens", ours.path("missing")), "missing"),
    ];
    for (server, expected) in refusals {
        let refusal = server.dir(&dir).try_start().err().unwrap();
        assert!(refusal.contains(expected) && !dir.exists(), "{refusal}");
    }
}
