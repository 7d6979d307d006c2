//! Tokens through a follower, and TLS between the nodes.

use std::net::TcpListener;

use tierkv_proto::{Client, Code};
use tierkv_tests::{command, eventually, run};

use crate::{
    rig::Settings,
    support::{Credentials, assert_refused, small},
};

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_forwards_a_call_with_no_more_than_its_callers_role() {
    let credentials = Credentials::new();
    let settings = Settings::new().flag("--tokens", credentials.path("tokens").display());
    let mut cluster = settings.access(|client| client.token("secret-admin")).start(2).await;
    // Its tokens are not the leader's, and that must not change what is applied.
    std::fs::write(credentials.path("own"), "admin secret-admin\nread-write own\nread-only look\n")
        .unwrap();
    let index = cluster.add();
    cluster[index].flag("--tokens", credentials.path("own").display());
    cluster[index].start();
    cluster.wait_until_joined(index).await;
    cluster[0].client().await.transfer_leader(cluster[0].id()).await.unwrap();
    let connect = async |token: &str| {
        Client::builder(cluster[index].endpoint()).token(token).connect().await.unwrap()
    };
    let (reader, writer) = (connect("look").await, connect("own").await);

    writer.put("key", "value").await.unwrap();
    assert_eq!(reader.get("key").await.unwrap().unwrap(), "value");
    assert_eq!(reader.cluster_status().await.unwrap().nodes.len(), 3);
    let unknown = connect("secret-writer").await.put("key", "other").await;
    assert_eq!(unknown.unwrap_err().code(), Code::Unauthenticated);
    assert_refused(reader.put("key", "other").await, Code::PermissionDenied, "read-write");
    let mut pipeline = reader.pipeline().await.unwrap();
    pipeline.sender.delete("key");
    let outcome = pipeline.round_trip().await.unwrap().remove(0);
    assert_refused(outcome.into_value(), Code::PermissionDenied, "read-write");
    assert_refused(writer.create_namespace("orders").await, Code::PermissionDenied, "admin");
    assert_refused(writer.remove_node(2).await, Code::PermissionDenied, "admin");
    assert_refused(writer.transfer_leader(2).await, Code::PermissionDenied, "admin");
    assert_refused(writer.verify_replicas().await, Code::PermissionDenied, "admin");
    assert_refused(writer.init_cluster().await, Code::PermissionDenied, "admin");
    connect("secret-admin").await.create_namespace("orders").await.unwrap();
    assert_eq!(cluster.assert_replicas_agree().await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn peers_use_mutual_tls_and_a_clients_certificate_makes_no_peer() {
    let (peers, clients) = (Credentials::new(), Credentials::new());
    let [ca, certificate, key] = ["ca.pem", "client.pem", "client.key"].map(|it| clients.read(it));
    let mut cluster = Settings::new()
        .flag("--peer-cert", peers.path("server.pem").display())
        .flag("--peer-key", peers.path("server.key").display())
        .flag("--peer-ca", peers.path("ca.pem").display())
        .flag("--tls-cert", clients.path("server.pem").display())
        .flag("--tls-key", clients.path("server.key").display())
        .flag("--tls-client-ca", clients.path("ca.pem").display())
        .access(move |client| client.tls_ca(&ca).tls_identity(&certificate, &key))
        .start(1)
        .await;
    cluster[0].client().await.put("key", "value").await.unwrap();

    let joiner = cluster.add();
    let member = cluster[0].proxy.address;
    cluster[joiner].flag("--join", member);
    let proper = cluster[joiner].settings.clone();
    cluster[joiner].flag("--peer-cert", clients.path("client.pem").display());
    cluster[joiner].flag("--peer-key", clients.path("client.key").display());
    match cluster[joiner].try_start(&[]) {
        Err(log) => assert!(log.contains("certificate"), "{log}"),
        Ok(()) => {
            let has_tried = async || (cluster[0].proxy.dials() >= 4).then_some(());
            eventually("it has tried several times", has_tried).await;
            assert_eq!(cluster[joiner].locate().await.unwrap().cluster_id, "");
            cluster[joiner].kill();
        }
    }
    assert_eq!(cluster[0].status().await.unwrap().nodes.len(), 1);

    // Only the certificate differs, so that was the reason.
    cluster[joiner].settings = proper;
    cluster[joiner].start();
    cluster.wait_until_joined(joiner).await;
    cluster[joiner].client().await.put("forwarded", "").await.unwrap();
    assert_eq!(cluster.assert_replicas_agree().await, 2);
}

#[test]
fn one_authority_for_both_peers_and_clients_is_refused() {
    let credentials = Credentials::new();
    let dir = tempfile::tempdir().unwrap();
    // The port is taken, so a server that missed the fault would end all the same.
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut serve = command("tierkv");
    serve.args(["serve", "--peer-listen", "127.0.0.1:0", "--dir"]).arg(dir.path());
    serve.args(["--listen", &taken.local_addr().unwrap().to_string()]);
    for (flags, file) in [
        (["--peer-cert", "--tls-cert"], "server.pem"),
        (["--peer-key", "--tls-key"], "server.key"),
        (["--peer-ca", "--tls-client-ca"], "ca.pem"),
    ] {
        flags.iter().for_each(|flag| _ = serve.arg(flag).arg(credentials.path(file)));
    }
    run(&mut serve).failure(2, "--peer-ca");
}

#[test]
fn a_peer_address_off_loopback_is_refused_without_tls() {
    // The port is taken on loopback, so even a server that missed the fault could not bind it.
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let server = small()
        .flag("--peer-listen", format!("0.0.0.0:{}", address.port()))
        .flag("--peer-advertise", address.to_string());
    let log = server.try_start().err().expect("it cannot have started");
    assert!(log.contains("--peer-cert") && log.contains("--insecure"), "{log}");
}
