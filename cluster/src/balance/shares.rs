//! The nodes, and how much of the whole each should hold.

use super::Standing;

/// What a node holds, in all or of one namespace.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub replicas: i32,
    pub leads: i32,
}

pub struct NodeState {
    pub id: u64,
    pub zone: usize,
    pub standing: Standing,
    /// The fraction of all replicas, and of all bytes, that the node should hold.
    pub share: f64,
    pub counts: Counts,
    pub bytes: f64,
    pub arriving: usize,
    pub sending: usize,
    pub handovers: usize,
}

/// The nodes whose standing is `wanted`, by zone.
pub fn group(nodes: &[NodeState], wanted: impl Fn(Standing) -> bool) -> Vec<Vec<usize>> {
    let mut zones = vec![Vec::new(); nodes.len()];
    for (index, node) in nodes.iter().enumerate().filter(|(_, node)| wanted(node.standing)) {
        zones[node.zone].push(index);
    }
    zones.retain(|zone| !zone.is_empty());
    zones
}

/// Gives the nodes that stay the most equal shares that keep each shard spread over the zones.
///
/// With three replicas in three zones, for example, each zone holds a third however small it is.
pub fn assign_shares(nodes: &mut [NodeState], replicas: usize) {
    let zones = group(nodes, Standing::stays);
    let room = |depth: usize| zones.iter().map(|zone| zone.len().min(depth)).sum::<usize>();
    let replicas = room(replicas).min(replicas);
    // A well spread shard has `depth` or `depth - 1` replicas in each zone that has the nodes.
    let Some(depth) = (1..=replicas).find(|&depth| room(depth) >= replicas) else { return };
    let held = |zone: &[usize], per_node: f64| {
        let (least, most) = (zone.len().min(depth - 1), zone.len().min(depth));
        (per_node * zone.len() as f64).clamp(least as f64, most as f64)
    };
    // Bisect for the load on a node at which the zones together hold every replica.
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..48 {
        let middle = f64::midpoint(low, high);
        if zones.iter().map(|zone| held(zone, middle)).sum::<f64>() < replicas as f64 {
            low = middle;
        } else {
            high = middle;
        }
    }
    for zone in &zones {
        for &node in zone {
            nodes[node].share = held(zone, high) / (zone.len() * replicas) as f64;
        }
    }
}
