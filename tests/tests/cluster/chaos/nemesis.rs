//! Inflicts one fault after another, and lets the cluster recover from each.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use fastrand::Rng;

use super::faults::Fault;
use crate::rig::Cluster;

pub struct Nemesis<'a> {
    pub(super) cluster: &'a mut Cluster,
    /// Forked for each fault, so that the order of faults does not depend on what happens in them.
    pub(super) rng: Rng,
    inflicted: BTreeMap<Fault, u64>,
    first_term: u64,
    /// By process, since the counter starts afresh with each.
    installed: HashMap<u32, u64>,
    /// Likewise.
    moved: HashMap<u32, u64>,
}

impl<'a> Nemesis<'a> {
    pub async fn new(cluster: &'a mut Cluster, rng: Rng) -> Self {
        let first_term = cluster[0].figure("term").await;
        Self {
            cluster,
            rng,
            inflicted: BTreeMap::new(),
            first_term,
            installed: HashMap::new(),
            moved: HashMap::new(),
        }
    }

    /// Goes through `kinds` in shuffled rounds, for `length` and for at least one round.
    pub async fn run(&mut self, kinds: &[Fault], length: Duration) {
        let (started, mut order, mut kinds) = (Instant::now(), self.rng.fork(), kinds.to_vec());
        for round in 0.. {
            order.shuffle(&mut kinds);
            for &fault in &kinds {
                if round > 0 && started.elapsed() >= length {
                    return;
                }
                self.rng = order.fork();
                self.linger().await;
                self.inflict(fault).await;
                *self.inflicted.entry(fault).or_default() += 1;
                self.recover().await;
            }
        }
    }

    async fn recover(&mut self) {
        self.cluster.network.heal();
        self.cluster.note("  the fault is over");
        for node in &mut self.cluster.nodes {
            assert!(node.is_running(), "node {} ended by itself", node.id());
        }
        self.cluster.settle().await;
        for index in 0..self.cluster.nodes.len() {
            self.cluster.wait_for_a_write(&[index]).await;
            self.count_snapshots(index).await;
            let node = &self.cluster[index];
            self.moved.insert(node.server().pid(), node.figure("moves").await);
        }
    }

    /// How many replicas of shards have moved, but for those that a process counted just before
    /// its end.
    pub fn moves(&self) -> u64 {
        self.moved.values().sum()
    }

    /// Returns how many snapshots a node has installed since it started.
    pub(super) async fn count_snapshots(&mut self, index: usize) -> u64 {
        let node = &self.cluster[index];
        let count = node.figure("snapshots_installed").await;
        self.installed.insert(node.server().pid(), count);
        count
    }

    /// Leaves things as they are for a moment, for the clients to meet.
    pub(super) async fn linger(&mut self) {
        tokio::time::sleep(Duration::from_millis(self.rng.u64(300..1200))).await;
    }

    /// Holds a fault of one node until the others have taken a write without it, and a little more.
    pub(super) async fn go_on_without(&mut self, index: usize) {
        self.cluster.wait_for_a_write(&self.cluster.others(index)).await;
        self.linger().await;
    }

    pub async fn report(&self) {
        for (fault, count) in &self.inflicted {
            println!("{count:8} × {fault:?}");
        }
        let term = self.cluster[self.cluster.leader().await].figure("term").await;
        println!("{:8} faults", self.inflicted.values().sum::<u64>());
        println!("{:8} elections, by the rise in the term", term - self.first_term);
        println!("{:8} snapshots installed, at least", self.installed.values().sum::<u64>());
    }
}
