//! Nodes under seeded faults, while clients check every promise.
//!
//! `TIERKV_CLUSTER_SEED` fixes the faults and the clients' choices, though not their timing. A run
//! lasts for `TIERKV_CLUSTER_SECONDS`, or until each kind of fault has come up if that is longer.
//! These tests need a server with test hooks.

mod clients;
mod counter;
mod expiry;
mod faults;
mod history;
mod membership;
mod model;
pub mod money;
mod nemesis;
mod registers;
mod shards;
mod snapshots;

use std::{
    panic,
    sync::Arc,
    time::{Duration, Instant},
};

use fastrand::Rng;
use tierkv_tests::PATIENCE;
use tokio::{sync::Mutex, task::JoinSet};

use self::{
    clients::Clients,
    faults::Fault,
    history::{Checker, Rejected},
    nemesis::Nemesis,
};
use crate::{
    rig::{Cluster, Settings},
    setting,
};

/// Runs that shared the cores would starve each other's clients.
static ONE_AT_A_TIME: Mutex<()> = Mutex::const_new(());

const DISK_BYTES: u64 = 768 << 20;

/// The least that must succeed in each second of a run, on average.
const FLOORS: [(&str, f64); 6] = [
    (registers::READS, 10.0),
    (registers::WRITES, 5.0),
    (counter::RAISES, 2.0),
    (money::TRANSFERS, 1.0),
    (money::AUDITS, 0.5),
    (expiry::EXPIRIES, 0.2),
];

fn length() -> Duration {
    Duration::from_secs(setting("TIERKV_CLUSTER_SECONDS").unwrap_or(60))
}

async fn start(settings: Settings, nodes: usize) -> (Cluster, Rng) {
    let seed = setting("TIERKV_CLUSTER_SEED").unwrap_or_else(|| fastrand::u64(..1 << 32));
    println!("TIERKV_CLUSTER_SEED={seed}");
    let mut cluster = settings.short_log().flag("--watch-history", "8MiB").start(nodes).await;
    cluster.note(format!("TIERKV_CLUSTER_SEED={seed}"));
    (cluster, Rng::with_seed(seed))
}

/// Waits for all of `tasks`, and passes on the first panic at once.
async fn finish(tasks: &mut JoinSet<()>) {
    while let Some(ended) = tasks.join_next().await {
        ended.unwrap_or_else(|error| panic::resume_unwind(error.into_panic()));
    }
}

/// Adds the registers and the money to `tasks`, and runs them all for as long as `faults` does.
/// Returns how many seconds that was.
async fn endure(
    mut tasks: JoinSet<()>,
    clients: &Arc<Clients>,
    rng: &mut Rng,
    faults: impl Future<Output = ()>,
) -> f64 {
    money::spawn(&mut tasks, clients, rng).await;
    let checker = Checker::new(clients, registers::spawn(&mut tasks, clients, rng));
    tasks.spawn(async { checker.run().await.unwrap_or_else(|rejected| panic!("{rejected}")) });
    let started = Instant::now();
    tokio::select! {
        () = faults => {}
        () = finish(&mut tasks) => unreachable!("the clients go on until they are stopped"),
    }
    let seconds = started.elapsed().as_secs_f64();
    clients.stop();
    tokio::time::timeout(PATIENCE, finish(&mut tasks)).await.expect("the clients finish");
    println!("In {seconds:.0} s:");
    clients.report();
    seconds
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes: make cluster-test"]
async fn long_run() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (mut cluster, mut rng) = start(Settings::new().small_disks(DISK_BYTES), 3).await;
    let clients = Clients::connect(&cluster, "default").await;
    let mut tasks = JoinSet::new();
    clients.failover.create_ttl_namespace("expiring").await.unwrap();
    counter::spawn(&mut tasks, &clients, &mut rng).await;
    expiry::spawn(&mut tasks, &clients, "expiring", &mut rng);

    let kinds = Fault::possible_in(&cluster);
    let mut nemesis = Nemesis::new(&mut cluster, rng.fork()).await;
    let seconds = endure(tasks, &clients, &mut rng, nemesis.run(&kinds, length())).await;
    nemesis.report().await;
    println!("{:8} keys on each replica", cluster.assert_replicas_agree().await);
    clients.assert_floors(&FLOORS, seconds);
    counter::assert_watched(&clients);
}

/// Runs the linearizability check with no other, so that nothing else can fail in its place.
async fn rejection(
    cluster: &mut Cluster,
    clients: &Arc<Clients>,
    mut tasks: JoinSet<()>,
    mut rng: Rng,
) -> Rejected {
    let checker = Checker::new(clients, registers::spawn(&mut tasks, clients, &mut rng));
    let mut nemesis = Nemesis::new(cluster, rng.fork()).await;
    let kinds = [Fault::IsolateLeader, Fault::PauseLeader, Fault::KillLeader];
    tokio::select! {
        verdict = checker.run() => verdict.expect_err("the checker goes on until it rejects"),
        () = nemesis.run(&kinds, PATIENCE) => {
            clients.report();
            panic!("the checker did not notice the sabotage")
        }
        () = finish(&mut tasks) => unreachable!("the clients go on until they are stopped"),
    }
}

async fn rejection_under(sabotage: &'static str) -> Rejected {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (mut cluster, rng) = start(Settings::new().env("TIERKV_TEST_SABOTAGE", sabotage), 3).await;
    let clients = Clients::connect(&cluster, "default").await;
    rejection(&mut cluster, &clients, JoinSet::new(), rng).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "part of make cluster-test"]
async fn the_checker_rejects_reads_that_skip_the_barrier() {
    println!("As it should be, {}", rejection_under("skip-read-barrier").await.headline());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "part of make cluster-test"]
async fn the_checker_rejects_writes_that_are_answered_early() {
    println!("As it should be, {}", rejection_under("answer-early").await.headline());
}
