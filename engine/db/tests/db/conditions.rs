//! Conditions are linearizable against each other and against plain writes.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use tierkv::{Batch, Change, Condition, Db, ErrorKind, KeyRange, Reader, Swap, WriteOptions};

use crate::support::{Fresh, fresh, key, number, options};

const CLIENTS: u64 = 16;
const ROUNDS: u64 = 150;
pub const ACCOUNTS: u64 = 8;
pub const TOTAL: u64 = ACCOUNTS * 100;

fn account(index: u64) -> String {
    format!("account/{index}")
}

pub fn open_accounts(db: &Db) {
    (0..ACCOUNTS).for_each(|index| assert!(db.put(account(index), "100").is_ok()));
}

pub fn transfer(db: &Db, random: &mut fastrand::Rng) {
    let first = random.u64(..ACCOUNTS);
    let names = [account(first), account((first + random.u64(1..ACCOUNTS)) % ACCOUNTS)];
    loop {
        let [from, to] = names.each_ref().map(|name| number(db.get(name).unwrap()));
        let amount = random.u64(..=from);
        let mut batch = Batch::new();
        for (name, old, new) in [(&names[0], from, from - amount), (&names[1], to, to + amount)] {
            batch.require(name.clone(), Condition::equals(old.to_string()));
            batch.put(name.clone(), new.to_string());
        }
        match db.write(batch.sync(random.u8(..50) == 0)) {
            Ok(_) => return,
            Err(error) => assert_eq!(error.kind(), ErrorKind::ConditionFailed),
        }
    }
}

pub fn total(reader: &Reader) -> u64 {
    reader.scan(KeyRange::prefix("account/")).map(|entry| number(Some(entry.unwrap().value))).sum()
}

fn increment(db: &Db, key: &str) {
    let mut current = db.get(key).unwrap();
    loop {
        let next = (number(current.clone()) + 1).to_string();
        match db.compare_and_swap(
            key,
            current.as_deref(),
            Some(next.as_bytes()),
            WriteOptions::new(),
        ) {
            Ok(Swap::Mismatch(found)) => current = found,
            outcome => return assert!(outcome.is_ok()),
        }
    }
}

#[test]
fn sixteen_clients_lose_no_update_and_no_reader_sees_half_a_batch() {
    let Fresh(db, _dir) = &fresh(options());
    open_accounts(db);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let names: Vec<_> = (0..ACCOUNTS).map(account).collect();
            while !done.load(SeqCst) {
                assert_eq!(
                    db.multi_get(&names).unwrap().into_iter().map(number).sum::<u64>(),
                    TOTAL
                );
                assert_eq!(total(db), TOTAL);
            }
        });
        let client = |client| {
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(client);
                for round in 0..ROUNDS {
                    increment(db, "counter");
                    transfer(db, &mut random);
                    db.put(key(client * ROUNDS + round), "plain").unwrap();
                }
            })
        };
        let clients: Vec<_> = (0..CLIENTS).map(client).collect();
        let finished: Vec<_> = clients.into_iter().map(|client| client.join()).collect();
        done.store(true, SeqCst);
        finished.into_iter().for_each(Result::unwrap);
    });
    assert_eq!(number(db.get("counter").unwrap()), CLIENTS * ROUNDS);
    assert_eq!(db.scan(KeyRange::prefix("key")).count() as u64, CLIENTS * ROUNDS);
    assert_eq!(total(db), TOTAL);
}

/// Plain writers reset a key that others increment. In the order of commits, every increment must
/// follow directly on the value that it expected.
#[test]
fn no_plain_write_comes_between_a_condition_and_its_batch() {
    let Fresh(db, _dir) = &fresh(options());
    let mut watcher = db.watch(KeyRange::key("counter"), None).unwrap();
    thread::scope(|scope| {
        for client in 0..CLIENTS {
            scope.spawn(move || {
                for round in 0..ROUNDS {
                    let reset = (client * ROUNDS + round + 1) * 1_000_000;
                    let sync = WriteOptions::new().sync(round.is_multiple_of(20));
                    match client % 4 {
                        0 => assert!(db.put_with("counter", reset.to_string(), sync).is_ok()),
                        _ => increment(db, "counter"),
                    }
                }
            });
        }
    });
    let mut previous = 0;
    for _ in 0..CLIENTS * ROUNDS {
        let Change::Put { value, .. } = watcher.recv().unwrap().changes.remove(0) else { panic!() };
        let value = number(Some(value));
        assert!(
            value.is_multiple_of(1_000_000) || value == previous + 1,
            "{value} after {previous}"
        );
        previous = value;
    }
}
