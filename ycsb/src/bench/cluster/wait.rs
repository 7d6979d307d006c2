//! Waits for a cluster to form.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::interrupt;

const PATIENCE: Duration = Duration::from_secs(60);

/// Repeats `attempt` until it succeeds. Otherwise the error is its last.
pub(super) async fn until_ok<T>(what: &str, attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        interrupt::check()?;
        let outcome = tokio::time::timeout(PATIENCE, attempt()).await;
        match outcome.context("no answer").flatten() {
            Err(_) if started.elapsed() < PATIENCE => {}
            outcome => return outcome.with_context(|| format!("gave up waiting for {what}")),
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
