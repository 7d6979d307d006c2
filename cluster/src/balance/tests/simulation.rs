//! A cluster without processes, which carries out orders and checks each against the rules.

use std::collections::{BTreeMap, BTreeSet};

use super::super::{Node, Order, Shard, Standing, plan};

pub const REPLICAS: usize = 3;

/// A node's or a cluster's replicas and bytes, in that order.
pub type Load = [f64; 2];

/// Nodes and shards have their indices as ids.
pub struct Cluster {
    pub nodes: Vec<Node>,
    pub shards: Vec<Shard>,
    pub rng: fastrand::Rng,
    /// The fraction of orders that fail.
    pub failures: f64,
    /// What the moves that succeeded have copied.
    pub moved: Load,
    under_way: Vec<Order>,
}

impl Cluster {
    pub fn new(seed: u64, zones: &[&str]) -> Self {
        let (nodes, shards, under_way) = Default::default();
        let rng = fastrand::Rng::with_seed(seed);
        let mut cluster = Self { nodes, shards, rng, failures: 0.1, moved: [0.0; 2], under_way };
        cluster.add_nodes(zones);
        cluster
    }

    pub fn add_nodes(&mut self, zones: &[&str]) {
        for &zone in zones {
            let id = self.nodes.len() as u64;
            self.nodes.push(Node { id, zone: zone.into(), standing: Standing::Up });
        }
    }

    /// Adds shards as splits leave them: on the first nodes, with one leader.
    pub fn add_shards(&mut self, count: usize, namespace: u64, sizes: std::ops::Range<u64>) {
        for _ in 0..count {
            let (id, bytes) = (self.shards.len() as u64, self.rng.u64(sizes.clone()));
            let voters = (0..REPLICAS.min(self.nodes.len()) as u64).collect();
            self.shards.push(Shard { id, namespace, bytes, voters, leader: Some(0) });
        }
    }

    pub fn split(&mut self, shard: usize) {
        self.shards[shard].bytes /= 2;
        self.shards.push(Shard { id: self.shards.len() as u64, ..self.shards[shard].clone() });
    }

    /// Runs until there is nothing to order.
    pub fn settle(&mut self) {
        assert!((0..20_000).any(|_| !self.step()), "no rest: {:?}", self.under_way);
    }

    /// Plans once, and ends about half of the orders. Returns whether there were any.
    pub fn step(&mut self) -> bool {
        self.elect();
        let orders = plan(&self.nodes, &self.shards, REPLICAS, &self.under_way);
        self.under_way.extend(&orders);
        self.check_limits(&orders);
        orders.iter().for_each(|&order| self.check(order));
        let is_busy = !self.under_way.is_empty();
        for order in std::mem::take(&mut self.under_way) {
            if self.rng.bool() {
                self.under_way.push(order);
            } else if self.rng.f64() >= self.failures {
                self.carry_out(order);
            }
        }
        is_busy
    }

    fn standing(&self, node: u64) -> Standing {
        self.nodes[node as usize].standing
    }

    fn elect(&mut self) {
        for shard in &mut self.shards {
            let is_up = |&n: &u64| self.nodes[n as usize].standing.is_up();
            if 2 * shard.voters.iter().filter(|n| is_up(n)).count() <= shard.voters.len() {
                shard.leader = None;
            } else if !shard.leader.is_some_and(|n| is_up(&n) && shard.voters.contains(&n)) {
                let up: Vec<_> = shard.voters.iter().copied().filter(is_up).collect();
                shard.leader = self.rng.choice(up);
            }
        }
    }

    fn carry_out(&mut self, order: Order) {
        let is_up = |node: u64| self.nodes[node as usize].standing.is_up();
        let shard = &mut self.shards[order.shard() as usize];
        match order {
            Order::Lead { to, .. } if is_up(to) => shard.leader = Some(to),
            Order::Move { add, remove, .. } if shard.leader.is_some() && add.is_none_or(is_up) => {
                shard.voters.retain(|&n| Some(n) != remove);
                shard.voters.extend(add);
                if add.is_some() {
                    self.moved = [self.moved[0] + 1.0, self.moved[1] + shard.bytes as f64];
                }
            }
            _ => {}
        }
    }

    /// Elections can push a node over a limit, so only the slots that new orders take are judged.
    fn check_limits(&self, new: &[Order]) {
        let shards: BTreeSet<_> = self.under_way.iter().map(Order::shard).collect();
        assert_eq!(shards.len(), self.under_way.len(), "two orders for one shard");
        let slots = |order: &Order| {
            let leader = self.shards[order.shard() as usize].leader;
            match *order {
                Order::Move { add, .. } => [("arriving", add, 2), ("sending", leader, 2)],
                Order::Lead { to, .. } => {
                    [("handovers", Some(to), 8), ("handovers", leader.filter(|&n| n != to), 8)]
                }
            }
        };
        let mut taken = BTreeMap::new();
        self.under_way.iter().flat_map(slots).for_each(|slot| *taken.entry(slot).or_insert(0) += 1);
        for slot @ (_, node, limit) in new.iter().flat_map(slots) {
            assert!(node.is_none() || taken[&slot] <= limit, "over the limit: {slot:?}");
        }
    }

    fn check(&self, order: Order) {
        let shard = &self.shards[order.shard() as usize];
        assert!(shard.leader.is_some(), "{order:?} for {shard:?}");
        match order {
            Order::Lead { to, .. } => {
                assert!(shard.voters.contains(&to) && shard.leader != Some(to));
                assert!(self.standing(to).is_up() && self.standing(to).stays());
            }
            Order::Move { add: None, .. } => assert!(shard.voters.len() > 1),
            Order::Move { add: Some(add), remove, .. } => {
                assert!(self.standing(add) == Standing::Up && !shard.voters.contains(&add));
                assert!(remove.is_none_or(|n| shard.voters.contains(&n)));
                if remove.is_some_and(|n| self.standing(n).stays()) {
                    assert!(shard.voters.iter().all(|&n| self.standing(n).is_up()));
                    assert!(self.neighbours(shard, add, remove) <= self.crowding(shard, remove));
                } else {
                    assert_eq!(Some(self.neighbours(shard, add, None)), self.fewest(shard, None));
                }
            }
        }
    }

    /// The voters that stay and share the zone of `node`, `except` aside.
    fn neighbours(&self, shard: &Shard, node: u64, except: Option<u64>) -> usize {
        let zone = |node: u64| &self.nodes[node as usize].zone;
        let stay = shard.voters.iter().filter(|&&n| Some(n) != except && self.standing(n).stays());
        stay.filter(|&&n| !zone(n).is_empty() && zone(n) == zone(node)).count()
    }

    fn crowding(&self, shard: &Shard, voter: Option<u64>) -> usize {
        voter.map_or(0, |node| self.neighbours(shard, node, voter))
    }

    fn fewest(&self, shard: &Shard, except: Option<u64>) -> Option<usize> {
        let free = self.up().filter(|n| !shard.voters.contains(n));
        free.map(|node| self.neighbours(shard, node, except)).min()
    }

    pub fn up(&self) -> impl Iterator<Item = u64> {
        self.nodes.iter().filter(|node| node.standing == Standing::Up).map(|node| node.id)
    }

    /// Every shard has its replicas, on nodes that stay, and none could be spread better.
    pub fn assert_repaired(&self) {
        let staying = self.nodes.iter().filter(|node| node.standing.stays()).count();
        for shard in &self.shards {
            assert_eq!(shard.voters.len(), REPLICAS.min(staying), "{shard:?}");
            for &voter in &shard.voters {
                assert!(self.standing(voter).stays(), "{shard:?}");
                let now = self.crowding(shard, Some(voter));
                assert!(now == 0 || self.fewest(shard, Some(voter)).is_none_or(|n| n >= now));
            }
        }
    }

    pub fn loads(&self) -> Vec<Load> {
        let mut loads = vec![[0.0; 2]; self.nodes.len()];
        for shard in &self.shards {
            for &node in &shard.voters {
                loads[node as usize][0] += 1.0;
                loads[node as usize][1] += shard.bytes as f64;
            }
        }
        loads
    }

    /// How many shards each node that is up leads, of one namespace or of all.
    pub fn leads(&self, namespace: Option<u64>) -> Vec<f64> {
        let shards = || self.shards.iter().filter(|s| namespace.is_none_or(|n| n == s.namespace));
        self.up().map(|n| shards().filter(|s| s.leader == Some(n)).count() as f64).collect()
    }

    /// How far the worst node that is up is from the mean: in replicas, bytes and leads.
    pub fn unevenness(&self) -> [f64; 3] {
        let loads = self.loads();
        let column = |i: usize| self.up().map(|n| loads[n as usize][i]).collect::<Vec<_>>();
        [column(0), column(1), self.leads(None)].map(|values| unevenness(&values))
    }
}

/// The largest distance from the mean, as a fraction of it.
pub fn unevenness(values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    values.iter().map(|value| (value - mean).abs() / mean.max(1e-9)).fold(0.0, f64::max)
}
