//! Watchers get every change in order, or are told that they cannot.

use std::thread;
use std::time::Duration;

use tierkv::{Batch, Change, Commit, ErrorKind, KeyRange, NamespaceOptions, Watcher};

use crate::support::*;

fn describe(commit: &Commit) -> Vec<String> {
    let text = |bytes| str::from_utf8(bytes).unwrap();
    let describe = commit.changes.iter().map(|change| match change {
        Change::Put { key, value, .. } => format!("{}={}", text(key), text(value)),
        Change::Delete { key, .. } => format!("-{}", text(key)),
        Change::DeleteRange { start, end, .. } => format!("-{}..{}", text(start), text(end)),
        _ => unreachable!(),
    });
    describe.collect()
}

fn drain(watcher: &mut Watcher) -> Vec<Commit> {
    std::iter::from_fn(|| watcher.recv_timeout(Duration::ZERO).unwrap()).collect()
}

#[test]
fn a_batch_arrives_whole_and_cut_to_the_range() {
    let Fresh(db, _dir) = &fresh(options());
    let other = db.create_namespace("other", NamespaceOptions::new()).unwrap();
    let mut watcher = db.watch(KeyRange::new("b", "d"), None).unwrap();
    let mut batch = Batch::new();
    batch
        .put("a", "1")
        .put("b", "2")
        .delete("c")
        .put("d", "3")
        .delete_range(KeyRange::new("a", "z"));
    let sequence = db.write(batch.namespace(&other).put("b", "4")).unwrap();

    let commit = watcher.recv().unwrap();
    assert_eq!((commit.sequence, describe(&commit).join(" ")), (sequence, "b=2 -c -b..d".into()));
    assert_eq!(drain(&mut watcher), []);
}

#[test]
fn overlapping_watchers_each_get_exactly_their_keys() {
    let Fresh(db, _dir) = &fresh(options());
    let mut random = fastrand::Rng::with_seed(3);
    let mut range = |index: u64| match (random.u64(..50), random.u64(..20)) {
        (start, _) if index.is_multiple_of(20) => KeyRange::starting_at(key(start)),
        (start, length) => KeyRange::new(key(start), key(start + length)),
    };
    let ranges: Vec<_> = (0..60).map(&mut range).collect();
    let mut watchers: Vec<_> =
        ranges.iter().map(|it| db.watch(it.clone(), None).unwrap()).collect();
    let written: Vec<_> =
        (0..70).map(|index| (key(index), db.put(key(index), "").unwrap())).collect();
    for (range, watcher) in ranges.iter().zip(&mut watchers) {
        let expected = written.iter().filter(|(key, _)| range.contains(key)).map(|it| it.1);
        assert!(drain(watcher).iter().map(|commit| commit.sequence).eq(expected), "{range:?}");
    }
}

#[test]
fn concurrent_writes_arrive_in_commit_order_across_resumptions() {
    let Fresh(db, _dir) = &fresh(options());
    let mut after = db.snapshot().sequence();
    let mut seen = Vec::new();
    let mut written: Vec<_> = thread::scope(|scope| {
        let write = |index| (db.put(key(index), "").unwrap(), format!("{}=", key(index)));
        let writer =
            |first: u64| scope.spawn(move || (first..first + 500).map(write).collect::<Vec<_>>());
        let writers = [0, 500, 1000, 1500].map(writer);
        for _ in 0..20 {
            let mut watcher = db.watch(KeyRange::all(), Some(after)).unwrap();
            let commits = (0..100).map(|_| block_on(watcher.recv_async()).unwrap());
            seen.extend(commits.map(|commit| (commit.sequence, describe(&commit).remove(0))));
            after = watcher.position();
        }
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    written.sort();
    assert_eq!(seen, written);
}

#[test]
fn a_stalled_watcher_is_told_but_one_on_a_quiet_range_never_falls_behind() {
    let Fresh(db, _dir) = &fresh(options().watch_history(64 << 10));
    let mut stalled = db.watch(KeyRange::prefix("key"), None).unwrap();
    let mut quiet = db.watch(KeyRange::prefix("quiet"), None).unwrap();
    (0..1000).for_each(|index| assert!(db.put(key(index), [0; 1000]).is_ok()));
    assert!(db.stats().memory.watch_history_bytes <= 64 << 10);

    let oldest = stalled.recv().unwrap_err().oldest_sequence().unwrap();
    assert_eq!(kind(stalled.recv()), ErrorKind::FellBehind);
    assert_eq!(kind(db.watch(KeyRange::all(), Some(oldest - 1))), ErrorKind::FellBehind);
    assert_eq!(
        db.watch(KeyRange::all(), Some(oldest)).unwrap().recv().unwrap().sequence,
        oldest + 1
    );

    assert_eq!(quiet.position(), db.sequence());
    db.put("quiet", "at last").unwrap();
    assert_eq!(describe(&quiet.recv().unwrap()), ["quiet=at last"]);
}

#[test]
fn a_value_larger_than_the_history_reaches_its_watcher_and_spares_the_others() {
    let Fresh(db, _dir) = &fresh(options().watch_history(64 << 10));
    let mut large = db.watch(KeyRange::key("large"), None).unwrap();
    let mut small = db.watch(KeyRange::key("small"), None).unwrap();
    db.put("small", "1").unwrap();
    db.put("large", noise(1, 1 << 20)).unwrap();
    let before_unwatched = db.put("small", "2").unwrap();
    db.put("unwatched", noise(2, 1 << 20)).unwrap();

    let changes = large.recv().unwrap().changes;
    assert!(matches!(&changes[0], Change::Put { value, .. } if *value == noise(1, 1 << 20)));
    assert_eq!(drain(&mut small).len(), 2);
    let mut late = db.watch(KeyRange::all(), Some(before_unwatched)).unwrap();
    assert_eq!(kind(late.recv()), ErrorKind::FellBehind);
}

#[test]
fn so_does_a_batch_whose_keys_alone_are_larger_than_the_history() {
    let Fresh(db, _dir) = &fresh(options().watch_history(64 << 10));
    let mut large = db.watch(KeyRange::prefix("key"), None).unwrap();
    let mut small = db.watch(KeyRange::key("small"), None).unwrap();
    let mut batch = Batch::new();
    (0..5000).for_each(|index| _ = batch.delete(key(index)));
    db.put("small", "1").unwrap();
    let between = db.write(&batch).unwrap();
    assert_eq!(large.recv().unwrap().changes.len(), 5000);
    drop(large);
    db.write(&batch).unwrap();
    db.put("small", "2").unwrap();

    assert_eq!(drain(&mut small).len(), 2);
    for missed in [0, 4999] {
        let mut late = db.watch(KeyRange::key(key(missed)), Some(between)).unwrap();
        assert_eq!(kind(late.recv()), ErrorKind::FellBehind);
    }
}

#[test]
fn a_watcher_that_starts_in_the_past_of_a_quiet_range_never_falls_behind() {
    let Fresh(db, _dir) = &fresh(options().watch_history(64 << 10));
    let snapshot = db.snapshot();
    db.put("other", "").unwrap();
    let mut quiet = db.watch(KeyRange::prefix("quiet"), Some(snapshot.sequence())).unwrap();
    (0..1000).for_each(|index| assert!(db.put(key(index), [0; 1000]).is_ok()));
    db.put("quiet", "at last").unwrap();
    assert_eq!(describe(&quiet.recv().unwrap()), ["quiet=at last"]);
}

#[test]
fn a_sequence_number_outlives_a_restart_even_if_its_write_changed_nothing() {
    let Fresh(db, dir) = fresh(options());
    db.put("a", "1").and_then(|_| db.flush()).unwrap();
    let last = db.delete_range(KeyRange::new("a", "a")).unwrap();
    drop(db);
    assert!(tierkv::Db::open(dir.path(), options()).unwrap().put("b", "2").unwrap() > last);
}

#[test]
fn no_large_value_is_kept_for_a_watcher_that_has_fallen_behind() {
    let Fresh(db, _dir) = &fresh(options().watch_history(64 << 10));
    let mut stalled = db.watch(KeyRange::all(), None).unwrap();
    (0..3).for_each(|index| assert!(db.put(key(index), noise(index, 1 << 20)).is_ok()));
    assert!(db.stats().memory.watch_history_bytes < 64 << 10);
    assert_eq!(kind(stalled.recv()), ErrorKind::FellBehind);
}

#[test]
fn watchers_end_with_their_namespace_or_database_and_resume_after_a_restart() {
    let Fresh(db, dir) = fresh(options());
    let users = db.create_namespace("users", NamespaceOptions::new()).unwrap();
    let [mut dropped, mut closed] =
        [&users, &*db].map(|it| it.watch(KeyRange::all(), None).unwrap());
    users.put("a", "1").unwrap();
    db.drop_namespace("users").unwrap();
    assert_eq!(describe(&dropped.recv().unwrap()), ["a=1"]);
    assert_eq!(kind(dropped.recv()), ErrorKind::NotFound);
    let last = db.put("b", "2").unwrap();
    drop((users, db));
    assert_eq!(closed.recv().unwrap().sequence, last);
    assert_eq!(kind(closed.recv()), ErrorKind::Closed);

    let db = tierkv::Db::open(dir.path(), options()).unwrap();
    assert_eq!(kind(db.watch(KeyRange::all(), Some(last - 1))), ErrorKind::FellBehind);
    assert_eq!(kind(db.watch(KeyRange::all(), Some(last + 1))), ErrorKind::InvalidArgument);
    let mut resumed = db.watch(KeyRange::all(), Some(last)).unwrap();
    db.put("c", "3").unwrap();
    assert_eq!(describe(&resumed.recv().unwrap()), ["c=3"]);
}
