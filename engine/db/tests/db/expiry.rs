//! Time to live.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use tierkv::{
    Batch, Condition, Db, ErrorKind, KeyRange, Namespace, NamespaceOptions, WriteOptions,
};

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn an_expired_key_is_invisible_at_once_and_reclaimed_unless_a_snapshot_can_see_it() {
    let clock = FakeClock::default();
    let Fresh(db, _dir) = &fresh(clock.install(options()));
    let sessions = db.create_namespace("sessions", NamespaceOptions::new().ttl(true)).unwrap();
    let table_bytes = || db.stats().namespaces[1].table_bytes;
    for index in 0..500 {
        sessions.put_with(key(index), noise(index, 1000), WriteOptions::new().ttl(MINUTE)).unwrap();
    }
    sessions.put("lasting", "value").unwrap();

    clock.advance(59);
    assert_eq!(sessions.get_entry(key(7)).unwrap().unwrap().expires_at, Some(UNIX_EPOCH + MINUTE));
    let before = db.snapshot().namespace(&sessions).unwrap();
    let running = sessions.scan(KeyRange::all());
    clock.advance(1);
    assert_eq!(sessions.get(key(7)).unwrap(), None);
    assert_eq!(contents(&sessions).len(), 1);

    db.compact().unwrap();
    assert_eq!(before.get(key(7)).unwrap().unwrap(), noise(7, 1000));
    drop(before);
    db.compact().unwrap();
    assert_eq!(running.map(Result::unwrap).count(), 501);
    assert!(table_bytes() > 500_000);

    db.compact().unwrap();
    assert!(table_bytes() < 5000);
    assert_eq!(sessions.get_entry("lasting").unwrap().unwrap().expires_at, None);
}

#[test]
fn a_key_that_is_renewed_during_a_read_is_never_missing() {
    let (seconds, renewing) =
        (Arc::new(AtomicU64::new(0)), Arc::new(Mutex::new(None::<Namespace>)));
    let pending = renewing.clone();
    let renew = |leases: &Namespace| leases.put_with("a", "x", WriteOptions::new().ttl(MINUTE));
    // While the reader looks at the clock, the key is renewed and its old life runs out.
    let Fresh(db, _dir) = &fresh(options().clock(move || {
        let leases = pending.lock().unwrap().take();
        if let Some(leases) = leases {
            seconds.fetch_add(1, SeqCst);
            renew(&leases).unwrap();
            seconds.fetch_add(59, SeqCst);
        }
        UNIX_EPOCH + Duration::from_secs(seconds.load(SeqCst))
    }));
    let leases = db.create_namespace("leases", NamespaceOptions::new().ttl(true)).unwrap();
    let reads: [fn(&Namespace) -> bool; 5] = [
        |it| it.get("a").unwrap().is_some(),
        |it| it.get_entry("a").unwrap().is_some(),
        |it| it.try_get("a").unwrap().is_some(),
        |it| block_on(it.get_async("a")).unwrap().is_some(),
        |it| it.multi_get(&["a"]).unwrap()[0].is_some(),
    ];
    for (index, read) in reads.into_iter().enumerate() {
        renew(&leases).unwrap();
        *renewing.lock().unwrap() = Some(leases.clone());
        assert!(read(&leases), "read {index}");
    }
}

#[test]
fn a_key_is_not_seen_to_expire_while_a_write_that_found_it_alive_is_committed() {
    let clock = FakeClock::default();
    let Fresh(db, _dir) = &fresh(clock.install(options().memory(1 << 30)));
    let leases = db.create_namespace("leases", NamespaceOptions::new().ttl(true)).unwrap();
    leases.put_with("lease", "old", WriteOptions::new().ttl(MINUTE)).unwrap();
    // The other puts make the commit long, and show that it has begun.
    let mut batch = Batch::new();
    (0..200_000).for_each(|number| _ = batch.put(key(number), ""));
    batch.namespace(&leases).require("lease", Condition::Exists).put("lease", "new");
    let before = db.stats().memory.memtable_bytes;
    std::thread::scope(|scope| {
        scope.spawn(|| db.write(&batch).unwrap());
        while db.stats().memory.memtable_bytes < before + 500_000 {
            std::thread::yield_now();
        }
        clock.advance(60);
        assert!(leases.scan(KeyRange::all()).next().is_some(), "it is gone, and about to return");
    });
}

#[test]
fn leases_end_on_time_after_the_clock_has_jumped_forward_and_back() {
    let (clock, root) = (FakeClock::default(), scratch());
    let open = |name| Db::open(root.path().join(name), clock.install(options())).unwrap();
    let db = open("db");
    let leases = db.create_namespace("leases", NamespaceOptions::new().ttl(true)).unwrap();
    let lease = |key, minutes| leases.put_with(key, "", WriteOptions::new().ttl(MINUTE * minutes));
    lease("before", 1).unwrap();
    clock.set(1_000_000);
    assert_eq!(leases.get("before").unwrap(), None);
    clock.set(10);
    lease("short", 1).and_then(|_| lease("long", 2)).unwrap();
    let expires_at = leases.get_entry("short").unwrap().unwrap().expires_at;
    assert_eq!(expires_at, Some(UNIX_EPOCH + Duration::from_secs(70)));
    clock.set(70);
    assert_eq!(contents(&leases).into_keys().collect::<Vec<_>>(), [b"long"]);

    db.backup(root.path().join("backup")).unwrap();
    drop((leases, db));
    let copies = ["db", "backup"].map(|name| open(name).namespace("leases").unwrap());
    for (seconds, alive) in [(129, 1), (130, 0)] {
        clock.set(seconds);
        assert!(copies.iter().all(|leases| contents(leases).len() == alive));
    }
}

#[test]
fn an_expired_value_counts_towards_no_limit() {
    let clock = FakeClock::default();
    let Fresh(db, _dir) = &fresh(clock.install(options().max_batch_size(3 << 20)));
    let blobs = db.create_namespace("blobs", NamespaceOptions::new().ttl(true)).unwrap();
    blobs.put("lasting", noise(1, 2 << 20)).unwrap();
    blobs.put_with("expired", noise(2, 2 << 20), WriteOptions::new().ttl(MINUTE)).unwrap();
    clock.advance(60);
    assert_eq!(blobs.max_bytes(10).get("expired").unwrap(), None);

    db.flush().and_then(|()| db.set_cache_bypass(true)).unwrap();
    let values = blobs.multi_get(&["expired", "lasting", "expired"]).unwrap();
    assert!(values.iter().map(Option::is_some).eq([false, true, false]));
}

#[test]
fn a_ttl_in_a_plain_namespace_fails_the_whole_batch() {
    let Fresh(db, _dir) = &fresh(options());
    let outcome = db.write(Batch::new().put("a", "1").put_with_ttl("b", "2", MINUTE));
    assert_eq!(kind(outcome), ErrorKind::InvalidArgument);
    assert_eq!(contents(db).len(), 0);
}

#[test]
fn the_stored_form_is_the_value_and_then_the_expiry_time() {
    let Fresh(db, dir) = fresh(FakeClock::default().install(options()));
    let sessions = db.create_namespace("sessions", NamespaceOptions::new().ttl(true)).unwrap();
    sessions.put_with("a", "x", WriteOptions::new().ttl(MINUTE)).unwrap();
    sessions.put("b", "").unwrap();
    drop((sessions, db));
    let stored = stock_contents(&open_stock(dir.path()), "tierkv.ttl.v1:sessions");
    assert_eq!(stored[&b"a"[..]], b"x\x60\xea\0\0\0\0\0\0");
    assert_eq!(stored[&b"b"[..]], [0xff; 8]);
}
