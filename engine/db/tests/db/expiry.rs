//! Time to live.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use tierkv::{Batch, ErrorKind, KeyRange, Namespace, NamespaceOptions, WriteOptions};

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
