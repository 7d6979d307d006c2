//! Transactions that move money between accounts, and audits of the total on every member.

use std::sync::Arc;

use fastrand::Rng;
use tierkv_proto::{Client, Code, Result, Scan};
use tokio::task::JoinSet;

use super::clients::{Clients, FAILOVER_LIMIT};
use crate::{
    bank::{accounts, assert_balanced, open_accounts},
    rig::{PROBE, within},
    support::number,
};

pub const TRANSFERS: &str = "transactions committed";
pub const AUDITS: &str = "audits of the total";

pub async fn spawn(tasks: &mut JoinSet<()>, clients: &Arc<Clients>, rng: &mut Rng) {
    open_accounts(&clients.failover).await;
    // This waits for every replica. From here on, even a stale read must find the accounts.
    clients.failover.verify_replicas().await.unwrap();
    for member in &clients.pinned {
        check_total(member).await.unwrap();
    }
    tasks.spawn(move_money(clients.clone(), rng.fork(), true));
    tasks.spawn(move_money(clients.clone(), rng.fork(), false));
    tasks.spawn(audit(clients.clone(), rng.fork()));
}

async fn move_money(clients: Arc<Clients>, mut rng: Rng, fails_over: bool) {
    while clients.pace(20).await {
        let (client, limit) = match fails_over {
            true => (&clients.failover, FAILOVER_LIMIT),
            false => (clients.any_pinned(&mut rng), PROBE),
        };
        match within(limit, transact(client, &mut rng)).await {
            Ok(()) => clients.count(TRANSFERS),
            // A conflict, or a snapshot that went with its leader.
            Err(error)
                if matches!(error.code(), Code::Aborted | Code::OutOfRange | Code::NotFound) =>
            {
                clients.count("transactions given up");
            }
            Err(error) => clients.excuse(&error),
        }
    }
}

async fn audit(clients: Arc<Clients>, mut rng: Rng) {
    while clients.pace(30).await {
        // A stale read may be old, but never shows half of a write or of a snapshot's data.
        let member = clients.any_pinned(&mut rng).with_stale_reads(rng.bool());
        match within(PROBE, check_total(&member)).await {
            Ok(()) => clients.count(AUDITS),
            Err(error) => clients.excuse(&error),
        }
    }
    clients.insist(|| check_total(&clients.failover)).await;
}

async fn check_total(client: &Client) -> Result<()> {
    let entries = client.scan(Scan::prefix("account/")).await?.collect().await?;
    assert_eq!(entries.len(), accounts().len(), "accounts are missing: {entries:?}");
    assert_balanced(entries.iter().map(|entry| &entry.value));
    Ok(())
}

/// Moves a random amount between two accounts, in one transaction.
pub async fn transact(client: &Client, rng: &mut Rng) -> Result<()> {
    let mut keys = accounts();
    rng.shuffle(&mut keys);
    let (keys, amount) = (&keys, rng.i64(1..100));
    client
        .transact(|transaction| async move {
            for (key, change) in [(&keys[0], -amount), (&keys[1], amount)] {
                let balance = number(&transaction.get(key).await?.unwrap());
                transaction.put(key, (balance + change).to_string())?;
            }
            Ok(())
        })
        .await
}
