//! What zones allow: where a replica may go.

use super::layout::Layout;

/// How many of the shard's voters that stay, `except` aside, are in the zone of `node`.
pub fn neighbours(layout: &Layout, shard: usize, node: usize, except: Option<usize>) -> usize {
    let zone = layout.nodes[node].zone;
    let others = layout.shards[shard].voters.iter().filter(|&&n| Some(n) != except);
    others.filter(|&&n| layout.nodes[n].zone == zone && layout.nodes[n].standing.stays()).count()
}

/// Whether a replica can move without leaving its shard less well spread.
pub fn allows(layout: &Layout, shard: usize, from: usize, to: usize) -> bool {
    !layout.shards[shard].voters.contains(&to)
        && neighbours(layout, shard, to, Some(from)) <= neighbours(layout, shard, from, Some(from))
}

/// The fewest neighbours that a new replica could have. `None` if no node can take one.
pub fn fewest_neighbours(layout: &Layout, shard: usize, except: Option<usize>) -> Option<usize> {
    let voters = &layout.shards[shard].voters;
    let open = layout.open_zones.iter().filter(|zone| zone.iter().any(|n| !voters.contains(n)));
    open.map(|zone| neighbours(layout, shard, zone[0], except)).min()
}

/// The nodes on which a new replica would have the fewest neighbours.
pub fn best_nodes(layout: &Layout, shard: usize, except: Option<usize>) -> Vec<usize> {
    let fewest = fewest_neighbours(layout, shard, except);
    let zones = layout.open_zones.iter();
    let best = zones.filter(|zone| Some(neighbours(layout, shard, zone[0], except)) == fewest);
    best.flatten().copied().filter(|n| !layout.shards[shard].voters.contains(n)).collect()
}
