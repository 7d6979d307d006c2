//! Keys with a time to live, read on every member while clocks and leaders change.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use fastrand::Rng;
use tokio::task::JoinSet;

use super::clients::{Clients, FAILOVER_LIMIT};
use crate::rig::{PROBE, within};

pub const EXPIRIES: &str = "keys seen to expire";
const TTL: Duration = Duration::from_secs(3);
/// Far more than the error in the median of the clocks, and far less than a skewed clock's.
const SLACK: Duration = Duration::from_millis(1500);
/// Enough keys to outlast a fault, so that one that comes back afterwards is noticed.
const REMEMBERED: usize = 100;

struct Key {
    name: String,
    sent: Instant,
    answered: Instant,
    has_expired: bool,
}

pub fn spawn(tasks: &mut JoinSet<()>, clients: &Arc<Clients>, namespace: &str, rng: &mut Rng) {
    tasks.spawn(run(clients.clone(), namespace.to_owned(), rng.fork()));
}

/// How a key begins. The keys go round a fixed range, so that they meet every shard in it.
pub fn stem(number: usize) -> String {
    format!("expiring-{:02}", number % REMEMBERED)
}

async fn run(clients: Arc<Clients>, namespace: String, mut rng: Rng) {
    let writer = clients.failover.with_namespace(&namespace).with_ttl(TTL);
    let mut keys = VecDeque::new();
    for number in 0.. {
        if !clients.pace(100).await {
            break;
        }
        let (name, sent) = (format!("{}-{number}", stem(number)), Instant::now());
        match within(FAILOVER_LIMIT, writer.put(&name, "alive")).await {
            Ok(_) => {
                keys.push_back(Key { name, sent, answered: Instant::now(), has_expired: false })
            }
            Err(error) => clients.excuse(&error),
        }
        if keys.len() > REMEMBERED {
            keys.pop_front();
        }
        let reader = clients.any_pinned(&mut rng).with_namespace(&namespace);
        let names: Vec<_> = keys.iter().map(|key| key.name.clone()).collect();
        let asked = Instant::now();
        match within(PROBE, reader.multi_get(names)).await {
            Ok(values) => {
                for (key, value) in keys.iter_mut().zip(values) {
                    key.judge(value.is_some(), asked, &clients);
                }
            }
            Err(error) => clients.excuse(&error),
        }
    }
}

impl Key {
    fn judge(&mut self, is_alive: bool, asked: Instant, clients: &Clients) {
        let name = &self.name;
        if is_alive {
            assert!(!self.has_expired, "{name} came back after it had expired");
            let age = asked - self.answered;
            assert!(age < TTL + SLACK, "{name} was still alive after {age:?}");
        } else if !self.has_expired {
            let age = self.sent.elapsed();
            assert!(age > TTL - SLACK, "{name} was gone after {age:?}");
            self.has_expired = true;
            clients.count(EXPIRIES);
        }
    }
}
