//! Five nodes with tiny shards, which split and move while every fault is inflicted.
//!
//! Shards do not merge. So each round of faults has a namespace of its own, which is dropped after
//! it, and a run ends with the round in which its time is up.

mod scans;
mod splitter;
mod watches;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::task::JoinSet;

use super::{
    DISK_BYTES, FLOORS, ONE_AT_A_TIME, clients::Clients, counter, endure, expiry, faults::Fault,
    length, nemesis::Nemesis, rejection, start,
};
use crate::rig::{Cluster, Settings, by_slash, create_sharded};

const NODES: usize = 5;
const SHARD_FLOORS: [(&str, f64); 2] = [(scans::SCANS, 0.2), (splitter::SPLITS, 0.05)];

fn settings() -> Settings {
    Settings::new().flag("--shard-size", "16KiB").flag("--dead-after", 5)
}

async fn new_namespace(cluster: &Cluster, name: &str) -> Arc<Clients> {
    create_sharded(&cluster.client().await, name, by_slash()).await;
    Clients::connect(cluster, name).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes: make cluster-test"]
async fn long_run() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (mut cluster, mut rng) = start(settings().small_disks(DISK_BYTES), NODES).await;
    let mut kinds = Fault::possible_in(&cluster);
    kinds.push(Fault::StayDead);
    let mut nemesis = Nemesis::new(&mut cluster, rng.fork()).await;
    let (started, mut rounds, mut splits) = (Instant::now(), 0_u64, 0);
    while rounds == 0 || started.elapsed() < length() {
        rounds += 1;
        // Each name comes back, so that what is left of a dropped namesake would be met.
        let name = format!("sharded-{}", rounds % 2);
        nemesis.cluster.note(format!("round {rounds}, in {name}"));
        let clients = new_namespace(nemesis.cluster, &name).await;
        let mut tasks = JoinSet::new();
        scans::spawn(&mut tasks, &clients, &mut rng).await;
        watches::spawn(&mut tasks, &clients, &name, &mut rng).await;
        expiry::spawn(&mut tasks, &clients, &name, &mut rng);
        tasks.spawn(splitter::split_everywhere(clients.clone(), rng.fork()));

        let seconds = endure(tasks, &clients, &mut rng, nemesis.run(&kinds, Duration::ZERO)).await;
        let (shards, keys) = nemesis.cluster.assert_shards_agree().await;
        println!("{shards:8} shards tile {name}, and their replicas agree on {keys} keys");
        splits += shards - 1;
        clients.assert_floors(&FLOORS, seconds);
        clients.assert_floors(&SHARD_FLOORS, seconds);
        counter::assert_watched(&clients);
        clients.failover.drop_namespace(&name).await.unwrap();
    }
    println!("In all {rounds} rounds, of {:.0?}:", started.elapsed());
    nemesis.report().await;
    let moves = nemesis.moves();
    println!("{splits:8} splits\n{moves:8} moves, at least");
    assert!(moves >= 20 * rounds, "too few replicas moved to show anything");
    cluster.assert_replicas_agree().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "part of make cluster-test"]
async fn the_checker_rejects_shards_that_skip_the_epoch_check() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let sabotaged = settings().env("TIERKV_TEST_SABOTAGE", "skip-epoch-check");
    let (mut cluster, rng) = start(sabotaged, NODES).await;
    let clients = new_namespace(&cluster, "sharded").await;
    let (mut tasks, started) = (JoinSet::new(), Instant::now());
    tasks.spawn(splitter::chase_registers(clients.clone()));
    let rejected = rejection(&mut cluster, &clients, tasks, rng).await;
    let (took, splits) = (started.elapsed(), clients.counted(splitter::SPLITS));
    println!("As it should be, {}, after {took:.0?} and {splits} splits", rejected.headline());
}
