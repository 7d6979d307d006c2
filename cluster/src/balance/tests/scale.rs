//! A hundred nodes and ten thousand shards: how much moves, against the least that could.

use std::time::Instant;

use super::simulation::{Cluster, Load, REPLICAS};
use super::{Dead, Down, LEAVING, SIZES, Up, plan};

const ZONES: [&str; 5] = ["a", "b", "c", "d", "e"];

/// Starts with each shard on random nodes of different zones.
fn large_cluster(seed: u64) -> Cluster {
    let mut cluster = Cluster::new(seed, &ZONES.repeat(20));
    for (namespace, count) in [6000, 3000, 900, 90, 10].into_iter().enumerate() {
        cluster.add_shards(count, namespace as u64, SIZES);
    }
    for shard in &mut cluster.shards {
        let zones = cluster.rng.choose_multiple(0..5, REPLICAS);
        shard.voters = zones.iter().map(|zone| zone + 5 * cluster.rng.u64(..20)).collect();
        shard.leader = None;
    }
    cluster
}

/// The least that any balancer must copy to get from `before` to a cluster as even as this one.
///
/// Each node must be brought up to the emptiest node of the outcome. Each must also be brought down
/// to the fullest, or to nothing if it is gone. One copy can serve both, so the larger sum counts.
/// A node that must gain or lose replicas must also gain or lose that many of the smallest shard.
fn least_possible(cluster: &Cluster, before: &[Load]) -> Load {
    let after = cluster.loads();
    let levels = |i: usize| cluster.up().map(|n| after[n as usize][i]).collect::<Vec<_>>();
    let low = [0, 1].map(|i| levels(i).into_iter().fold(f64::MAX, f64::min));
    let high = [0, 1].map(|i| levels(i).into_iter().fold(0.0, f64::max));
    let add_gap = |sum: &mut Load, from: Load, to: Load| {
        let replicas = (to[0] - from[0]).max(0.0);
        sum[0] += replicas;
        sum[1] += (to[1] - from[1]).max(replicas * SIZES.start as f64);
    };
    let (mut arriving, mut departing) = ([0.0; 2], [0.0; 2]);
    for (index, node) in cluster.nodes.iter().enumerate() {
        let held = before.get(index).copied().unwrap_or_default();
        let (low, high) = if node.standing == Up { (low, high) } else { Default::default() };
        add_gap(&mut arriving, held, low);
        add_gap(&mut departing, high, held);
    }
    [0, 1].map(|i| arriving[i].max(departing[i]))
}

fn measure(cluster: &mut Cluster, name: &str, event: impl FnOnce(&mut Cluster)) {
    let before = cluster.loads();
    cluster.moved = [0.0; 2];
    event(cluster);
    cluster.settle();
    cluster.assert_repaired();
    let least = least_possible(cluster, &before);
    let ratios = [0, 1].map(|i| cluster.moved[i] / least[i]);
    let (moves, unevenness) = (cluster.moved[0], cluster.unevenness());
    println!("{name}: {moves} moves, {ratios:.2?} of the least, {unevenness:.3?} from even");
    assert!(ratios.iter().all(|&ratio| ratio <= 1.5));
    assert!(unevenness.iter().all(|&distance| distance <= 0.1));
}

fn run(cluster: &mut Cluster, steps: usize) {
    (0..steps).for_each(|_| _ = cluster.step());
}

#[test]
fn a_hundred_nodes_converge_and_move_little_more_than_they_must() {
    let cluster = &mut large_cluster(1);
    measure(cluster, "a random start", |_| {});
    measure(cluster, "ten nodes join", |c| c.add_nodes(&ZONES.repeat(2)));
    measure(cluster, "three in one zone die", |c| {
        [0, 5, 10].into_iter().for_each(|n| c.nodes[n].standing = Dead);
    });
    measure(cluster, "five leave", |c| (20..25).for_each(|n| c.nodes[n].standing = LEAVING));
    measure(cluster, "one is replaced", |c| {
        c.nodes[31].standing = Dead;
        c.add_nodes(&["b"]);
    });
    measure(cluster, "joins, outages, a death and a removal overlap", |c| {
        c.add_nodes(&["a", "a", "c", "f", "f", "f"]);
        run(c, 20);
        (40..43).for_each(|n| c.nodes[n].standing = Down);
        run(c, 20);
        c.nodes[40].standing = Dead;
        c.nodes[53].standing = LEAVING;
        run(c, 20);
        (41..43).for_each(|n| c.nodes[n].standing = Up);
    });

    let start = Instant::now();
    assert_eq!(plan(&cluster.nodes, &cluster.shards, REPLICAS, &[]), []);
    println!("a call at rest: {:?}", start.elapsed());
}
