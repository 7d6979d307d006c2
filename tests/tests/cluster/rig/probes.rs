//! Asks one node, as a client or an operator would.

use std::time::{Duration, Instant};

use serde_json::Value;
use tierkv_proto::{
    Client, Result,
    v1::{ClusterStatusResponse, LocateResponse},
};
use tierkv_tests::{Output, PATIENCE, command, eventually, run};
use tonic::Status;

use super::Node;

/// After this long a probe is given up and repeated, since its node may be paused or cut off.
pub const PROBE: Duration = Duration::from_secs(2);

/// Gives up on `call` after `limit`, whether it is connecting, waiting or streaming.
pub async fn within<T>(limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = tokio::time::timeout(limit, call).await;
    outcome.unwrap_or_else(|_| Err(Status::deadline_exceeded("the test gave up").into()))
}

/// Like [`eventually`], but a failure says what was wrong at the last attempt.
pub async fn until_ok<T>(
    what: &str,
    mut attempt: impl AsyncFnMut() -> std::result::Result<T, String>,
) -> T {
    let started = Instant::now();
    loop {
        match attempt().await {
            Ok(found) => return found,
            Err(why) => {
                assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}: {why}")
            }
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

impl Node {
    /// A client of this node alone, which never repeats a call.
    pub async fn client(&self) -> Client {
        self.try_client().await.unwrap()
    }

    pub async fn try_client(&self) -> Result<Client> {
        (self.settings.access)(Client::builder(self.endpoint())).connect().await
    }

    /// Runs a client subcommand against this node.
    pub fn cli(&self, args: &[&str]) -> Output {
        run(command("tierkv").args(args).args(["--endpoint", &self.endpoint()]))
    }

    pub async fn locate(&self) -> Option<LocateResponse> {
        within(PROBE, async { self.try_client().await?.locate().await }).await.ok()
    }

    pub async fn status(&self) -> Option<ClusterStatusResponse> {
        within(PROBE, async { self.try_client().await?.cluster_status().await }).await.ok()
    }

    pub async fn stats(&self) -> Value {
        serde_json::from_str(&self.client().await.stats().await.unwrap()).unwrap()
    }

    /// One of the figures under "cluster" in its stats.
    pub async fn figure(&self, name: &str) -> u64 {
        let figures = self.stats().await["cluster"].take();
        figures[name].as_u64().unwrap_or_else(|| panic!("{name} is not in {figures}"))
    }

    pub async fn wait_until_ready(&self) {
        let what = format!("{} is ready", self.endpoint());
        eventually(&what, async || self.locate().await?.ready.then_some(())).await;
    }

    /// Waits until it answers reads with UNAVAILABLE and `text`, and returns the whole message.
    pub async fn wait_for_refusal(&self, text: &str) -> String {
        eventually(&format!("{} says {text:?}", self.endpoint()), async || {
            let error = self.client().await.get("key").await.err()?;
            let matches =
                error.code() == tonic::Code::Unavailable && error.message().contains(text);
            matches.then(|| error.message().to_owned())
        })
        .await
    }

    /// Waits until this node finds that the node `id` is down.
    pub async fn wait_until_missed(&self, id: u64) {
        eventually(&format!("node {id} is missed"), async || {
            self.status().await?.nodes.iter().any(|it| it.id == id && !it.up).then_some(())
        })
        .await;
    }
}
