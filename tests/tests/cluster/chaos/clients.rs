//! What the workloads share: their connections, their counts and the signal to stop.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use tierkv_proto::{Client, Code, Error, Result};
use tierkv_tests::PATIENCE;

use crate::rig::{Cluster, within};

/// Long enough for the failover client to outlast an election and repeat its call.
pub const FAILOVER_LIMIT: Duration = Duration::from_secs(20);

pub struct Clients {
    pub failover: Client,
    /// One for each node. They stay with it when it is deposed, cut off or replaced.
    pub pinned: Vec<Client>,
    /// The number of the history whose registers are in use.
    pub live_history: AtomicU64,
    counts: Mutex<BTreeMap<&'static str, u64>>,
    is_stopped: AtomicBool,
}

impl Clients {
    pub async fn connect(cluster: &Cluster, namespace: &str) -> Arc<Self> {
        let pinned = cluster.pinned_clients().await;
        Arc::new(Self {
            failover: cluster.client().await.with_namespace(namespace),
            pinned: pinned.iter().map(|it| it.with_namespace(namespace)).collect(),
            live_history: AtomicU64::new(0),
            counts: Mutex::default(),
            is_stopped: false.into(),
        })
    }

    pub fn any_pinned(&self, rng: &mut fastrand::Rng) -> &Client {
        &self.pinned[rng.usize(..self.pinned.len())]
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, SeqCst);
    }

    /// Leaves the nodes some time on the cores, and says whether the run goes on.
    pub async fn pace(&self, milliseconds: u64) -> bool {
        tokio::time::sleep(Duration::from_millis(milliseconds)).await;
        !self.is_stopped.load(SeqCst)
    }

    pub fn count(&self, what: &'static str) {
        *self.counts.lock().unwrap().entry(what).or_default() += 1;
    }

    pub fn counted(&self, what: &str) -> u64 {
        self.counts.lock().unwrap().get(what).copied().unwrap_or(0)
    }

    pub fn report(&self) {
        self.counts.lock().unwrap().iter().for_each(|(what, count)| println!("{count:8} {what}"));
    }

    /// Asserts that each count has risen by at least so much a second, on average.
    pub fn assert_floors(&self, floors: &[(&str, f64)], seconds: f64) {
        for &(what, rate) in floors {
            let (count, floor) = (self.counted(what), (rate * seconds) as u64);
            assert!(
                count >= floor,
                "only {count} {what}, and a run needs {floor} to show anything"
            );
        }
    }

    /// Counts a failed call, and panics if no fault explains it.
    #[track_caller]
    pub fn excuse(&self, error: &Error) {
        use Code::{Cancelled, DeadlineExceeded, ResourceExhausted, Unavailable, Unknown};
        let excused = [Unavailable, Unknown, DeadlineExceeded, Cancelled, ResourceExhausted];
        assert!(excused.contains(&error.code()), "no fault explains this: {error}");
        self.count("calls that failed");
    }

    /// Repeats a read until the cluster answers it.
    pub async fn insist<T, F: Future<Output = Result<T>>>(&self, read: impl Fn() -> F) -> T {
        let started = Instant::now();
        loop {
            match within(FAILOVER_LIMIT, read()).await {
                Ok(found) => return found,
                Err(error) => {
                    self.excuse(&error);
                    assert!(started.elapsed() < PATIENCE, "the cluster stays down: {error}");
                }
            }
            self.pace(100).await;
        }
    }
}
