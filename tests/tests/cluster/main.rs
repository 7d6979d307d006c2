//! Clusters of real `tierkv` processes on loopback.
//!
//! The tests under `chaos` and `drills` are long, and run only with `--ignored`. Every test needs
//! the multi-threaded runtime, so that the proxies go on while it waits for a process.

mod backups;
#[path = "../server/bank.rs"]
#[allow(dead_code, reason = "shared with the tests of a single server")]
mod bank;
mod catching_up;
mod chaos;
mod conversion;
mod drills;
mod followers;
mod identity;
mod membership;
mod monitoring;
mod outages;
mod request_ids;
mod rig;
mod security;
mod shards;
#[path = "../server/support.rs"]
#[allow(dead_code, reason = "shared with the tests of a single server")]
mod support;

/// The number in the environment variable `name`, if it is set.
fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok().filter(|text| !text.is_empty())?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}
