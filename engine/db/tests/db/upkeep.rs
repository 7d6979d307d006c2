//! What upkeep says that it has done, and that it does nothing without a reason.

use std::thread;
use std::time::Duration;

use tierkv::{Db, KeyRange, NamespaceOptions, ValuePlacement};

use crate::support::*;

#[test]
fn the_head_of_a_queue_and_the_top_of_a_stack_are_a_few_steps_away() {
    for reverse in [false, true] {
        let Fresh(db, _dir) = &fresh(options());
        let (jobs, backlog) = (20_000, 50);
        for number in 0..jobs {
            db.put(key(number), "job").unwrap();
            if number >= backlog {
                let next = db.scan(KeyRange::prefix("key")).reverse(reverse).limit(1).next();
                let next = next.unwrap().unwrap().key;
                assert_eq!(next, key(if reverse { number } else { number - backlog }));
                db.delete(next).unwrap();
            }
        }
        let bottom = || db.scan(KeyRange::prefix("key")).reverse(reverse).limit(2).count();
        assert_eq!(bottom(), 2);
        let skipped = db.stats().upkeep.skipped_entries;
        assert!(skipped < 3 * jobs, "{skipped}");
        (0..100).for_each(|_| assert_eq!(bottom(), 2));
        assert!(db.stats().upkeep.skipped_entries - skipped < 100);
    }
}

#[test]
fn dead_tables_are_dropped_whole_and_then_it_rests() {
    let Fresh(db, dir) = &fresh(options().values(ValuePlacement::Inline));
    (0..20_000).for_each(|number| _ = db.put(key(number), noise(number, 1000)).unwrap());
    db.compact().and_then(|()| db.delete_range(KeyRange::all())).unwrap();
    eventually("the space is back", || disk_use(dir.path()) < 1 << 20);
    eventually("it is counted", || runs(db, "drop_tables", "dead_bytes") > 0);

    let all_runs = || db.stats().upkeep.work.iter().map(|work| work.runs).sum::<u64>();
    eventually("it rests", || {
        let before = all_runs();
        thread::sleep(Duration::from_secs(3));
        all_runs() == before
    });
    // The range deletion itself may be left, in a table that is too small to be worth any work.
    assert!(db.stats().upkeep.dead_bytes < 1024);
}

#[test]
fn range_deletions_are_bounded_over_all_namespaces() {
    let Fresh(db, _dir) = &fresh(options());
    for tenant in 0..60 {
        let tenant = db.create_namespace(&key(tenant), NamespaceOptions::new()).unwrap();
        (1..150).for_each(|last| _ = tenant.delete_range(KeyRange::before(key(last))).unwrap());
    }
    eventually("they are flushed", || runs(db, "flush", "range_deletions") > 0);
}

#[test]
fn tables_are_closed_once_they_would_take_too_much_memory() {
    let Fresh(db, dir) = fresh(options());
    let create = |number| db.create_namespace(&key(number), NamespaceOptions::new()).unwrap();
    let tenants: Vec<_> = (0..400).map(create).collect();
    for round in 0..3 {
        tenants.iter().for_each(|tenant| _ = tenant.put(key(round), noise(round, 1000)).unwrap());
        db.flush().unwrap();
    }
    eventually("a limit is set", || runs(&db, "close_tables", "memory") == 1);
    drop((tenants, db));
    let db = Db::open(dir.path(), options()).unwrap();
    assert!(db.namespaces()[1..].iter().all(|tenant| contents(tenant).len() == 3));
    assert!(db.stats().upkeep.open_tables < 900);
}
