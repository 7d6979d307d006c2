mod scale;
mod simulation;

use std::ops::Range;

use self::simulation::{Cluster, unevenness};
use super::Standing::{Dead, Down, Full, Leaving, Up};
use super::{Node, Order, Shard, Standing, plan};

const SIZES: Range<u64> = 1 << 30..2 << 30;
const LEAVING: Standing = Leaving { is_up: true };

/// The order for one shard that node 0 leads, with three replicas wanted.
fn order_for(nodes: &[(&str, Standing)], voters: &[u64]) -> Option<Order> {
    let nodes = nodes.iter().zip(0..);
    let nodes = nodes.map(|(&(zone, standing), id)| Node { id, zone: zone.into(), standing });
    let shard = Shard { id: 0, namespace: 0, bytes: 1, voters: voters.into(), leader: Some(0) };
    plan(&nodes.collect::<Vec<_>>(), &[shard], 3, &[]).pop()
}

fn change(add: Option<u64>, remove: Option<u64>) -> Option<Order> {
    Some(Order::Move { shard: 0, add, remove })
}

fn settled(seed: u64, zones: &[&str], shards: usize) -> Cluster {
    let mut cluster = Cluster::new(seed, zones);
    cluster.add_shards(shards, 0, SIZES);
    cluster.settle();
    cluster
}

#[test]
fn dead_and_unknown_voters_are_replaced_but_down_ones_are_not() {
    let with = |third| [("", Up), ("", Up), ("", third), ("", Full), ("", Up)];
    assert_eq!(order_for(&with(Dead), &[0, 1, 2]), change(Some(4), Some(2)));
    assert_eq!(order_for(&with(Dead), &[0, 1, 9]), change(Some(4), Some(9)));
    assert_eq!(order_for(&with(Dead), &[0, 1]), change(Some(4), None));
    assert_eq!(order_for(&with(Down), &[0, 1, 2]), None);
}

#[test]
fn with_nowhere_to_go_a_leaving_replica_is_dropped_only_if_that_is_safe() {
    let order = |second, third| order_for(&[("", Up), ("", second), ("", third)], &[0, 1, 2]);
    assert_eq!(order(Up, LEAVING), change(None, Some(2)));
    assert_eq!(order(Up, Leaving { is_up: false }), change(None, Some(2)));
    assert_eq!(order(Down, LEAVING), None);
    assert_eq!(order(Up, Dead), None);
    assert_eq!(order_for(&[("", LEAVING)], &[0]), None);
}

#[test]
fn the_surplus_replica_that_goes_is_the_least_useful() {
    let order = |a, b| order_for(&[("a", Up), ("b", Up), a, b], &[0, 1, 2, 3]);
    assert_eq!(order(("b", Up), ("c", Dead)), change(None, Some(3)));
    assert_eq!(order(("b", Full), ("c", Up)), change(None, Some(2)));
    assert_eq!(order(("c", Down), ("d", Up)), change(None, Some(2)));
}

#[test]
fn a_shard_without_a_leader_gets_no_order() {
    let mut cluster = settled(0, &[""; 4], 8);
    cluster.nodes[1].standing = Dead;
    cluster.shards.iter_mut().for_each(|shard| shard.leader = None);
    assert_eq!(plan(&cluster.nodes, &cluster.shards, 3, &[]), []);
    assert_eq!(plan(&[], &cluster.shards, 3, &[]), []);
    assert_eq!(plan(&cluster.nodes, &[], 3, &[]), []);
}

#[test]
fn every_stage_of_a_move_gives_the_same_plan() {
    let mut cluster = settled(0, &[""; 3], 30);
    cluster.add_nodes(&[""; 3]);
    cluster.shards[0].leader = Some(0);
    let under_way = [Order::Move { shard: 0, add: Some(3), remove: Some(2) }];
    let plans = [vec![0, 1, 2], vec![0, 1, 2, 3], vec![0, 1, 3]].map(|voters| {
        cluster.shards[0].voters = voters;
        plan(&cluster.nodes, &cluster.shards, 3, &under_way)
    });
    assert!(!plans[0].is_empty() && plans[0] == plans[1] && plans[1] == plans[2]);
}

#[test]
fn three_nodes_grow_to_six_and_lose_one() {
    let mut worst = [0.0f64; 3];
    for seed in 0..124 {
        let mut cluster = settled(seed, &[""; 3], 30 + seed as usize % 31);
        cluster.add_nodes(&[""; 3]);
        for _ in 0..2 {
            cluster.settle();
            cluster.assert_repaired();
            let (now, leads) = (cluster.unevenness(), cluster.leads(None));
            assert!(leads.iter().all(|a| leads.iter().all(|b| a - b <= 1.0)), "{leads:?}");
            worst = [0, 1, 2].map(|i| worst[i].max(now[i]));
            cluster.nodes[seed as usize % 6].standing = LEAVING;
        }
    }
    println!("furthest from even in replicas, bytes and leads: {worst:.3?}");
    assert!(worst[0] < 0.15 && worst[1] < 0.12 && worst[2] < 0.17);
}

#[test]
fn sizes_that_wobble_do_not_keep_replicas_moving() {
    let mut moved = [0.0; 2];
    for seed in 0..62 {
        let mut cluster = settled(seed, &[""; 6], 30 + seed as usize % 31);
        let sizes: Vec<_> = cluster.shards.iter().map(|shard| shard.bytes as f64).collect();
        for sum in &mut moved {
            cluster.moved = [0.0; 2];
            for _ in 0..100 {
                for (shard, size) in cluster.shards.iter_mut().zip(&sizes) {
                    shard.bytes = (size * (0.94 + 0.12 * cluster.rng.f64())) as u64;
                }
                cluster.step();
            }
            *sum += cluster.moved[0];
        }
    }
    println!("moves in 62 clusters, in the first and the second 100 wobbles: {moved:?}");
    // A node that came to rest at the very edge of the tolerance may be corrected once.
    assert!(moved[0] <= 6.0 && moved[1] == 0.0);
}

#[test]
fn empty_shards_spread_beside_large_ones() {
    for seed in 0..10 {
        let mut cluster = Cluster::new(seed, &[""; 6]);
        cluster.add_shards(300, 0, 0..1);
        cluster.add_shards(seed as usize % 2 * 36, 1, SIZES);
        cluster.settle();
        assert!(cluster.unevenness().iter().all(|&u| u <= 0.1), "{:?}", cluster.unevenness());
        assert!(cluster.moved[0] <= 1.1 * 1.5 * cluster.shards.len() as f64);
    }
}

#[test]
fn bytes_even_out_when_counts_already_are() {
    for seed in 0..20 {
        let mut cluster = settled(seed, &[""; 6], 120);
        cluster.shards.iter_mut().filter(|s| s.voters.contains(&0)).for_each(|s| s.bytes *= 3);
        cluster.settle();
        let [replicas, bytes, _] = cluster.unevenness();
        assert!(replicas <= 0.25 && bytes <= 0.1, "{replicas} {bytes}");
    }
}

#[test]
fn a_new_namespace_spreads_over_all_nodes() {
    for seed in 0..20 {
        let mut cluster = settled(seed, &[""; 6], 60);
        cluster.add_shards(24, 1, SIZES);
        cluster.settle();
        let new = &cluster.shards[60..];
        let held = |node| new.iter().filter(|s| s.voters.contains(&node)).count() as f64;
        let (held, leads) = (cluster.up().map(held).collect::<Vec<_>>(), cluster.leads(Some(1)));
        assert!(unevenness(&held) <= 0.25 && unevenness(&leads) <= 0.25, "{held:?} {leads:?}");
    }
}

#[test]
fn zones_of_different_sizes_are_even_within() {
    for zones in [&["a", "a", "a", "b", "b", "c"][..], &["a", "a", "a", "a", "a", "b", "b"]] {
        let cluster = settled(0, zones, 90);
        cluster.assert_repaired();
        for zone in ["a", "b"] {
            let loads = cluster.loads().into_iter().zip(zones).filter(|&(_, &z)| z == zone);
            assert!(unevenness(&loads.map(|(load, _)| load[1]).collect::<Vec<_>>()) <= 0.1);
        }
    }
}

#[test]
fn leads_pass_along_a_chain() {
    let mut cluster = Cluster::new(0, &[""; 3]);
    cluster.add_shards(3, 0, 0..1);
    cluster.shards[..2].iter_mut().for_each(|shard| shard.voters = vec![0, 1]);
    cluster.shards[2] = Shard { voters: vec![1, 2], leader: Some(1), ..cluster.shards[2] };
    let chain = [Order::Lead { shard: 2, to: 2 }, Order::Lead { shard: 0, to: 1 }];
    // With these zones the replicas are already where they should be.
    cluster.nodes.iter_mut().zip(["a", "b", "a"]).for_each(|(node, zone)| node.zone = zone.into());
    assert_eq!(plan(&cluster.nodes, &cluster.shards, 2, &[]), chain);
    cluster.nodes[2].standing = Full;
    assert_eq!(plan(&cluster.nodes, &cluster.shards, 2, &[]), []);
}

#[test]
fn random_clusters_come_to_rest_whatever_befalls_them() {
    for seed in 0..300 {
        let mut cluster = Cluster::new(seed, &["a"]);
        let mut rng = cluster.rng.fork();
        let zones = &["a", "b", "", "c", "d"][..rng.usize(1..=5)];
        for namespace in 0..3 {
            cluster.add_shards(rng.usize(1..20), namespace, 0..1 << rng.u32(..32));
        }
        for _ in 0..20 {
            let node = rng.usize(..cluster.nodes.len());
            match rng.u32(..4) {
                0 => cluster.add_nodes(&[zones[rng.usize(..zones.len())]]),
                1 => cluster.split(rng.usize(..cluster.shards.len())),
                _ => cluster.nodes[node].standing = [Up, Full, Down, Dead, LEAVING][rng.usize(..5)],
            }
            if rng.bool() {
                cluster.settle();
            }
            cluster.step();
        }
        cluster.nodes.iter_mut().for_each(|node| node.standing = Up);
        cluster.settle();
        cluster.assert_repaired();
    }
}
