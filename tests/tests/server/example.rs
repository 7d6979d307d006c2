//! The example that ships with the Rust client.

#[allow(dead_code, reason = "its `main` is not ours")]
#[path = "../../../proto/examples/client.rs"]
mod client;

use tierkv_proto::KeyRange;

#[tokio::test]
async fn the_tour_runs_and_makes_its_transfer() {
    let server = crate::support::small().start();
    let client = server.client().await;
    client::tour(&client).await.unwrap();

    let mut history = client.watch_after(KeyRange::prefix("example/bob"), 0).await.unwrap();
    assert_eq!(history.next().await.unwrap().value, "20");
    assert_eq!(history.next().await.unwrap().value, "50");
}
