//! The cluster as it will be once every order has finished, and the limits on orders.
//!
//! Planning against that future keeps two orders from correcting the same imbalance. Nodes, zones,
//! namespaces and shards are named by index here, and by id only in orders.

use std::collections::{BTreeMap, BTreeSet};

use super::shares;
pub use super::shares::{Counts, NodeState};
use super::{Node, Order, Shard, Standing};

/// Moves under way to one node.
const MAX_ARRIVING: usize = 2;
/// Moves under way in the shards that one node leads.
const MAX_SENDING: usize = 2;
/// Handovers of the lead under way from or to one node.
const MAX_HANDOVERS: usize = 8;

pub struct ShardState {
    id: u64,
    pub namespace: usize,
    pub bytes: f64,
    pub voters: Vec<usize>,
    pub leader: Option<usize>,
    /// It has no order, and has the leader and the majority to carry one out.
    pub takes_order: bool,
    /// Every voter is up and stays.
    is_healthy: bool,
}

impl ShardState {
    /// Whether it may be given an order for the sake of balance.
    pub fn is_movable(&self) -> bool {
        self.takes_order && self.is_healthy
    }
}

#[derive(Default)]
pub struct Layout {
    pub nodes: Vec<NodeState>,
    pub shards: Vec<ShardState>,
    /// For each zone that has any, the nodes that take new replicas.
    pub open_zones: Vec<Vec<usize>>,
    /// How many replicas a shard should have.
    pub replicas: usize,
    /// Moves under way, the new ones included.
    pub moves: usize,
    /// Handovers under way, the new ones included.
    pub handovers: usize,
    /// The new orders.
    pub orders: Vec<Order>,
    total_replicas: f64,
    total_bytes: f64,
    namespace_replicas: Vec<f64>,
    /// A row for each namespace, and a column for each node.
    namespace_counts: Vec<Counts>,
}

impl Layout {
    pub fn new(nodes: &[Node], shards: &[Shard], replicas: usize, under_way: &[Order]) -> Self {
        let mut layout = Self { replicas, ..Self::default() };
        layout.add_nodes(nodes, shards);
        let mut namespaces = BTreeMap::new();
        for shard in shards {
            let next = namespaces.len();
            layout.add_shard(shard, *namespaces.entry(shard.namespace).or_insert(next));
        }
        layout.namespace_replicas = vec![0.0; namespaces.len()];
        layout.namespace_counts = vec![Counts::default(); namespaces.len() * layout.nodes.len()];
        let under_way: BTreeMap<_, _> = under_way.iter().map(|o| (o.shard(), *o)).collect();
        for (index, shard) in shards.iter().enumerate() {
            layout.tally(index, 1);
            if let Some(&order) = under_way.get(&shard.id) {
                layout.assume(index, order);
            }
        }
        layout
    }

    fn add_nodes(&mut self, nodes: &[Node], shards: &[Shard]) {
        let mut all: BTreeMap<_, _> =
            nodes.iter().map(|n| (n.id, (&*n.zone, n.standing))).collect();
        let known: Vec<u64> = all.keys().copied().collect();
        let voters = shards.iter().flat_map(|shard| &shard.voters);
        let missing: BTreeSet<_> = voters.filter(|id| known.binary_search(id).is_err()).collect();
        all.extend(missing.into_iter().map(|&id| (id, ("", Standing::Dead))));

        // A zone goes by the index of its first node.
        let mut named = BTreeMap::new();
        for (index, (id, (name, standing))) in all.into_iter().enumerate() {
            self.nodes.push(NodeState {
                id,
                zone: if name.is_empty() { index } else { *named.entry(name).or_insert(index) },
                standing,
                share: 0.0,
                counts: Counts::default(),
                bytes: 0.0,
                arriving: 0,
                sending: 0,
                handovers: 0,
            });
        }
        self.open_zones = shares::group(&self.nodes, |standing| standing == Standing::Up);
        shares::assign_shares(&mut self.nodes, self.replicas);
    }

    fn add_shard(&mut self, shard: &Shard, namespace: usize) {
        let voters: Vec<_> = shard.voters.iter().filter_map(|&id| self.index_of(id)).collect();
        let leader = shard.leader.and_then(|id| self.index_of(id));
        let leader = leader.filter(|&n| voters.contains(&n) && self.nodes[n].standing.is_up());
        let up = self.count_up(&voters);
        self.shards.push(ShardState {
            id: shard.id,
            namespace,
            bytes: shard.bytes as f64,
            leader,
            takes_order: leader.is_some() && 2 * up > voters.len(),
            is_healthy: up == voters.len()
                && voters.iter().all(|&n| self.nodes[n].standing.stays()),
            voters,
        });
    }

    fn index_of(&self, id: u64) -> Option<usize> {
        self.nodes.binary_search_by_key(&id, |node| node.id).ok()
    }

    /// Adds a shard to the sums, or with a `sign` of -1 takes it out.
    fn tally(&mut self, shard: usize, sign: i32) {
        let shard = &self.shards[shard];
        let row = shard.namespace * self.nodes.len();
        for &node in &shard.voters {
            for counts in [&mut self.nodes[node].counts, &mut self.namespace_counts[row + node]] {
                counts.replicas += sign;
                counts.leads += sign * i32::from(shard.leader == Some(node));
            }
            self.nodes[node].bytes += f64::from(sign) * shard.bytes;
        }
        let replicas = f64::from(sign) * shard.voters.len() as f64;
        self.namespace_replicas[shard.namespace] += replicas;
        self.total_replicas += replicas;
        self.total_bytes += replicas * shard.bytes;
    }

    /// Takes the order's slots, and shows its outcome whichever stage it has reached.
    fn assume(&mut self, shard: usize, order: Order) {
        self.tally(shard, -1);
        let leader = self.shards[shard].leader;
        match order {
            Order::Move { add, remove, .. } => {
                let [add, remove] = [add, remove].map(|id| self.index_of(id?));
                let state = &mut self.shards[shard];
                state.voters.retain(|&n| Some(n) != add && Some(n) != remove);
                state.voters.extend(add);
                add.inspect(|&n| self.nodes[n].arriving += 1);
                leader.inspect(|&n| self.nodes[n].sending += 1);
                self.moves += 1;
            }
            Order::Lead { to, .. } => {
                let to = self.index_of(to);
                self.shards[shard].leader = to;
                for node in to.into_iter().chain(leader.filter(|_| leader != to)) {
                    self.nodes[node].handovers += 1;
                }
                self.handovers += 1;
            }
        }
        self.shards[shard].takes_order = false;
        self.tally(shard, 1);
    }

    pub fn order_move(&mut self, shard: usize, add: Option<usize>, remove: Option<usize>) {
        let [add, remove] = [add, remove].map(|node| node.map(|n| self.nodes[n].id));
        let order = Order::Move { shard: self.shards[shard].id, add, remove };
        self.assume(shard, order);
        self.orders.push(order);
    }

    pub fn order_lead(&mut self, shard: usize, to: usize) {
        let order = Order::Lead { shard: self.shards[shard].id, to: self.nodes[to].id };
        self.assume(shard, order);
        self.orders.push(order);
    }

    pub fn can_receive(&self, node: usize) -> bool {
        self.nodes[node].arriving < MAX_ARRIVING
    }

    pub fn can_send(&self, shard: usize) -> bool {
        self.shards[shard].leader.is_some_and(|n| self.nodes[n].sending < MAX_SENDING)
    }

    /// How many more handovers the node may take part in.
    pub fn handover_slots(&self, node: usize) -> usize {
        MAX_HANDOVERS.saturating_sub(self.nodes[node].handovers)
    }

    pub fn count_up(&self, nodes: &[usize]) -> usize {
        nodes.iter().filter(|&&n| self.nodes[n].standing.is_up()).count()
    }

    pub fn fair_replicas(&self, node: usize) -> f64 {
        self.nodes[node].share * self.total_replicas
    }

    pub fn fair_bytes(&self, node: usize) -> f64 {
        self.nodes[node].share * self.total_bytes
    }

    /// Replicas beyond the node's share. Negative if it has too few.
    pub fn excess_replicas(&self, node: usize) -> f64 {
        f64::from(self.nodes[node].counts.replicas) - self.fair_replicas(node)
    }

    /// Bytes beyond the node's share. Negative if it has too few.
    pub fn excess_bytes(&self, node: usize) -> f64 {
        self.nodes[node].bytes - self.fair_bytes(node)
    }

    /// The mean size of a replica. At least 1, so that it can divide.
    pub fn mean_bytes(&self) -> f64 {
        (self.total_bytes / self.total_replicas.max(1.0)).max(1.0)
    }

    /// What the node holds of the shard's namespace.
    pub fn of_namespace(&self, shard: usize, node: usize) -> Counts {
        self.namespace_counts[self.shards[shard].namespace * self.nodes.len() + node]
    }

    /// The node's share of the replicas of the shard's namespace.
    pub fn fair_of_namespace(&self, shard: usize, node: usize) -> f64 {
        self.nodes[node].share * self.namespace_replicas[self.shards[shard].namespace]
    }
}
