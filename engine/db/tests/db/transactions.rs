//! Transactions from many threads against a model, and at their limits.

use std::collections::BTreeMap;
use std::thread;

use tierkv::{Batch, Db, ErrorKind, KeyRange, Transaction};

use crate::support::*;

const KEYS: u8 = 16;

type Model = BTreeMap<u8, u64>;

#[derive(Debug)]
enum Step {
    Get(u8, Option<u64>),
    Scan { keys: (u8, u8), reverse: bool, limit: usize, found: Vec<(u8, u64)> },
    Write(u8, Option<u64>),
    Clear(u8, u8),
}

fn decode(value: &[u8]) -> u64 {
    u64::from_le_bytes(value.try_into().unwrap())
}

fn draw_step(transaction: &Transaction, rng: &mut fastrand::Rng) -> Step {
    let key = rng.u8(..KEYS);
    match rng.u8(..6) {
        0 => Step::Get(key, transaction.get([key]).unwrap().as_deref().map(decode)),
        1 => Step::Get(key, transaction.multi_get(&[[key]]).unwrap()[0].as_deref().map(decode)),
        2 | 3 => {
            let (keys, reverse, limit) = ((key, key + rng.u8(..8)), rng.bool(), rng.usize(1..5));
            let scan = transaction.scan(KeyRange::new([keys.0], [keys.1])).reverse(reverse);
            let found =
                scan.take(limit).map(Result::unwrap).map(|it| (it.key[0], decode(&it.value)));
            Step::Scan { keys, reverse, limit, found: found.collect() }
        }
        _ => {
            let value = (rng.u8(..3) > 0).then(|| rng.u64(..));
            value
                .map_or_else(
                    || transaction.delete([key]),
                    |it| transaction.put([key], it.to_le_bytes()),
                )
                .unwrap();
            Step::Write(key, value)
        }
    }
}

/// Each commit with its place in the order. One that only read comes after the write that it saw.
fn run(db: &Db, seed: u64) -> Vec<((u64, bool), Vec<Step>)> {
    let (mut rng, mut history) = (fastrand::Rng::with_seed(seed), Vec::new());
    for _ in 0..400 {
        if rng.u8(..20) == 0 {
            let (start, end) = (rng.u8(..KEYS / 2), rng.u8(KEYS / 2..KEYS));
            let sequence = db.delete_range(KeyRange::new([start], [end])).unwrap();
            history.push(((sequence, false), vec![Step::Clear(start, end)]));
            continue;
        }
        let latest = db.sequence();
        let transaction = db.transaction();
        assert!(transaction.sequence() >= latest);
        transaction.set_sync(rng.u8(..20) == 0);
        let steps: Vec<_> = (0..rng.u8(1..6)).map(|_| draw_step(&transaction, &mut rng)).collect();
        let only_reads = !steps.iter().any(|step| matches!(step, Step::Write(..)));
        thread::yield_now();
        match transaction.commit() {
            Ok(sequence) => history.push(((sequence, only_reads), steps)),
            Err(error) => assert!(error.kind() == ErrorKind::Conflict && !only_reads, "{error}"),
        }
    }
    history
}

fn replays(model: &mut Model, step: &Step) -> bool {
    match *step {
        Step::Get(key, found) => return model.get(&key).copied() == found,
        Step::Scan { keys, reverse, limit, ref found } => {
            let mut all: Vec<_> =
                model.range(keys.0..keys.1).map(|(key, value)| (*key, *value)).collect();
            if reverse {
                all.reverse();
            }
            return all[..limit.min(all.len())] == *found;
        }
        Step::Write(key, Some(value)) => _ = model.insert(key, value),
        Step::Write(key, None) => _ = model.remove(&key),
        Step::Clear(start, end) => model.retain(|key, _| !(start..end).contains(key)),
    }
    true
}

fn is_serializable(db: &Db, seed: u64) -> bool {
    let mut history: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> =
            (0..6).map(|thread| scope.spawn(move || run(db, seed << 8 | thread))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(history.len() > 1000);
    history.sort_by_key(|(place, _)| *place);
    let mut model = Model::new();
    history.iter().flat_map(|(_, steps)| steps).all(|step| replays(&mut model, step))
        && contents(db).into_iter().map(|(key, value)| (key[0], decode(&value))).eq(model)
}

#[test]
fn histories_replay_one_at_a_time_in_commit_order() {
    for seed in 0..6 {
        let Fresh(db, _dir) = &fresh(options().record_cache(seed % 3 > 0));
        assert!(is_serializable(db, seed), "seed {seed}");
    }
}

#[test]
fn without_the_check_of_ranges_they_do_not() {
    assert!((0..10).any(|seed| {
        let Fresh(db, _dir) = &fresh(options());
        db.ignore_read_ranges();
        !is_serializable(db, seed)
    }));
}

#[test]
fn a_commit_reaches_a_watcher_whole() {
    let Fresh(db, _dir) = &fresh(options());
    let mut watcher = db.watch(KeyRange::all(), None).unwrap();
    let transaction = db.transaction();
    ["a", "b", "a"].into_iter().for_each(|key| transaction.put(key, "").unwrap());
    let sequence = transaction.commit().unwrap();
    let commit = watcher.recv().unwrap();
    assert_eq!((commit.sequence, commit.changes.len()), (sequence, 2));
}

#[test]
fn one_that_is_too_old_is_told_so_and_what_is_tracked_is_bounded() {
    let clock = FakeClock::default();
    let Fresh(db, _dir) = &fresh(clock.install(options()));
    let begin = || {
        let transaction = db.transaction();
        transaction.get("read").and_then(|_| transaction.put("written", "")).unwrap();
        transaction
    };
    let tracked = || db.stats().memory.recent_writes_bytes;
    let write_many = || {
        for _ in 0..100 {
            let mut batch = Batch::new();
            (0..1000).for_each(|index| _ = batch.put(key(index), ""));
            db.write(&batch).unwrap();
        }
    };
    write_many();
    assert_eq!(tracked(), 0);

    let mut synced = Batch::new();
    (0..500).for_each(|index| _ = synced.put(key(index), "").sync(true));
    (0..20).for_each(|_| _ = db.write(&synced).unwrap());
    assert!(tracked() <= 64 << 10);

    let (overtaken, reading) = (begin(), db.transaction());
    reading.get("read").unwrap();
    db.put("read", "a change that is then forgotten").unwrap();
    write_many();
    assert!((1 << 20..=2 << 20).contains(&tracked()));
    assert_eq!(kind(overtaken.commit()), ErrorKind::TooOld);
    reading.commit().unwrap();
    assert_eq!(db.put("other", "").map(|_| tracked()).unwrap(), 0);

    let (in_time, late) = (begin(), begin());
    clock.advance(300);
    in_time.commit().unwrap();
    clock.advance(1);
    assert_eq!(kind(late.commit()), ErrorKind::TooOld);
}

#[test]
fn its_reads_writes_and_attempts_are_limited() {
    let Fresh(db, _dir) = &fresh(options().max_batch_size(4 << 20));
    let transaction = db.transaction();
    for index in (0..32_768).chain(0..10) {
        transaction.get(key(index)).and_then(|_| transaction.put(key(index), "")).unwrap();
    }
    assert_eq!(kind(transaction.get("one more")), ErrorKind::TooLarge);
    assert_eq!(kind(transaction.scan(KeyRange::all()).next().unwrap()), ErrorKind::TooLarge);
    assert_eq!(kind(transaction.delete("one more")), ErrorKind::TooLarge);
    assert_eq!(kind(transaction.put(key(0), vec![0; 3 << 20])), ErrorKind::TooLarge);
    let other_handle = transaction.namespace(db).unwrap();
    assert_eq!(transaction.commit().unwrap(), 32_768);
    assert_eq!(kind(other_handle.get(key(0))), ErrorKind::Closed);

    let mut attempts = 0;
    let doomed = db.transact(|transaction| {
        attempts += 1;
        transaction
            .get("key")
            .and_then(|_| db.put("key", ""))
            .and_then(|_| transaction.delete("key"))
    });
    assert_eq!((kind(doomed), attempts), (ErrorKind::Conflict, 32));
}
