//! Transactions that move money, under `kill -9`.

use std::time::Duration;

use tierkv_proto::{Client, Code, Result, Scan};
use tierkv_tests::{Server, eventually};
use tokio::task::JoinSet;

use crate::key;

const ACCOUNTS: u64 = 20;

fn amount(bytes: Option<impl AsRef<[u8]>>) -> i64 {
    bytes.map_or(0, |bytes| i64::from_le_bytes(bytes.as_ref().try_into().unwrap()))
}

/// Returns how many were acknowledged. Each also counts itself, in another namespace.
async fn transfer_until_killed(client: Client, seed: u64) -> i64 {
    let mut rng = fastrand::Rng::with_seed(seed);
    for done in 0.. {
        let (from, to, sum) = (key(rng.u64(..ACCOUNTS)), key(rng.u64(..ACCOUNTS)), rng.i64(1..100));
        let changes = [("", from, -sum), ("", to, sum), ("counts", key(seed), 1)];
        let outcome: Result<()> = client
            .transact(|transaction| {
                let changes = changes.clone();
                async move {
                    for (namespace, key, change) in changes {
                        let it = transaction.with_namespace(namespace);
                        it.put(
                            &key,
                            (amount(it.get(&key).await?) + change).to_le_bytes().to_vec(),
                        )?;
                    }
                    Ok(())
                }
            })
            .await;
        if let Err(error) = outcome {
            assert_ne!(error.code(), Code::Aborted);
            return done;
        }
    }
    unreachable!()
}

async fn total(client: &Client) -> i64 {
    let entries = client.scan(Scan::all()).await.unwrap().collect().await.unwrap();
    entries.into_iter().map(|entry| amount(Some(entry.value))).sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn transfers_keep_their_total_through_kills() {
    const WRITERS: u64 = 4;
    let kills: u64 = std::env::var("TIERKV_KILLS").map_or(4, |text| text.parse().unwrap());
    let mut server = Server::builder().args(["--memory", "96MiB", "--ring-size", "1MiB"]).start();
    server.client().await.create_namespace("counts").await.unwrap();
    let mut counted = 0;
    for round in 0..kills {
        let client = server.client().await;
        let writer =
            |number| transfer_until_killed(client.with_sync(number == 0), round * WRITERS + number);
        let writers: JoinSet<_> = (0..WRITERS).map(writer).collect();
        let counts = client.with_namespace("counts");
        eventually("money moves", async || (total(&counts).await > counted).then_some(())).await;
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..100))).await;
        server.kill();
        let acknowledged = counted + writers.join_all().await.iter().sum::<i64>();
        server.restart();
        let client = server.client().await;
        assert_eq!(total(&client).await, 0);
        counted = total(&client.with_namespace("counts")).await;
        assert!((acknowledged..=acknowledged + WRITERS as i64).contains(&counted));
    }
    println!("{kills} kills, {counted} transfers");
}
