//! A tour of the client. Start `tierkv serve`, then:
//!
//! ```sh
//! cargo run -p tierkv-proto --example client -- 127.0.0.1:7420
//! ```

use std::time::Duration;

use tierkv_proto::{Client, KeyRange, Scan};

#[tokio::main]
async fn main() -> tierkv_proto::Result<()> {
    let endpoint = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:7420".into());
    tour(&Client::connect(endpoint).await?).await
}

pub(crate) async fn tour(client: &Client) -> tierkv_proto::Result<()> {
    client.put("example/ann", "100").await?;
    client.put("example/bob", "20").await?;

    // A snapshot, and a watch that follows on from it without a gap.
    let before = client.snapshot(Duration::from_secs(10)).await?;
    let mut changes = client.watch_after(KeyRange::prefix("example/"), before.sequence()).await?;

    // Both balances change, and only if neither was changed by somebody else.
    let transfer = client
        .batch()
        .if_equals("example/ann", "100")
        .if_equals("example/bob", "20")
        .put("example/ann", "70")
        .put("example/bob", "50")
        .commit()
        .await?;
    println!("transfer applied: {}", transfer.is_applied());

    for entry in before.scan(Scan::prefix("example/")).await?.collect().await? {
        println!("{} was {}", entry.key.escape_ascii(), entry.value.escape_ascii());
    }
    for _ in 0..2 {
        let change = changes.next().await?;
        println!("{} became {}", change.key.escape_ascii(), change.value.escape_ascii());
    }

    before.release().await?;
    client.delete_range(KeyRange::prefix("example/")).await?;
    Ok(())
}
