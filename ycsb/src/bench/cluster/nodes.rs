//! A cluster of tierkv nodes on loopback.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use tierkv_proto::Client;

use super::wait::until_ok;
use crate::bench::server::Server;
use crate::rig::Cgroup;

pub(super) const REPLICAS: usize = 3;

/// They serve until this is dropped.
pub(super) struct Nodes {
    servers: Vec<Server>,
    endpoints: Vec<String>,
}

impl Nodes {
    /// Starts a node in each of the new `folders`. Returns once three are voters, so that a write
    /// needs two of them.
    pub async fn start(program: &Path, folders: &[PathBuf]) -> Result<Self> {
        let (mut servers, mut endpoints) = (Vec::new(), Vec::<String>::new());
        for (node, folder) in folders.iter().enumerate() {
            fs::create_dir(folder)?;
            let mut flags = vec!["--peer-listen", "127.0.0.1:0"];
            flags.extend(endpoints.first().into_iter().flat_map(|first| ["--join", first]));
            let (server, endpoint) = Server::start_in(program, folder, &flags)?;
            if node == 0 {
                Client::connect(&endpoint).await?.init_cluster().await?;
            }
            servers.push(server);
            endpoints.push(endpoint);
        }
        let first = Client::connect(&endpoints[0]).await?;
        until_ok("tierkv's nodes to join", async || {
            let nodes = first.cluster_status().await?.nodes;
            ensure!(nodes.iter().filter(|it| it.up).count() == folders.len(), "{nodes:?}");
            ensure!(nodes.iter().filter(|it| it.voter).count() == REPLICAS, "{nodes:?}");
            Ok(())
        })
        .await?;
        Ok(Self { servers, endpoints })
    }

    pub fn endpoints(&self) -> &[String] {
        &self.endpoints
    }

    pub fn confine_to(&self, group: &Cgroup) -> Result<()> {
        self.servers.iter().try_for_each(|server| group.add_process(server.id()))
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
