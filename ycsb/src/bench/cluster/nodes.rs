//! Three tierkv nodes on loopback.

use std::fs;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use tierkv_proto::Client;

use super::wait::until_ok;
use crate::bench::server::Server;
use crate::rig::Scratch;

const NODES: usize = 3;

/// They serve until this is dropped.
pub(super) struct Nodes {
    _servers: Vec<Server>,
    endpoints: Vec<String>,
}

impl Nodes {
    /// Returns once all are voters, so that a write needs two of them.
    pub async fn start(program: &Path, scratch: &Scratch) -> Result<Self> {
        let (mut servers, mut endpoints) = (Vec::new(), Vec::<String>::new());
        for node in 0..NODES {
            let folder = scratch.join(format!("tierkv-{node}"));
            fs::create_dir(&folder)?;
            let mut flags = vec!["--peer-listen", "127.0.0.1:0"];
            flags.extend(endpoints.first().into_iter().flat_map(|first| ["--join", first]));
            let (server, endpoint) = Server::start_in(program, &folder, &flags)?;
            if node == 0 {
                Client::connect(&endpoint).await?.init_cluster().await?;
            }
            servers.push(server);
            endpoints.push(endpoint);
        }
        let first = Client::connect(&endpoints[0]).await?;
        until_ok("tierkv's nodes to join", async || {
            let nodes = first.cluster_status().await?.nodes;
            ensure!(nodes.iter().filter(|it| it.voter && it.up).count() == NODES, "{nodes:?}");
            Ok(())
        })
        .await?;
        Ok(Self { _servers: servers, endpoints })
    }

    /// A new connection to the leader alone.
    pub async fn leader(&self) -> Result<Client> {
        until_ok("tierkv to elect a leader", async || {
            for endpoint in &self.endpoints {
                let client = Client::connect(endpoint).await?;
                let node = client.locate().await?;
                if node.leader && node.ready {
                    return Ok(client.with_sync(true));
                }
            }
            bail!("no node leads")
        })
        .await
    }

    /// A new client that finds the leader by itself.
    pub async fn all(&self) -> Result<Client> {
        Ok(Client::connect(self.endpoints.join(",")).await?.with_sync(true))
    }
}
