//! Transactions that move money, under simulated power losses.

use tierkv::{Bytes, Db, KeyRange, NamespaceOptions, Result};
use tierkv_fs::io::sim::Crash;

use crate::machine::*;

const ACCOUNTS: u64 = 10;

/// Padded, so that a few transfers make flushes and compactions.
fn stored(amount: i64) -> Vec<u8> {
    [&amount.to_le_bytes()[..], &noise(0, 300)].concat()
}

fn amount(value: Option<Bytes>) -> i64 {
    value.map_or(0, |value| i64::from_le_bytes(value[..8].try_into().unwrap()))
}

/// Moves money to an account of another namespace, and returns how many transfers there have been.
fn transfer(db: &Db, rng: &mut fastrand::Rng, sync: bool) -> Result<i64> {
    let (savings, sum) = (db.namespace("savings")?, rng.i64(1..100));
    let (from, to) = (key(rng.u64(..ACCOUNTS)), key(rng.u64(..ACCOUNTS)));
    db.transact(|current| {
        let savings = current.namespace(&savings)?;
        current.set_sync(sync);
        current.put(&from, stored(amount(current.get(&from)?) - sum))?;
        savings.put(&to, stored(amount(savings.get(&to)?) + sum))?;
        let count = amount(current.get("count")?) + 1;
        current.put("count", stored(count)).map(|()| count)
    })
}

#[test]
fn transfers_keep_their_total_and_every_synced_one() {
    let losses: u64 =
        std::env::var("TIERKV_DB_POWER_LOSSES").map_or(12, |text| text.parse::<u64>().unwrap() / 5);
    let mut machine = Machine::new(1, 2);
    machine.open().create_namespace("savings", NamespaceOptions::new()).unwrap();
    let mut synced = 0;
    for loss in 0..=losses {
        let db = machine.open();
        let total = |it: &tierkv::Namespace| -> i64 {
            it.scan(KeyRange::prefix("key")).map(|entry| amount(Some(entry.unwrap().value))).sum()
        };
        assert_eq!(db.namespaces().iter().map(total).sum::<i64>(), 0, "after loss {loss}");
        assert!(amount(db.get("count").unwrap()) >= synced, "after loss {loss}");
        machine.disk.crash_after(fastrand::Rng::with_seed(loss).u64(20..600), Crash::PowerLoss);
        let work = |seed| {
            let (mut rng, mut synced) = (fastrand::Rng::with_seed(seed), 0);
            while !machine.disk.has_crashed() {
                let sync = rng.u8(..8) == 0;
                if let Ok(count) = transfer(&db, &mut rng, sync)
                    && sync
                    && !machine.disk.has_crashed()
                {
                    synced = count;
                }
            }
            synced
        };
        synced = std::thread::scope(|scope| {
            let other = scope.spawn(|| work(2 * loss));
            work(2 * loss + 1).max(other.join().unwrap()).max(synced)
        });
        machine = machine.after(Crash::PowerLoss);
    }
    assert!(synced > 0);
    println!("{losses} power losses, {synced} transfers");
}
