//! What 300 shards on each node cost, and how soon they all outlive a node.

use std::time::{Duration, Instant};

use tierkv_proto::{Client, v1::Sharding};
use tierkv_tests::PATIENCE;
use tokio::{task::JoinSet, time::sleep};

use super::NAME;
use crate::{
    drills::ONE_AT_A_TIME,
    rig::{Cluster, Settings, create_sharded},
    support::{noise, row},
};

const SHARDS: usize = 300;
const BUDGET: u64 = 512 << 20;
const IDLE: Duration = Duration::from_secs(15);

/// Writes `values` of 8 KiB to every shard at once, and returns how many attempts failed.
async fn write_to_all(client: &Client, values: u64) -> u64 {
    let mut writers = JoinSet::new();
    for shard in 0..SHARDS {
        let client = client.clone();
        writers.spawn(async move {
            let mut failures = 0;
            for index in 0..values {
                let (key, started) = (format!("{}/{index}", row(shard)), Instant::now());
                let value = noise(shard as u64 * values + index, 8 << 10);
                while let Err(error) = client.put(&key, value.clone()).await {
                    assert!(started.elapsed() < PATIENCE, "{key} stays unwritable: {error}");
                    failures += 1;
                    sleep(Duration::from_millis(50)).await;
                }
            }
            failures
        });
    }
    writers.join_all().await.into_iter().sum::<u64>()
}

/// Prints and returns the greatest share of a core, in percent, that a node takes while idle.
async fn idle_cpu(cluster: &Cluster, when: &str) -> f64 {
    let read = || Vec::from_iter(cluster.nodes.iter().map(|node| node.server().cpu_seconds()));
    sleep(Duration::from_secs(10)).await;
    let (before, started) = (read(), Instant::now());
    sleep(IDLE).await;
    let seconds = started.elapsed().as_secs_f64();
    let shares = Vec::from_iter(
        read().into_iter().zip(before).map(|(now, then)| 100.0 * (now - then) / seconds),
    );
    println!("Idle {when}, in % of a core: {shares:.1?}");
    shares.into_iter().fold(0.0, f64::max)
}

/// Likewise for the peak of resident memory, in percent of the budget.
fn peak_memory(cluster: &Cluster, indexes: &[usize], when: &str) -> f64 {
    let share = |&index: &usize| 100.0 * cluster[index].server().peak_rss() as f64 / BUDGET as f64;
    let shares = Vec::from_iter(indexes.iter().map(share));
    println!("Peak RSS {when}, in % of 512 MiB: {shares:.1?}");
    shares.into_iter().fold(0.0, f64::max)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a drill"]
async fn three_hundred_on_each_node() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut cluster = Settings::new().flag("--memory", BUDGET).start(3).await;
    let client = create_sharded(&cluster.client().await, NAME, Sharding::default()).await;
    let started = Instant::now();
    for shard in 1..SHARDS {
        client.split_shard(row(shard)).await.unwrap();
    }
    println!("{} splits took {:.1?}", SHARDS - 1, started.elapsed());
    assert_eq!(cluster.wait_for_rest(Duration::from_secs(3)).await.len(), SHARDS);
    let all = cluster.indexes();
    let mut cpu = idle_cpu(&cluster, "and empty").await;
    peak_memory(&cluster, &all, "while empty");

    // More than the budget, so that every cache and buffer fills.
    assert_eq!(write_to_all(&client, 256).await, 0, "writes failed with every node up");
    let mut memory = peak_memory(&cluster, &all, "after 2 MiB to each shard");
    cpu = cpu.max(idle_cpu(&cluster, "after the writes").await);

    // The shards are idle by now, so they must be woken to elect.
    let victim = cluster.leader().await;
    let (led, killed) = (cluster[victim].figure("shards_led").await, Instant::now());
    cluster[victim].kill();
    let failures = write_to_all(&client, 1).await;
    let outage = killed.elapsed();
    println!("All shards took a write {outage:.2?} after the kill of a node that led {led}");
    println!("{failures} attempts failed meanwhile");
    memory = memory.max(peak_memory(&cluster, &cluster.others(victim), "after the elections"));
    cluster[victim].start();
    cluster.settle().await;
    assert_eq!(cluster.assert_shards_agree().await.1, 256 * SHARDS as u64);

    assert!(led > 0, "the kill caused no election of a shard");
    assert!(cpu < 5.0, "an idle node took {cpu:.1}% of a core");
    assert!(memory <= 110.0, "a node took {memory:.1}% of its memory");
    assert!(outage <= Duration::from_secs(10), "some shard took no write for {outage:.2?}");
}
