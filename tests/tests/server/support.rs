//! What several scenarios share.

use std::{
    fmt::Debug,
    fs,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tierkv_proto::{Client, ClientBuilder, Code, Scan};
use tierkv_tests::{Server, ServerBuilder, eventually};
use tokio::{sync::mpsc, task::JoinHandle};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use tonic_prost::ProstCodec;

pub const MIB: usize = 1 << 20;

/// A server with a small log ring, which makes it quick to start.
pub fn small() -> ServerBuilder {
    Server::builder().flag("--memory", "128MiB")
}

/// A server whose limits are those that the manual gives as examples.
pub fn standard() -> ServerBuilder {
    Server::builder().flag("--memory", "256MiB")
}

/// Bytes that do not compress.
pub fn noise(seed: u64, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

pub fn number(value: &[u8]) -> i64 {
    std::str::from_utf8(value).unwrap().parse().unwrap()
}

pub fn row(index: usize) -> String {
    format!("row/{index:09}")
}

/// Stores `noise(index, size)` under `row(index)`, for `count` rows.
pub async fn load(client: &Client, count: usize, size: usize) {
    let mut pipeline = client.pipeline().await.unwrap();
    let per_message = (256 << 10) / size + 1;
    for first in (0..count).step_by(per_message) {
        for index in first..count.min(first + per_message) {
            pipeline.sender.put(row(index), noise(index as u64, size));
        }
        for outcome in pipeline.round_trip().await.unwrap() {
            outcome.into_value().unwrap();
        }
    }
}

pub async fn contents(client: &Client, scan: Scan) -> Vec<(Bytes, Bytes)> {
    let entries = client.scan(scan).await.unwrap().collect().await.unwrap();
    entries.into_iter().map(|entry| (entry.key, entry.value)).collect()
}

#[track_caller]
pub fn assert_refused<T: Debug>(outcome: tierkv_proto::Result<T>, code: Code, text: &str) {
    let error = outcome.expect_err("the call should have been refused");
    assert!(error.code() == code && error.message().contains(text), "{error}");
}

/// Waits until the figure at the JSON pointer `path` in the stats is `expected`.
pub async fn wait_for_stat(client: &Client, path: &str, expected: u64) {
    eventually(&format!("{path} is {expected}"), async || {
        let stats: serde_json::Value = serde_json::from_str(&client.stats().await.ok()?).unwrap();
        (stats.pointer(path).unwrap() == expected).then_some(())
    })
    .await;
}

/// A unary call whose request, and the end of it, go out only when the test says so.
pub struct HeldCall<M> {
    requests: mpsc::Sender<M>,
    outcome: JoinHandle<Code>,
}

impl<M: prost::Message + 'static> HeldCall<M> {
    pub fn start(channel: Channel, method: &str, token: Option<&str>) -> Self {
        let (requests, receiver) = mpsc::channel(1);
        let mut request = tonic::Request::new(ReceiverStream::new(receiver));
        if let Some(token) = token {
            let header = format!("Bearer {token}").parse().unwrap();
            request.metadata_mut().insert("authorization", header);
        }
        let path = format!("/tierkv.v1.Kv/{method}").parse().unwrap();
        let outcome = tokio::spawn(async move {
            let mut raw = tonic::client::Grpc::new(channel);
            raw.ready().await.unwrap();
            let reply = raw.client_streaming(request, path, ProstCodec::<M, ()>::default()).await;
            reply.map_or_else(|status| status.code(), |_| Code::Ok)
        });
        Self { requests, outcome }
    }

    pub async fn send(&self, request: M) {
        assert!(self.requests.send(request).await.is_ok());
    }

    pub async fn finish(self) -> Code {
        drop(self.requests);
        self.outcome.await.unwrap()
    }
}

pub fn folders(root: &Path, prefix: &str, count: usize) -> Vec<PathBuf> {
    let folders: Vec<_> = (0..count).map(|index| root.join(format!("{prefix}{index}"))).collect();
    folders.iter().for_each(|folder| fs::create_dir(folder).unwrap());
    folders
}

pub fn device_flags(devices: &[PathBuf]) -> Vec<&str> {
    devices.iter().flat_map(|device| ["--device", device.to_str().unwrap()]).collect()
}

/// A certificate authority, with certificates for a server and a client, and a token of each role.
pub struct Credentials(tempfile::TempDir);

impl Credentials {
    pub const TOKENS: [(&str, &str); 3] = [
        ("read-only", "secret-reader"),
        ("read-write", "secret-writer"),
        ("admin", "secret-admin"),
    ];

    pub fn new() -> Self {
        let credentials = Self(tempfile::tempdir().unwrap());
        let write = |name: &str, text: String| fs::write(credentials.path(name), text).unwrap();
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "test authority");
        let authority =
            CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
        write("ca.pem", authority.pem());
        for name in ["server", "client"] {
            let key = KeyPair::generate().unwrap();
            let certificate = CertificateParams::new(["127.0.0.1".into()]).unwrap();
            write(&format!("{name}.pem"), certificate.signed_by(&key, &authority).unwrap().pem());
            write(&format!("{name}.key"), key.serialize_pem());
        }
        write("tokens", Self::TOKENS.map(|(role, token)| format!("{role} {token}\n")).concat());
        Self::TOKENS.iter().for_each(|(role, token)| write(role, format!("{token}\n")));
        credentials
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn tls_server(&self) -> ServerBuilder {
        small()
            .flag("--tls-cert", self.path("server.pem"))
            .flag("--tls-key", self.path("server.key"))
    }

    pub fn tls_client(&self, server: &Server) -> ClientBuilder {
        Client::builder(server.endpoint()).tls_ca(self.read("ca.pem"))
    }
}
