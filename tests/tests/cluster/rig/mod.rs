//! A cluster of real processes. Tests name a node by its index here, which is not its id.

mod cursors;
mod network;
mod node;
mod probes;
mod settings;
mod shards;

use std::{
    ops::{Index, IndexMut},
    thread,
    time::Instant,
};

use tierkv_proto::Client;
use tierkv_tests::eventually;

pub use self::{
    cursors::{raw_watch, scan_with_cursor},
    node::Node,
    probes::{PROBE, until_ok, within},
    settings::Settings,
    shards::{by_slash, create_sharded, describe},
};
use self::{network::Network, settings::SHORT_LOG_BYTES};
use crate::support::noise;

/// The default of `--replicas`.
const VOTERS: usize = 3;

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub network: Network,
    settings: Settings,
    started: Instant,
    /// What has been done to it, to be printed if the test fails.
    journal: Vec<String>,
}

impl Cluster {
    /// Starts `count` nodes with the usual settings.
    pub async fn start(count: usize) -> Self {
        Settings::new().start(count).await
    }

    /// Makes `count` nodes, and starts none.
    pub fn prepare(settings: Settings, count: usize) -> Self {
        let network = Network::default();
        let nodes = (0..count).map(|_| Node::new(settings.clone(), &network)).collect();
        Self { nodes, network, settings, started: Instant::now(), journal: Vec::new() }
    }

    pub fn note(&mut self, event: impl AsRef<str>) {
        let seconds = self.started.elapsed().as_secs_f64();
        self.journal.push(format!("{seconds:7.1} s  {}", event.as_ref()));
    }

    /// Adds a node that will join when it is started, and returns its index.
    pub fn add(&mut self) -> usize {
        self.nodes.push(Node::new(self.settings.clone(), &self.network));
        let index = self.nodes.len() - 1;
        self.point_at_members(index);
        index
    }

    pub fn point_at_members(&mut self, index: usize) {
        let members: Vec<_> = self.others(index).iter().map(|&it| self[it].endpoint()).collect();
        self[index].flag("--join", members.join(","));
    }

    pub async fn grow_to(&mut self, count: usize) {
        while self.nodes.len() < count {
            let index = self.add();
            self[index].start();
            self.wait_until_joined(index).await;
        }
    }

    /// Waits until a new node serves, and votes if a voter is lacking. Learns its id.
    pub async fn wait_until_joined(&self, index: usize) {
        let node = &self[index];
        node.wait_until_ready().await;
        let id = eventually("the new node has its place", async || {
            let members = node.status().await?.nodes;
            let voters = members.iter().filter(|it| it.voter).count();
            let own = members.iter().rfind(|it| it.address == node.endpoint())?;
            (voters == VOTERS.min(members.len())).then_some(own.id)
        });
        node.proxy.set_node(id.await);
    }

    /// The indexes of all nodes but one.
    pub fn others(&self, index: usize) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&other| other != index).collect()
    }

    /// Waits until exactly one node leads and is ready.
    pub async fn leader(&self) -> usize {
        self.leader_among(&self.indexes()).await
    }

    pub async fn leader_among(&self, indexes: &[usize]) -> usize {
        eventually("one node leads", async || {
            let mut leaders = Vec::new();
            for &index in indexes {
                if self[index].locate().await.is_some_and(|it| it.leader && it.ready) {
                    leaders.push(index);
                }
            }
            (leaders.len() == 1).then(|| leaders[0])
        })
        .await
    }

    /// The leader of three nodes, and then its followers.
    pub async fn roles(&self) -> [usize; 3] {
        let leader = self.leader().await;
        let followers = self.others(leader);
        [leader, followers[0], followers[1]]
    }

    pub fn indexes(&self) -> Vec<usize> {
        (0..self.nodes.len()).collect()
    }

    #[track_caller]
    pub fn index_of(&self, id: u64) -> usize {
        let index = self.nodes.iter().position(|node| node.id() == id);
        index.unwrap_or_else(|| panic!("there is no node {id}"))
    }

    /// A client of each node alone.
    pub async fn pinned_clients(&self) -> Vec<Client> {
        let mut clients = Vec::new();
        for node in &self.nodes {
            clients.push(node.client().await);
        }
        clients
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.nodes.iter().map(Node::endpoint).collect()
    }

    /// A client that fails over between all nodes.
    pub async fn client(&self) -> Client {
        (self.settings.access)(Client::builder(self.endpoints().join(","))).connect().await.unwrap()
    }

    /// Silences every connection between one node and the others.
    pub fn isolate(&self, index: usize) {
        for other in self.others(index) {
            self.network.cut_both_ways(self[index].id(), self[other].id());
        }
    }

    /// Waits until every node is ready, and finds all the others up.
    pub async fn settle(&self) {
        for node in &self.nodes {
            node.wait_until_ready().await;
            eventually(&format!("node {} finds the others up", node.id()), async || {
                let members = node.status().await?.nodes;
                (members.len() == self.nodes.len() && members.iter().all(|it| it.up)).then_some(())
            })
            .await;
        }
    }

    /// Waits until one of `indexes` takes a write.
    pub async fn wait_for_a_write(&self, indexes: &[usize]) {
        eventually("a write succeeds", async || {
            for &index in indexes {
                let put = async { self[index].try_client().await?.put("probe", "").await };
                if within(PROBE, put).await.is_ok() {
                    return Some(());
                }
            }
            None
        })
        .await;
    }

    /// Writes until a node that is down or cut off needs a snapshot. See [`Settings::short_log`].
    pub async fn leave_behind(&self, index: usize) {
        let leader = &self[self.leader_among(&self.others(index)).await];
        leader.wait_until_missed(self[index].id()).await;
        let (client, kept) = (leader.client().await, SHORT_LOG_BYTES.parse::<u64>().unwrap());
        for seed in 0..8 {
            let put = async || client.put("filler", noise(seed, kept as usize / 2)).await.ok();
            eventually("the filler is written", put).await;
        }
        let is_trimmed = async || (leader.figure("log_bytes").await < 3 * kept).then_some(());
        eventually("the log is trimmed", is_trimmed).await;
    }

    /// Asserts that every node holds the same data, and returns how many keys that is.
    pub async fn assert_replicas_agree(&self) -> u64 {
        let client = self[self.leader().await].client().await;
        let replicas = client.verify_replicas().await.unwrap().replicas;
        let mut ids: Vec<_> = self.nodes.iter().map(Node::id).collect();
        ids.sort_unstable();
        assert_eq!(Vec::from_iter(replicas.iter().map(|it| it.node)), ids);
        for replica in &replicas {
            assert!(replica.problem.is_empty() && replica.hash.len() == 32, "{replicas:?}");
            assert_eq!((&replica.hash, replica.keys), (&replicas[0].hash, replicas[0].keys));
        }
        replicas[0].keys
    }
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, index: usize) -> &Node {
        &self.nodes[index]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Node {
        &mut self.nodes[index]
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // All at once, so that none dials a port that has been given up, or logs the others' end.
        for node in &mut self.nodes {
            if node.is_running() {
                node.kill();
            }
        }
        if thread::panicking() && !self.journal.is_empty() {
            self.note("the test failed");
            eprintln!("\n==== What was done to the cluster\n{}", self.journal.join("\n"));
        }
    }
}
