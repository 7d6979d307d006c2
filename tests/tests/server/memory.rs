//! The memory budget under the worst that clients do.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tierkv_proto::{Client, Code, KeyRange, Scan};
use tierkv_tests::Server;
use tokio::task::JoinSet;

use crate::support::{MIB, assert_refused, load, noise, row};

const BUDGET: u64 = 256 << 20;
const CONNECTIONS: usize = 500;
const ROW: usize = 16 << 10;
const LARGEST: usize = 32 * MIB;

/// `make overload` runs this at full size, where the data also fills the caches.
#[tokio::test(flavor = "multi_thread")]
async fn connections_stalled_streams_and_the_largest_values_stay_within_the_budget() {
    let full = std::env::var_os("TIERKV_TEST_FULL").is_some();
    let (data, burst) = if full { (5_000_000_000, 64) } else { (32 * MIB, 10) };
    let rows = data / ROW;
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    // More threads than cores here, and the same number on every machine.
    let server =
        Server::builder().flag("--memory", BUDGET.to_string()).flag("--threads", "8").start();
    let report = |phase: &str| {
        let share = server.peak_rss() as f64 / BUDGET as f64;
        println!("after {phase}, the peak RSS is {:.1}% of the budget", 100.0 * share);
        assert!(share <= 1.1);
    };

    let mut watcher = server.client().await.watch(KeyRange::all()).await.unwrap();
    load(&server.client().await, rows, ROW).await;
    report("the load");
    let mut clients = Vec::new();
    for _ in 0..CONNECTIONS {
        clients.push(server.client().await);
    }
    let mut scan = clients[0].scan(Scan::prefix("row/")).await.unwrap();
    let mut more_stalled_scans = Vec::new();
    for client in &clients[1..if full { 200 } else { 20 }] {
        more_stalled_scans.push(client.scan(Scan::all()).await.unwrap());
    }
    read_rows(&clients, rows, if full { 100 } else { 1 }).await;
    report("reads on every connection");

    let done = Arc::new(AtomicBool::new(false));
    let others = tokio::spawn(keep_busy(clients.clone(), rows, done.clone()));
    let value = noise(0, LARGEST);
    let mut calls = JoinSet::new();
    for (index, client) in clients.iter().cloned().enumerate().take(burst) {
        let value = value.clone();
        calls
            .spawn(async move { client.put(format!("large/{index}"), value).await.map(|_| index) });
    }
    let stored = served(calls).await;
    report("a burst of the largest puts");
    let mut calls = JoinSet::new();
    // Half of them ask for the same key, which is then cached.
    let wanted = |position: usize| {
        stored[if position.is_multiple_of(2) { position } else { stored.len() - 1 }]
    };
    for (client, index) in clients.iter().cloned().zip((0..stored.len()).map(wanted)) {
        let value = value.clone();
        calls.spawn(async move {
            client.get(format!("large/{index}")).await.map(|it| assert!(it.unwrap() == value))
        });
    }
    let fetched = served(calls).await.len();
    report("a burst of the largest gets");
    let mut calls = JoinSet::new();
    for &index in &stored {
        let guarded = clients[index].batch().if_exists(format!("large/{index}"));
        calls.spawn(guarded.put("small", "value").commit());
    }
    assert!(served(calls).await.into_iter().all(|outcome| outcome.is_applied()));
    report("a burst of conditions on the largest values");
    done.store(true, SeqCst);
    let small_calls = others.await.unwrap();
    println!(
        "of {burst}, {} were stored and {fetched} fetched, beside {small_calls} small calls",
        stored.len()
    );
    assert!(stored.len() > 1 && fetched > 1 && small_calls > 1);

    for index in 0..rows {
        let entry = scan.next().await.unwrap().unwrap();
        assert!(entry.key == row(index) && entry.value == noise(index as u64, ROW));
    }
    assert_eq!(scan.next().await.unwrap(), None);
    let end = loop {
        if let end @ Err(_) = watcher.next().await {
            break end;
        }
    };
    assert!(matches!(end.unwrap_err().code(), Code::OutOfRange | Code::ResourceExhausted));
    report("the rest of the scan");
}

/// The outcomes of the calls that were not refused for overload.
async fn served<T: std::fmt::Debug + 'static>(calls: JoinSet<tierkv_proto::Result<T>>) -> Vec<T> {
    let (served, refused): (Vec<_>, Vec<_>) =
        calls.join_all().await.into_iter().partition(Result::is_ok);
    refused.into_iter().for_each(|it| assert_refused(it, Code::ResourceExhausted, "max_in_flight"));
    served.into_iter().flatten().collect()
}

async fn read_rows(clients: &[Client], rows: usize, each: usize) {
    let mut readers = JoinSet::new();
    for (seed, client) in (0..).zip(clients.iter().cloned()) {
        readers.spawn(async move {
            let mut rng = fastrand::Rng::with_seed(seed);
            for index in std::iter::repeat_with(|| rng.usize(..rows)).take(each) {
                assert!(client.get(row(index)).await.unwrap().unwrap() == noise(index as u64, ROW));
            }
        });
    }
    readers.join_all().await;
}

/// Small reads and writes on one connection after another, none of which may fail.
async fn keep_busy(clients: Vec<Client>, rows: usize, done: Arc<AtomicBool>) -> usize {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut calls = 0;
    for client in clients.iter().cycle().take_while(|_| !done.load(SeqCst)) {
        client.get(row(rng.usize(..rows))).await.unwrap().unwrap();
        client.put("small", "value").await.unwrap();
        calls += 2;
    }
    calls
}
