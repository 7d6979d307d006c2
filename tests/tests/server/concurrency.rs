//! Conditional writes beside plain ones, from many clients.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use bytes::Bytes;
use tierkv_proto::{Client, KeyRange, Scan, Swap};
use tokio::task::JoinSet;

use crate::{
    bank::{OPENING_BALANCE, accounts, assert_balanced, open_accounts, transfer},
    support::{contents, number, small},
};

const CLIENTS: u64 = 16;
const ROUNDS: i64 = 25;

async fn increment(client: &Client, key: &str) {
    let mut seen: Option<Bytes> = None;
    loop {
        let next = seen.as_deref().map_or(0, number) + 1;
        match client.compare_and_swap(key, seen, Some(next.to_string().into())).await.unwrap() {
            Swap::Done(_) => return,
            Swap::Mismatch(current) => seen = current,
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sixteen_clients_lose_no_update_and_no_reader_sees_half_a_batch() {
    let server = small().start();
    let client = server.client().await;
    open_accounts(&client).await;
    let mut history = client.watch(KeyRange::prefix("contested")).await.unwrap();

    let done = Arc::new(AtomicBool::new(false));
    let reader = tokio::spawn({
        let (client, done) = (server.client().await, done.clone());
        async move {
            while !done.load(SeqCst) {
                assert_balanced(client.multi_get(accounts()).await.unwrap().into_iter().flatten());
                let scanned = contents(&client, Scan::prefix("account/")).await;
                assert_balanced(scanned.into_iter().map(|(_, balance)| balance));
            }
        }
    });
    let mut writers = JoinSet::new();
    for id in 0..CLIENTS {
        let client = server.client().await;
        writers.spawn(async move {
            let (mut rng, mut transfers) = (fastrand::Rng::with_seed(id), Vec::new());
            for round in 0..ROUNDS {
                increment(&client, "counter").await;
                transfers.push(transfer(&client, &mut rng).await);
                // Plain writes put a new multiple of 1,000 where others are incrementing.
                let multiple = 1000 * (id as i64 * ROUNDS + round + 1);
                client.put("contested", multiple.to_string()).await.unwrap();
                increment(&client, "contested").await;
            }
            transfers
        });
    }
    let transfers = writers.join_all().await.concat();
    done.store(true, SeqCst);
    reader.await.unwrap();

    let writes = CLIENTS as i64 * ROUNDS;
    assert_eq!(number(&client.get("counter").await.unwrap().unwrap()), writes);
    for (index, account) in accounts().into_iter().enumerate() {
        let change = |&(from, to)| i64::from(to == index) - i64::from(from == index);
        let expected = OPENING_BALANCE + transfers.iter().map(change).sum::<i64>();
        assert_eq!(number(&client.get(account).await.unwrap().unwrap()), expected);
    }
    // In commit order, every increment is of the value just before it: none overwrote a put.
    let mut previous = 0;
    for _ in 0..2 * writes {
        let value = number(&history.next().await.unwrap().value);
        assert!(value % 1000 == 0 || value == previous + 1, "{value} came after {previous}");
        previous = value;
    }
}
