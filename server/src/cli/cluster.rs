//! The subcommands that administer a cluster.

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::json;
use tierkv_proto::{Client, v1};

use super::{
    connection::{Remote, RemoteCommand},
    escapes::escape,
    offline::Database,
    output::Output,
    progress::Progress,
    shards::{shard_json, shard_table},
    table::{count, table},
    verify::Verify,
};

#[derive(Subcommand)]
pub enum Cluster {
    /// Start a cluster from one node, with the data that it has
    Init(Remote<Init>),
    /// Show the nodes and shards, as the node that is asked sees them
    Status(Remote<Status>),
    /// Move a node's shards away and remove it for good, unless that would lose the quorum
    Remove(Remote<Remove>),
    /// Make a voter the leader
    Transfer(Remote<Transfer>),
    /// Compare the replicas, by a hash of each at one place in the log
    Verify(Remote<Verify>),
    /// Offline: after losing the quorum for good, make this node a new cluster by itself
    ///
    /// Writes that this node had not received are lost. The old members can never join it as they
    /// are: have them join with empty directories.
    Recover(Recover),
}

impl Cluster {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Init(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Remove(command) => command.run(),
            Self::Transfer(command) => command.run(),
            Self::Verify(command) => command.run(),
            Self::Recover(command) => command.run(),
        }
    }
}

#[derive(Args)]
pub struct Init {
    #[command(flatten)]
    output: Output,
}

impl RemoteCommand for Init {
    async fn run(self, client: Client) -> Result<()> {
        let v1::InitClusterResponse { cluster_id, node } = client.init_cluster().await?;
        let text = format!(
            "Started cluster {cluster_id} with node {node}. Others can join it with --join."
        );
        self.output.print(json!({ "cluster_id": cluster_id, "node": node }), text)
    }
}

#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    output: Output,
}

impl RemoteCommand for Status {
    async fn run(self, client: Client) -> Result<()> {
        let v1::ClusterStatusResponse { cluster_id, version, term, nodes, shards } =
            client.cluster_status().await?;
        let described = nodes.iter().map(|node| {
            json!({
                "id": node.id, "address": node.address, "peer_address": node.peer_address,
                "up": node.up, "voter": node.voter, "leader": node.leader, "replicas": node.replicas,
                "applied": node.applied, "problem": Some(&node.problem).filter(|it| !it.is_empty()),
                "zone": Some(&node.zone).filter(|it| !it.is_empty()),
            })
        });
        let json = json!({
            "cluster_id": cluster_id, "version": version, "term": term,
            "nodes": described.collect::<Vec<_>>(),
            "shards": shards.iter().map(shard_json).collect::<Vec<_>>(),
        });

        let mut rows = vec![
            ["Node", "address", "peer address", "role", "state", "applied", "replicas", "zone"]
                .map(String::from)
                .to_vec(),
        ];
        let mut notes = String::new();
        for node in &nodes {
            let role = if node.leader {
                "leader"
            } else if node.voter {
                "voter"
            } else {
                "learner"
            };
            let state = if node.up { "up" } else { "down" };
            let cells: [&str; 8] = [
                &node.id.to_string(),
                &node.address,
                &node.peer_address,
                role,
                state,
                &count(node.applied),
                &node.replicas.to_string(),
                if node.zone.is_empty() { "-" } else { node.zone.as_str() },
            ];
            rows.push(cells.map(plain).to_vec());
            if !node.problem.is_empty() {
                notes += &format!("Node {}: {}\n", node.id, plain(&node.problem));
            }
        }
        if !nodes.iter().any(|node| node.leader) {
            notes += "This node can reach no leader.\n";
        }
        if !shards.is_empty() {
            notes += &format!("\n{}", shard_table(&shards, escape));
        }
        let text = format!(
            "Cluster {cluster_id}, version {version}, term {term}\n{}{notes}",
            table(&rows)
        );
        self.output.print(json, text.trim_end())
    }
}

#[derive(Args)]
pub struct Remove {
    /// Its number, as `cluster status` shows it
    id: u64,
}

impl RemoteCommand for Remove {
    async fn run(self, client: Client) -> Result<()> {
        let _progress = Progress::start("Removing");
        Ok(client.remove_node(self.id).await?)
    }
}

#[derive(Args)]
pub struct Transfer {
    /// The number of the node that is to lead
    id: u64,
}

impl RemoteCommand for Transfer {
    async fn run(self, client: Client) -> Result<()> {
        Ok(client.transfer_leader(self.id).await?)
    }
}

#[derive(Args)]
pub struct Recover {
    /// Go on even if this node lacks some shards, whose keys are then lost
    #[arg(long)]
    discard_missing_shards: bool,
    #[command(flatten)]
    database: Database,
}

impl Recover {
    fn run(self) -> Result<()> {
        let (dir, options) = self.database.resolve()?;
        let (cluster, node) = tierkv_cluster::recover(&dir, options, self.discard_missing_shards)?;
        let text =
            format!("Node {node} is now the only node of cluster {cluster}. Start it as before.");
        self.database.output.print(json!({ "cluster_id": cluster, "node": node }), text)
    }
}

fn plain(text: &str) -> String {
    escape(text.as_bytes()).to_string()
}
