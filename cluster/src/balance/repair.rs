//! Gives each shard the right number of replicas, on nodes that stay, spread over the zones.

use super::layout::Layout;
use super::{Backlog, Standing, zones};

#[derive(Clone, Copy)]
enum Repair {
    Add { replacing: Option<usize> },
    Remove(usize),
}

pub fn plan(layout: &mut Layout) -> Backlog {
    let mut repairs = Vec::new();
    for (shard, state) in layout.shards.iter().enumerate().filter(|(_, s)| s.takes_order) {
        if let Some(repair) = fix_voters(layout, shard) {
            repairs.push((layout.count_up(&state.voters), shard, repair));
        } else if let Some(repair) = fix_zones(layout, shard) {
            repairs.push((usize::MAX, shard, repair));
        }
    }
    // The shards with the fewest live replicas go first, and those that only share a zone go last.
    repairs.sort_by_key(|&(live, ..)| live);

    let mut backlog = Backlog::Empty;
    for (_, shard, repair) in repairs {
        if start(layout, shard, repair).is_none() {
            backlog = Backlog::Waiting;
        }
    }
    backlog
}

/// Returns `None` if the repair must wait for a slot.
fn start(layout: &mut Layout, shard: usize, repair: Repair) -> Option<()> {
    if !layout.can_send(shard) {
        return None;
    }
    let (add, remove) = match repair {
        Repair::Add { replacing } => (Some(receiver(layout, shard, replacing)?), replacing),
        Repair::Remove(node) => (None, Some(node)),
    };
    // Orders given since the repair was chosen may have made another voter the one to lose.
    let remove = remove.map(|node| match layout.nodes[node].standing.stays() {
        true => least_wanted(layout, shard, |n| is_like(layout, shard, n, node)).unwrap_or(node),
        false => node,
    });
    layout.order_move(shard, add, remove);
    Some(())
}

fn fix_voters(layout: &Layout, shard: usize) -> Option<Repair> {
    let voters = &layout.shards[shard].voters;
    let standing = |node: usize| layout.nodes[node].standing;
    if voters.len() == layout.replicas && voters.iter().all(|&n| standing(n).stays()) {
        return None;
    }
    let up = layout.count_up(voters);
    let can_spare = |node| 2 * (up - usize::from(standing(node).is_up())) > voters.len() - 1;
    if voters.len() > layout.replicas {
        return least_wanted(layout, shard, can_spare).map(Repair::Remove);
    }
    if zones::fewest_neighbours(layout, shard, None).is_some() {
        let replacing = least_wanted(layout, shard, |n| !standing(n).stays());
        return Some(Repair::Add { replacing });
    }
    // With nowhere to move to, a dead replica is kept, because its node may yet return.
    let is_leaving = |node| matches!(standing(node), Standing::Leaving { .. });
    least_wanted(layout, shard, |n| is_leaving(n) && can_spare(n)).map(Repair::Remove)
}

fn fix_zones(layout: &Layout, shard: usize) -> Option<Repair> {
    let state = &layout.shards[shard];
    let neighbours = |&node: &usize| zones::neighbours(layout, shard, node, Some(node));
    let most = state.voters.iter().map(neighbours).max()?;
    if most == 0 || !state.is_movable() || zones::fewest_neighbours(layout, shard, None)? >= most {
        return None;
    }
    Some(Repair::Add { replacing: least_wanted(layout, shard, |n| neighbours(&n) == most) })
}

/// Whether losing either voter leaves the shard as safe and as well spread.
fn is_like(layout: &Layout, shard: usize, a: usize, b: usize) -> bool {
    let neighbours = |node| zones::neighbours(layout, shard, node, Some(node));
    layout.nodes[a].standing == layout.nodes[b].standing && neighbours(a) == neighbours(b)
}

/// The voter that is best lost, of those that are `eligible`.
fn least_wanted(layout: &Layout, shard: usize, eligible: impl Fn(usize) -> bool) -> Option<usize> {
    let rank = |node: usize| {
        let standing = layout.nodes[node].standing;
        let neighbours = match standing.stays() {
            true => zones::neighbours(layout, shard, node, Some(node)),
            false => usize::MAX,
        };
        (neighbours, !standing.is_up(), standing == Standing::Full)
    };
    let voters = layout.shards[shard].voters.iter().copied().filter(|&n| eligible(n));
    voters.max_by(|&a, &b| {
        let by_load = || fullness(layout, shard, a).total_cmp(&fullness(layout, shard, b));
        rank(a).cmp(&rank(b)).then_with(by_load)
    })
}

/// The node for a new replica, or `None` if the good ones are all busy.
///
/// Waiting is better than taking a node that has its share, which would pass a replica on later.
fn receiver(layout: &Layout, shard: usize, replacing: Option<usize>) -> Option<usize> {
    let nodes = zones::best_nodes(layout, shard, replacing);
    let least = nodes.iter().map(|&n| layout.excess_replicas(n)).reduce(f64::min)?;
    // A node is good if it has room for a whole replica, or if none has much more room.
    let limit = (least + 1.0).max(-1.0);
    let good = nodes.into_iter().filter(|&n| layout.excess_replicas(n) < limit);
    good.filter(|&n| layout.can_receive(n))
        .min_by(|&a, &b| fullness(layout, shard, a).total_cmp(&fullness(layout, shard, b)))
}

/// The node's excess of replicas, of bytes and of the shard's namespace, summed in replicas.
fn fullness(layout: &Layout, shard: usize, node: usize) -> f64 {
    let mean = layout.mean_bytes();
    // The larger the shard, the more it matters who has bytes to spare.
    let bytes = layout.excess_bytes(node) / mean * layout.shards[shard].bytes / mean;
    let held = f64::from(layout.of_namespace(shard, node).replicas);
    layout.excess_replicas(node) + bytes + held - layout.fair_of_namespace(shard, node)
}
