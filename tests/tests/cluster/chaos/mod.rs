//! Three nodes under seeded faults, while clients check every promise.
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
mod snapshots;

use std::{
    panic,
    sync::Arc,
    time::{Duration, Instant},
};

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

/// The least that must succeed in each second of a run, on average.
const FLOORS: [(&str, f64); 6] = [
    (registers::READS, 10.0),
    (registers::WRITES, 5.0),
    (counter::RAISES, 2.0),
    (money::TRANSFERS, 1.0),
    (money::AUDITS, 0.5),
    (expiry::EXPIRIES, 0.2),
];

async fn start(settings: Settings) -> (Cluster, Arc<Clients>, u64) {
    let seed = setting("TIERKV_CLUSTER_SEED").unwrap_or_else(|| fastrand::u64(..1 << 32));
    println!("TIERKV_CLUSTER_SEED={seed}");
    let mut cluster = settings.short_log().flag("--watch-history", "8MiB").start(3).await;
    cluster.note(format!("TIERKV_CLUSTER_SEED={seed}"));
    let clients = Arc::new(Clients::connect(&cluster).await);
    (cluster, clients, seed)
}

/// Waits for all of `tasks`, and passes on the first panic at once.
async fn finish(tasks: &mut JoinSet<()>) {
    while let Some(ended) = tasks.join_next().await {
        ended.unwrap_or_else(|error| panic::resume_unwind(error.into_panic()));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes: make cluster-test"]
async fn long_run() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let length = Duration::from_secs(setting("TIERKV_CLUSTER_SECONDS").unwrap_or(60));
    let (mut cluster, clients, seed) = start(Settings::new().small_disks(768 << 20)).await;
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut tasks = JoinSet::new();
    counter::spawn(&mut tasks, &clients, &mut rng).await;
    money::spawn(&mut tasks, &clients, &mut rng).await;
    expiry::spawn(&mut tasks, &clients, &mut rng).await;
    let checker = Checker::new(&clients, registers::spawn(&mut tasks, &clients, &mut rng));
    tasks.spawn(async { checker.run().await.unwrap_or_else(|rejected| panic!("{rejected}")) });

    let has_disks = cluster.nodes.iter().all(|node| node.disk.is_some());
    let kinds: Vec<_> =
        Fault::ALL.into_iter().filter(|it| has_disks || !it.needs_disks()).collect();
    let started = Instant::now();
    let mut nemesis = Nemesis::new(&mut cluster, rng.fork()).await;
    tokio::select! {
        () = nemesis.run(&kinds, length) => {}
        () = finish(&mut tasks) => unreachable!("the clients go on until they are stopped"),
    }
    let seconds = started.elapsed().as_secs_f64();
    clients.stop();
    tokio::time::timeout(PATIENCE, finish(&mut tasks)).await.expect("the clients finish");
    println!("{seconds:.0} s with TIERKV_CLUSTER_SEED={seed}");
    nemesis.report().await;
    clients.report();
    println!("{:8} keys on each replica", cluster.assert_replicas_agree().await);
    for (what, rate) in FLOORS {
        let (count, floor) = (clients.counted(what), (rate * seconds) as u64);
        assert!(count >= floor, "only {count} {what}, and a run needs {floor} to show anything");
    }
    for what in [counter::RESUMED, counter::HOPPED] {
        let (seen, raises) = (clients.counted(what), clients.counted(counter::RAISES));
        assert!(seen > raises / 2, "only {seen} {what}, of {raises}: it seldom could resume");
    }
}

/// Runs the linearizability check alone, so that nothing else can fail in its place.
async fn rejection_under(sabotage: &'static str) -> Rejected {
    let _turn = ONE_AT_A_TIME.lock().await;
    let settings = Settings::new().env("TIERKV_TEST_SABOTAGE", sabotage);
    let (mut cluster, clients, seed) = start(settings).await;
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut tasks = JoinSet::new();
    let checker = Checker::new(&clients, registers::spawn(&mut tasks, &clients, &mut rng));
    let mut nemesis = Nemesis::new(&mut cluster, rng.fork()).await;
    let kinds = [Fault::IsolateLeader, Fault::PauseLeader, Fault::KillLeader];
    tokio::select! {
        verdict = checker.run() => verdict.expect_err("the checker goes on until it rejects"),
        () = nemesis.run(&kinds, PATIENCE) => panic!("the checker did not notice {sabotage}"),
        () = finish(&mut tasks) => unreachable!("the clients go on until they are stopped"),
    }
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
