//! Creating, listing and dropping namespaces.

use tierkv::{Batch, Db, ErrorKind, KeyRange, NamespaceOptions};

use crate::support::*;

fn listing(db: &Db) -> Vec<(String, bool)> {
    db.namespaces().iter().map(|it| (it.name().to_owned(), it.has_ttl())).collect()
}

#[test]
fn the_count_of_keys_includes_those_that_are_not_flushed() {
    let Fresh(db, _dir) = &fresh(options());
    (0..10).for_each(|index| _ = db.put(key(index), "").unwrap());
    assert_eq!(db.stats().namespaces[0].estimated_keys, 10);
}

#[test]
fn namespaces_and_their_kind_outlive_a_restart() {
    let Fresh(db, dir) = fresh(options());
    for (name, ttl) in [("a/../é \"x\" [#]", true), ("gone", false), ("plain", false)] {
        db.create_namespace(name, NamespaceOptions::new().ttl(ttl)).unwrap();
    }
    db.drop_namespace("gone").unwrap();
    let expected = [("a/../é \"x\" [#]", true), ("default", false), ("plain", false)];
    db.close().unwrap();
    let db = Db::open(dir.path(), options()).unwrap();
    assert_eq!(listing(&db), expected.map(|(name, ttl)| (name.to_owned(), ttl)));
}

#[test]
fn bad_and_taken_names_are_refused() {
    let Fresh(db, _dir) = &fresh(options());
    db.create_namespace("taken", NamespaceOptions::new()).unwrap();
    let create = |name: &str| kind(db.create_namespace(name, NamespaceOptions::new().ttl(true)));
    assert_eq!(["", "default", "taken"].map(create), [ErrorKind::AlreadyExists; 3]);
    let bad = ["nul\0", "line\n", " space", "tierkv.x", &"x".repeat(256)];
    assert_eq!(bad.map(create), [ErrorKind::InvalidArgument; 5]);
    assert_eq!(kind(db.drop_namespace("")), ErrorKind::InvalidArgument);
    assert_eq!(kind(db.drop_namespace("missing")), ErrorKind::NotFound);
}

#[test]
fn old_handles_do_not_reach_a_new_namespace_of_the_same_name() {
    let Fresh(db, _dir) = &fresh(options());
    let old = db.create_namespace("users", NamespaceOptions::new()).unwrap();
    old.put("ann", "cached").unwrap();
    old.get("ann").unwrap();
    db.drop_namespace("users").unwrap();
    let new = db.create_namespace("users", NamespaceOptions::new()).unwrap();

    assert_eq!(new.get("ann").unwrap(), None);
    assert_eq!(kind(old.get("ann")), ErrorKind::NotFound);
    assert_eq!(kind(old.scan(KeyRange::all()).next().unwrap()), ErrorKind::NotFound);
    assert_eq!(
        kind(db.write(Batch::new().put("a", "1").namespace(&old).put("b", "2"))),
        ErrorKind::NotFound
    );
    assert_eq!((contents(db).len(), contents(&new).len()), (0, 0));
}

#[test]
fn a_namespace_of_another_database_is_refused() {
    let (Fresh(one, _), Fresh(other, _)) = (&fresh(options()), &fresh(options()));
    assert_eq!(
        kind(one.write(Batch::new().namespace(other).put("a", "1"))),
        ErrorKind::InvalidArgument
    );
    assert_eq!(kind(one.snapshot().namespace(other)), ErrorKind::InvalidArgument);
}

#[test]
fn a_stall_turns_away_writes_that_may_not_wait_and_ends_with_its_namespace() {
    // Universal compaction counts even its last table towards the trigger.
    let slows_early = "compaction_style=kCompactionStyleUniversal;\
                       level0_file_num_compaction_trigger=1;level0_slowdown_writes_trigger=1";
    let Fresh(db, _dir) = &fresh(options().rocksdb_options(slows_early));
    let stalled = db.create_namespace("stalled", NamespaceOptions::new()).unwrap();
    (0..2).for_each(|_| stalled.put("key", "").and_then(|_| db.flush()).unwrap());
    eventually("writes are slowed", || db.stats().compaction.stalled);
    assert_eq!(kind(db.try_write(Batch::new().put("key", ""))), ErrorKind::WouldBlock);
    db.drop_namespace("stalled").unwrap();
    assert!(!db.stats().compaction.stalled);
}

#[test]
fn a_namespace_that_is_made_again_does_not_pass_for_the_old_one() {
    let Fresh(db, _dir) = &fresh(options());
    let create = || db.create_namespace("users", NamespaceOptions::new()).unwrap();
    create().put("ann", "").unwrap();
    let old = db.snapshot();
    db.drop_namespace("users").unwrap();
    let users = create();
    assert_eq!(kind(old.namespace(&users)), ErrorKind::NotFound);
    assert_eq!(kind(users.watch(KeyRange::all(), Some(old.sequence()))), ErrorKind::FellBehind);

    let new = db.snapshot();
    assert_eq!(contents(&new.namespace(&users).unwrap()).len(), 0);
    let mut watcher = users.watch(KeyRange::all(), Some(new.sequence())).unwrap();
    assert_eq!(users.put("bob", "").unwrap(), watcher.recv().unwrap().sequence);
}
