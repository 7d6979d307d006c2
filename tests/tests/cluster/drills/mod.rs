//! Long exercises that print their figures. They use no test hooks, so they run on release binaries.

mod load;
mod shards;

use std::time::{Duration, Instant};

use tierkv_proto::{Client, Code, KeyRange, Scan};
use tierkv_tests::{Server, eventually};
use tokio::{sync::watch, task::JoinSet, time::sleep};

use self::load::{MixedLoad, flood};
use crate::{
    rig::{Cluster, Settings},
    setting,
    support::{MIB, contents, load, noise, row},
};

/// Drills that shared the cores would spoil each other's figures.
static ONE_AT_A_TIME: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a drill"]
async fn leader_kills() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut cluster = Cluster::start(3).await;
    let client = cluster.client().await;
    let mut gaps = Vec::new();
    for round in 0..20 {
        client.put(row(round), "before").await.unwrap();
        let (leader, killed) = (cluster.leader().await, Instant::now());
        cluster[leader].kill();
        eventually("writes resume", async || client.put("key", "after").await.ok()).await;
        gaps.push(killed.elapsed());
        cluster[leader].start();
        cluster.settle().await;
        // So that the kills fall at different points between heartbeats.
        sleep(Duration::from_millis(fastrand::u64(500..1500))).await;
    }
    gaps.sort();
    let (median, worst) = ((gaps[9] + gaps[10]) / 2, gaps[19]);
    println!(
        "Over 20 kills, writes resumed in {median:.2?} at the median and {worst:.2?} at worst"
    );
    assert!(median <= Duration::from_secs(5) && worst <= Duration::from_secs(10), "{gaps:.2?}");
    assert_eq!(cluster.assert_replicas_agree().await, 21);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a drill"]
async fn rolling_restart() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut cluster = Cluster::start(3).await;
    let load = MixedLoad::start(&cluster.client().await).await;
    for index in (0..3).cycle().take(9) {
        sleep(Duration::from_secs(1)).await;
        cluster.note(format!("restarting node {}", cluster[index].id()));
        cluster[index].stop();
        cluster[index].start();
        cluster.settle().await;
    }
    load.finish().await;
    println!("No call failed in 9 restarts");
    cluster.assert_replicas_agree().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a drill"]
async fn long_load() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let seconds = setting("TIERKV_CLUSTER_SECONDS").unwrap_or(60);
    // Small memtables, and values that stay in the tables, give compaction the most to do, and it is slowed.
    let settings = Settings::new().flag("--memory", "256MiB").flag("--values", "inline");
    let options = "write_buffer_size=4194304;rate_limiter_bytes_per_sec=8388608";
    let cluster = settings.flag("--rocksdb-options", options).start(3).await;
    let leader = &cluster[cluster.leader().await];
    let term = leader.figure("term").await;
    let (stop, stopped) = watch::channel(false);
    let mut writers = JoinSet::new();
    for seed in 0..4 {
        writers.spawn(flood(leader.client().await, seed, Duration::ZERO, stopped.clone()));
    }
    sleep(Duration::from_secs(seconds)).await;
    stop.send_replace(true);
    let written: u64 = writers.join_all().await.into_iter().sum();

    println!("{written} puts of 1 KB in {seconds} s, or {} a second", written / seconds);
    for node in &cluster.nodes {
        let stats = node.stats().await;
        println!("node {}: compaction {}", node.id(), stats["compaction"]);
        assert!(
            stats["compaction"]["stalls"].as_u64() > Some(0),
            "compaction kept up with the load"
        );
        assert_eq!(node.figure("term").await, term, "there was an election");
    }
    assert!(cluster.assert_replicas_agree().await > 0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a drill"]
async fn full_disks() {
    const VALUE_BYTES: usize = 32 << 10;
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut cluster = Settings::new().small_disks(768 << 20).start(3).await;
    for node in &cluster.nodes {
        let Some(disk) = &node.disk else { return };
        disk.leave_free(256 << 20);
    }
    let put = async |client: &Client, index| {
        client.put(row(index), noise(index as u64, VALUE_BYTES)).await
    };
    let (client, mut stored) = (cluster.client().await, 0);
    let error = loop {
        match put(&client, stored).await {
            Ok(_) => stored += 1,
            Err(error) => break error,
        }
    };
    println!("{} MiB fitted in 256 MiB, and then: {error}", stored * VALUE_BYTES / MIB);
    assert!(error.code() == Code::ResourceExhausted && stored > 100);

    // Another program then takes what the nodes had left free.
    cluster.nodes.iter().for_each(|node| node.disk.as_ref().unwrap().fill());
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    let killed = Instant::now();
    cluster.nodes.iter_mut().for_each(|node| node.start());
    cluster.settle().await;
    println!("With no block free, the cluster restarted in {:.2?}", killed.elapsed());
    for index in 0..stored {
        let found = client.get(row(index)).await.unwrap();
        assert!(found == Some(noise(index as u64, VALUE_BYTES)), "row {index}");
    }
    assert_eq!(put(&client, stored).await.unwrap_err().code(), Code::ResourceExhausted);
    client.delete(row(0)).await.unwrap();
    client.delete_range(KeyRange::between(row(1), row(stored / 2))).await.unwrap();
    assert_eq!(contents(&client, Scan::all().keys_only(true)).await.len(), stored - stored / 2);

    cluster.nodes.iter().for_each(|node| node.disk.as_ref().unwrap().make_room());
    let freed = Instant::now();
    eventually("writes resume", async || put(&client, stored).await.ok()).await;
    println!("Writes resumed {:.2?} after there was room", freed.elapsed());
    assert_eq!(cluster.assert_replicas_agree().await as usize, stored - stored / 2 + 1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a drill"]
async fn large_join() {
    const BUDGET: u64 = 256 << 20;
    let _turn = ONE_AT_A_TIME.lock().await;
    let mebibytes = setting("TIERKV_CLUSTER_DATA_MIB").unwrap_or(5120);
    let rows = mebibytes as usize * MIB / 1000;
    let mut cluster = Cluster::prepare(Settings::new().flag("--memory", BUDGET), 1);
    let mut single =
        Server::builder().flag("--memory", BUDGET.to_string()).dir(cluster[0].dir()).start();
    load(&single.client().await, rows, 1000).await;
    single.stop();
    cluster[0].start();
    cluster[0].cli(&["cluster", "init"]).success();
    cluster.wait_until_joined(0).await;

    let (stop, stopped) = watch::channel(false);
    let writer =
        tokio::spawn(flood(cluster[0].client().await, 0, Duration::from_millis(100), stopped));
    let (joiner, started) = (cluster.add(), Instant::now());
    cluster[joiner].start();
    // Only a hang is slower than 1 MiB a second.
    let limit = tierkv_tests::PATIENCE + Duration::from_secs(mebibytes);
    while !cluster[0].status().await.is_some_and(|it| it.nodes.get(1).is_some_and(|it| it.voter)) {
        assert!(cluster[joiner].is_running() && started.elapsed() < limit, "it did not join");
        assert!(!writer.is_finished(), "the writer failed");
        sleep(Duration::from_millis(200)).await;
    }
    cluster.wait_until_joined(joiner).await;
    let took = started.elapsed();
    stop.send_replace(true);
    let written = writer.await.unwrap();
    println!("A node joined {mebibytes} MiB in {took:.1?}, beside {written} puts");

    assert!(written > 0 && cluster.assert_replicas_agree().await > rows as u64);
    let shares =
        [0, joiner].map(|it| 100.0 * cluster[it].server().peak_rss() as f64 / BUDGET as f64);
    println!("Peak RSS of the leader and of the joiner, in % of 256 MiB: {shares:.1?}");
    assert!(shares.iter().all(|&share| share <= 110.0));
}
