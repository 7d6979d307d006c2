//! Three etcd nodes on loopback, and the part of etcd's v3 API that the benchmark calls.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use prost::Message;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;
use tonic_prost::ProstCodec;

use super::wait::until_ok;
use crate::bench::server::Server;
use crate::rig::Scratch;

const NODES: usize = 3;
/// What differs from etcd's defaults. Its syncs stay on.
const FLAGS: [&str; 5] = [
    // It keeps every version of a key, and by default refuses writes beyond 2 GiB.
    "--quota-backend-bytes=8589934592",
    // As patient as tierkv, so that busy cores cause no election.
    "--heartbeat-interval=250",
    "--election-timeout=2500",
    // It would spend time on a warning for each slow request.
    "--logger=zap",
    "--log-level=error",
];

/// Fails if `program` is not etcd.
pub(super) fn version(program: &Path) -> Result<String> {
    let name = program.display();
    let output = Command::new(program).arg("--version").output().with_context(|| {
        format!(
            "cannot run {name}. Install etcd (Debian: etcd-server), name it with --etcd, \
             or leave it out with --no-etcd"
        )
    })?;
    let text = String::from_utf8_lossy(&output.stdout);
    let version = text.lines().find_map(|line| line.strip_prefix("etcd Version: "));
    Ok(version.with_context(|| format!("{name} is not an etcd server"))?.to_owned())
}

/// They serve until this is dropped.
pub(super) struct Etcd {
    _servers: Vec<Server>,
    urls: Vec<String>,
    log: PathBuf,
}

impl Etcd {
    pub fn start(program: &Path, scratch: &Scratch) -> Result<Self> {
        let mut urls = free_urls(2 * NODES)?;
        let peer_urls = urls.split_off(NODES);
        let members: Vec<_> =
            peer_urls.iter().enumerate().map(|(node, url)| format!("etcd-{node}={url}")).collect();
        let log = scratch.join("etcd.log");
        let output = File::options().create(true).append(true).open(&log)?;
        let mut servers = Vec::new();
        for (node, (url, peer_url)) in urls.iter().zip(&peer_urls).enumerate() {
            let name = format!("etcd-{node}");
            let mut command = Command::new(program);
            command
                .args(FLAGS)
                .args(["--name", &name, "--initial-cluster", &members.join(",")])
                .args(["--listen-client-urls", url, "--advertise-client-urls", url])
                .args(["--listen-peer-urls", peer_url, "--initial-advertise-peer-urls", peer_url])
                .arg("--data-dir")
                .arg(scratch.join(&name))
                // No setting or proxy comes from the environment, but `program` may need the path.
                .env_clear()
                .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
                .stdout(output.try_clone()?)
                .stderr(output.try_clone()?);
            servers.push(Server::spawn(&mut command)?);
        }
        Ok(Self { _servers: servers, urls, log })
    }

    /// A new connection to the leader.
    pub async fn leader(&self) -> Result<EtcdClient> {
        let found = until_ok("etcd to elect a leader", async || {
            for url in &self.urls {
                // Made by our client, so that both sides have the same HTTP/2 settings.
                let channel = tierkv_proto::Client::connect(url).await?.channel();
                let mut client = EtcdClient(Grpc::new(channel));
                if client.is_leader().await? {
                    return Ok(client);
                }
            }
            bail!("no node leads")
        });
        let log = || fs::read_to_string(&self.log).unwrap_or_default();
        found.await.with_context(|| format!("etcd does not serve. Its log: {}", log()))
    }
}

/// etcd's members must know each other's ports before they start, so they cannot ask for port 0.
fn free_urls(count: usize) -> Result<Vec<String>> {
    let listeners: Vec<_> =
        (0..count).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<_, _>>()?;
    listeners.iter().map(|it| Ok(format!("http://{}", it.local_addr()?))).collect()
}

#[derive(Clone)]
pub(super) struct EtcdClient(Grpc<Channel>);

impl EtcdClient {
    pub async fn put(&mut self, key: String, value: Bytes) -> Result<()> {
        self.call("/etcdserverpb.KV/Put", PutRequest { key: key.into(), value }).await
    }

    /// Linearizable, which is etcd's default.
    pub async fn get(&mut self, key: String) -> Result<Option<Bytes>> {
        let request = RangeRequest { key: key.into() };
        let mut reply: RangeResponse = self.call("/etcdserverpb.KV/Range", request).await?;
        Ok(reply.kvs.pop().map(|found| found.value))
    }

    async fn is_leader(&mut self) -> Result<bool> {
        let status: StatusResponse = self.call("/etcdserverpb.Maintenance/Status", ()).await?;
        Ok(status.header.is_some_and(|header| header.member_id == status.leader))
    }

    async fn call<R: Message + Default + 'static>(
        &mut self,
        method: &'static str,
        request: impl Message + 'static,
    ) -> Result<R> {
        self.0.ready().await?;
        let (request, path) = (tonic::Request::new(request), PathAndQuery::from_static(method));
        Ok(self.0.unary(request, path, ProstCodec::default()).await?.into_inner())
    }
}

#[derive(Message)]
struct PutRequest {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    value: Bytes,
}

#[derive(Message)]
struct RangeRequest {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
}

#[derive(Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    kvs: Vec<KeyValue>,
}

#[derive(Message)]
struct KeyValue {
    #[prost(bytes = "bytes", tag = "5")]
    value: Bytes,
}

#[derive(Message)]
struct StatusResponse {
    #[prost(message, optional, tag = "1")]
    header: Option<ResponseHeader>,
    #[prost(uint64, tag = "4")]
    leader: u64,
}

#[derive(Message)]
struct ResponseHeader {
    #[prost(uint64, tag = "2")]
    member_id: u64,
}
