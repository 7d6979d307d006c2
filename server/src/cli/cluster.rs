//! The subcommands that administer a cluster.

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::json;
use tierkv_proto::{Client, v1};

use super::{
    connection::{Remote, RemoteCommand},
    escapes::escape,
    exit::No,
    offline::Database,
    output::Output,
    progress::Progress,
    table::{count, table},
};

#[derive(Subcommand)]
pub enum Cluster {
    /// Start a cluster from one node, with the data that it has
    Init(Remote<Init>),
    /// Show the nodes, as the one that is asked sees them
    Status(Remote<Status>),
    /// Remove a node for good, unless that would lose the quorum
    Remove(Remote<Remove>),
    /// Make a voter the leader
    Transfer(Remote<Transfer>),
    /// Compare the replicas, by a hash of each at one place in the log
    Verify(Remote<Verify>),
    /// Offline: after losing the quorum for good, make this node a new cluster by itself
    ///
    /// Writes that this node had not received are lost. The old members can never join it as they
    /// are: have them join with empty directories.
    Recover(Database),
}

impl Cluster {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Init(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Remove(command) => command.run(),
            Self::Transfer(command) => command.run(),
            Self::Verify(command) => command.run(),
            Self::Recover(database) => {
                let (dir, options) = database.resolve()?;
                let (cluster, node) = tierkv_cluster::recover(&dir, options)?;
                let text = format!(
                    "Node {node} is now the only node of cluster {cluster}. Start it as before."
                );
                database.output.print(json!({ "cluster_id": cluster, "node": node }), text)
            }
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
        let v1::ClusterStatusResponse { cluster_id, version, term, nodes } =
            client.cluster_status().await?;
        let described = nodes.iter().map(|node| {
            json!({
                "id": node.id, "address": node.address, "peer_address": node.peer_address,
                "up": node.up, "voter": node.voter, "leader": node.leader, "replicas": node.replicas,
                "applied": node.applied, "problem": Some(&node.problem).filter(|it| !it.is_empty()),
            })
        });
        let json = json!({
            "cluster_id": cluster_id, "version": version, "term": term,
            "nodes": described.collect::<Vec<_>>(), "shards": [],
        });

        let mut rows = vec![
            ["Node", "address", "peer address", "role", "state", "applied"]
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
            let cells = [
                &node.id.to_string(),
                &node.address,
                &node.peer_address,
                role,
                state,
                &count(node.applied),
            ];
            rows.push(cells.map(plain).to_vec());
            if !node.problem.is_empty() {
                notes += &format!("Node {}: {}\n", node.id, plain(&node.problem));
            }
        }
        if !nodes.iter().any(|node| node.leader) {
            notes += "This node can reach no leader.\n";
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
pub struct Verify {
    #[command(flatten)]
    output: Output,
}

impl RemoteCommand for Verify {
    async fn run(self, client: Client) -> Result<()> {
        let progress = Progress::start("Hashing");
        let v1::VerifyReplicasResponse { index, replicas } = client.verify_replicas().await?;
        drop(progress);
        let hashes: Vec<_> =
            replicas.iter().filter(|it| it.problem.is_empty()).map(|it| &it.hash).collect();
        let verdict = match hashes.windows(2).all(|pair| pair[0] == pair[1]) {
            false => Err("the replicas differ. Remove the odd one, and have it join again empty"),
            true if hashes.len() < replicas.len() => Err("not every replica could be compared"),
            true => Ok(()),
        };
        let lines = replicas.iter().map(|it| match it.problem.is_empty() {
            true => {
                format!("Node {}: {} keys, {}\n", it.node, count(it.keys), hex::encode(&it.hash))
            }
            false => format!("Node {}: {}\n", it.node, plain(&it.problem)),
        });
        let ending =
            verdict.map_or(String::new(), |()| format!("The replicas are equal at index {index}."));
        let described = replicas.iter().map(|it| {
            let problem = Some(&it.problem).filter(|it| !it.is_empty());
            json!({ "node": it.node, "hash": hex::encode(&it.hash), "keys": it.keys, "problem": problem })
        });
        let json = json!({ "index": index, "equal": verdict.is_ok(), "replicas": described.collect::<Vec<_>>() });
        self.output.print(json, lines.chain([ending]).collect::<String>().trim_end())?;
        Ok(verdict.map_err(|why| No(why.into()))?)
    }
}

fn plain(text: &str) -> String {
    escape(text.as_bytes()).to_string()
}
