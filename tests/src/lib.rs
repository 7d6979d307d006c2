//! The harness of the whole-system tests: it finds the real binaries and runs servers.
//!
//! ```no_run
//! # async fn example() {
//! let mut server = tierkv_tests::Server::builder().args(["--memory", "64MiB"]).start();
//! server.client().await.put("key", "value").await.unwrap();
//! server.kill();
//! server.restart();
//! assert_eq!(server.client().await.get("key").await.unwrap().unwrap(), "value");
//! # }
//! ```
//!
//! Everything here panics on failure, as a test would.

mod binaries;
mod memory_cap;
mod output;
mod server;
mod small_disk;

use std::time::{Duration, Instant};

pub use binaries::{binary, command, repository};
pub use memory_cap::MemoryCap;
pub use output::{Output, run, run_with_input};
pub use server::{Server, ServerBuilder};
pub use small_disk::{SmallDisk, Stall};

/// How long a test waits for what should take a moment. Only a hang should ever meet it.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Repeats `attempt` until it gives something, and panics after [`PATIENCE`].
pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = attempt().await {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
