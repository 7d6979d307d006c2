//! Splits shards by hand, just where the other clients are at work.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use fastrand::Rng;

use super::{scans, watches};
use crate::{
    chaos::{
        clients::{Clients, FAILOVER_LIMIT},
        expiry, registers,
    },
    rig::within,
};

pub const SPLITS: &str = "splits by hand";

pub async fn split_everywhere(clients: Arc<Clients>, mut rng: Rng) {
    let mut turn = 0;
    while clients.pace(pause(1000, turn)).await {
        turn += 1;
        let key = match rng.u8(..8) {
            0 => just_below("account", turn),
            1 => expiry::stem(rng.usize(..1000)),
            2 => scans::untouched(rng.usize(..scans::KEYS)),
            3 | 4 => just_below(&watches::stem(rng.usize(..watches::COUNTERS)), turn),
            _ => below_live_registers(&clients, turn),
        };
        split(&clients, key).await;
    }
}

/// Hands the registers that are in use to one new shard after another.
pub async fn chase_registers(clients: Arc<Clients>) {
    let mut turn = 0;
    while clients.pace(pause(200, turn)).await {
        turn += 1;
        split(&clients, below_live_registers(&clients, turn)).await;
    }
}

/// It grows, so that a slow round does not end with more shards than two cores can serve.
fn pause(first_ms: u64, turn: u64) -> u64 {
    first_ms + first_ms * turn / 30
}

/// A key below the prefix `stem/` and above that of any earlier turn. So every split there gives
/// the prefix away, however often it has been given away before.
fn just_below(stem: &str, turn: u64) -> String {
    format!("{stem}-{turn:08}")
}

fn below_live_registers(clients: &Clients, turn: u64) -> String {
    just_below(&registers::stem(clients.live_history.load(SeqCst)), turn)
}

async fn split(clients: &Clients, key: String) {
    match within(FAILOVER_LIMIT, clients.failover.split_shard(key)).await {
        Ok(_) => clients.count(SPLITS),
        Err(error) => clients.excuse(&error),
    }
}
