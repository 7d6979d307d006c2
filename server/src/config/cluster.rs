//! The settings that make a server a node of a cluster.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Result, bail, ensure};
use tierkv_cluster::{Policy, Settings, TlsSource};
use tierkv_proto::{Client, ClientBuilder};

use super::{Config, is_loopback};
use crate::{text_file, tls::TlsFiles};

const DEFAULT_REPLICAS: usize = 3;
const DEFAULT_SHARD_BYTES: u64 = 2 << 30;
const DEFAULT_DEAD_AFTER: Duration = Duration::from_secs(600);

/// A single server takes these too, and has no use for them.
#[derive(Default)]
pub struct ShardConfig {
    pub size: Option<u64>,
    pub zone: Option<String>,
    pub dead_after: Option<Duration>,
}

#[derive(Default, PartialEq)]
pub struct ClusterConfig {
    pub peer_listen: Option<SocketAddr>,
    pub peer_advertise: Option<String>,
    pub advertise: Option<String>,
    pub join: Vec<String>,
    pub replicas: Option<usize>,
    pub peer_cert: Option<PathBuf>,
    pub peer_key: Option<PathBuf>,
    pub peer_ca: Option<PathBuf>,
}

impl ClusterConfig {
    /// Checks that the settings fit together, and refuses to face other machines without TLS.
    pub fn peer_files(&self, insecure: bool) -> Result<Option<TlsFiles>> {
        let Some(listen) = self.peer_listen else {
            ensure!(*self == Self::default(), "the settings of a cluster need --peer-listen");
            return Ok(None);
        };
        let files = match (self.peer_cert.clone(), self.peer_key.clone(), self.peer_ca.clone()) {
            (Some(cert), Some(key), client_ca @ Some(_)) => Some(TlsFiles { cert, key, client_ca }),
            (None, None, None) => None,
            _ => bail!("TLS between nodes needs all of --peer-cert, --peer-key and --peer-ca"),
        };
        ensure!(
            files.is_some() || insecure || is_loopback(listen),
            "other machines can reach {listen}, so it needs mutual TLS (--peer-cert, --peer-key and \
             --peer-ca); give --insecure to do without"
        );
        ensure!(
            self.peer_advertise.is_some() || !listen.ip().is_unspecified(),
            "other nodes cannot be told to call {listen}: name this one with --peer-advertise"
        );
        Ok(files)
    }
}

impl Config {
    /// `peers` and `clients` are the addresses that were bound.
    pub fn node_settings(
        &self,
        peers: SocketAddr,
        clients: SocketAddr,
        tls: TlsSource,
    ) -> Result<Settings> {
        let cluster = &self.cluster;
        let peer_address = cluster.peer_advertise.clone().unwrap_or_else(|| peers.to_string());
        let client_address =
            cluster.advertise.clone().unwrap_or_else(|| match peer_address.rsplit_once(':') {
                Some((host, _)) if clients.ip().is_unspecified() => {
                    format!("{host}:{}", clients.port())
                }
                _ => clients.to_string(),
            });
        let join =
            cluster.join.iter().map(|address| Ok((address.clone(), self.as_client(address)?)));
        let policy = Policy {
            replicas: cluster.replicas.unwrap_or(DEFAULT_REPLICAS),
            shard_bytes: self.shards.size.unwrap_or(DEFAULT_SHARD_BYTES),
            dead_after: self.shards.dead_after.unwrap_or(DEFAULT_DEAD_AFTER),
        };
        Ok(Settings {
            peer_address,
            client_address,
            join: join.collect::<Result<_>>()?,
            zone: self.shards.zone.clone().unwrap_or_default(),
            policy,
            tls,
        })
    }

    /// The members' client ports are taken to be set up as this one's is.
    fn as_client(&self, address: &str) -> Result<ClientBuilder> {
        let (Some(cert), Some(key)) = (&self.tls_cert, &self.tls_key) else {
            return Ok(Client::builder(address));
        };
        let trusted =
            [&self.tls_cert, &self.tls_client_ca, &self.cluster.peer_ca].into_iter().flatten();
        let trusted = trusted.map(|path| text_file::read(path)).collect::<Result<Vec<_>>>()?;
        let builder = Client::builder(address).tls_ca(trusted.join("\n"));
        Ok(builder.tls_identity(text_file::read(cert)?, text_file::read(key)?))
    }
}
