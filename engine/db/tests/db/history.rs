//! A sequence number that was handed out never comes to mean something else.

use std::ops::ControlFlow::Continue;

use tierkv::{Db, ErrorKind, KeyRange, NamespaceOptions, offline};

use crate::support::*;

#[test]
fn a_watch_from_a_history_that_a_restore_has_undone_is_refused() {
    let root = scratch();
    let [dir, backup, restored] = ["db", "backup", "restored"].map(|name| root.path().join(name));
    let db = Db::open(&dir, options()).unwrap();
    let shared = db.put("before", "").unwrap();
    db.backup(&backup).unwrap();
    let first_life = (0..10).map(|number| db.put(key(number), "lost").unwrap()).max();
    drop(db);
    let second_life = Db::open(&dir, options()).unwrap().put("lost", "too").ok();

    offline::restore(&backup, &restored, &options(), |_| Continue(())).unwrap();
    let db = Db::open(&restored, options()).unwrap();
    let mut follower = db.watch(KeyRange::all(), Some(shared)).unwrap();
    for number in 0..20 {
        for lost in [first_life, second_life] {
            assert_eq!(kind(db.watch(KeyRange::all(), lost)), ErrorKind::FellBehind);
        }
        let sequence = db.put(key(number), "other").unwrap();
        assert_eq!(follower.recv().unwrap().sequence, sequence);
        assert_eq!(
            db.watch(KeyRange::all(), Some(sequence - 1)).unwrap().recv().unwrap().sequence,
            sequence
        );
    }
}

#[test]
fn a_watch_does_not_resume_on_a_namesake_made_around_a_restart() {
    for is_made_before_restart in [false, true] {
        let Fresh(db, dir) = fresh(options());
        let make = |db: &Db| db.create_namespace("users", NamespaceOptions::new());
        let users = make(&db).unwrap();
        let mut watcher = users.watch(KeyRange::all(), None).unwrap();
        users.put("ann", "").and_then(|_| watcher.recv()).unwrap();
        db.drop_namespace("users").unwrap();
        if is_made_before_restart {
            make(&db).unwrap();
        }
        let position = watcher.position();
        drop((users, db));

        let db = Db::open(dir.path(), options()).unwrap();
        let users = db.namespace("users").or_else(|_| make(&db)).unwrap();
        assert_eq!(kind(users.watch(KeyRange::all(), Some(position))), ErrorKind::FellBehind);
    }
}

#[test]
fn the_watchers_of_other_namespaces_resume_after_a_drop_and_a_restart() {
    let Fresh(db, dir) = fresh(options());
    let watcher = db.watch(KeyRange::all(), None).unwrap();
    db.create_namespace("gone", NamespaceOptions::new())
        .and_then(|_| db.drop_namespace("gone"))
        .unwrap();
    drop(db);
    let db = Db::open(dir.path(), options()).unwrap();
    let mut resumed = db.watch(KeyRange::all(), Some(watcher.position())).unwrap();
    let sequence = db.put("a", "1").unwrap();
    assert_eq!(resumed.recv().unwrap().sequence, sequence);
}
