//! The budget, by the database's own accounts. The binaries' tests measure the process.

use tierkv::stats::MemoryStats;
use tierkv::{Db, ErrorKind, KeyRange, NamespaceOptions};

use crate::support::*;

const MIB: u64 = 1 << 20;

fn caches(db: &Db) -> u64 {
    let MemoryStats { page_cache_bytes, record_cache_bytes, block_cache_bytes, .. } =
        db.stats().memory;
    page_cache_bytes + record_cache_bytes + block_cache_bytes
}

#[test]
fn the_caches_follow_the_budget_and_reservations() {
    let Fresh(db, _dir) = &fresh(options().memory(256 * MIB));
    assert!(caches(db) < 4 * MIB, "memory is taken only as needed");
    (0..10_000).for_each(|index| assert!(db.put(key(index), noise(index, 4000)).is_ok()));
    db.flush().unwrap();
    let read_all =
        || (0..10_000).for_each(|it| assert_eq!(db.get(key(it)).unwrap().unwrap().len(), 4000));
    read_all();
    assert_eq!(db.scan(KeyRange::all()).count(), 10_000);
    assert!(caches(db) > 48 * MIB);
    assert!(db.stats().memory.index_and_filter_bytes < MIB, "data blocks are among the indexes");

    let reservation = db.reserve_memory(230 * MIB);
    assert!(caches(db) < 16 * MIB);
    drop(reservation);

    db.set_memory(32 * MIB).unwrap();
    read_all();
    eventually("the caches fit", || caches(db) < 24 * MIB);
    db.set_memory(512 * MIB).unwrap();
    eventually("the caches grow", || {
        read_all();
        caches(db) > 40 * MIB
    });
    assert_eq!(kind(db.set_memory(MIB)), ErrorKind::InvalidArgument);
}

#[test]
fn a_new_budget_gives_rocksdb_the_options_that_opening_with_it_would() {
    let all_of_the_database = "max_total_wal_size=50000000;compaction_readahead_size=65536";
    for text in ["", "write_buffer_size=5000000", all_of_the_database] {
        for budget in [32 * MIB, 384 * MIB] {
            let Fresh(changed, changed_dir) = &fresh(options().rocksdb_options(text));
            changed.set_memory(budget).unwrap();
            let Fresh(_, opened_dir) = &fresh(options().rocksdb_options(text).memory(budget));
            let saved = saved_options(changed_dir.path());
            let opened = saved_options(opened_dir.path());
            // RocksDB sets this one by itself at any change, and our files ignore it.
            let matters = |line: &&String| !line.starts_with("bytes_per_sync=");
            let differences: Vec<_> = saved.symmetric_difference(&opened).filter(matters).collect();
            assert!(differences.is_empty(), "{differences:?}");
            assert!(text.split_terminator(';').all(|option| saved.contains(option)));
        }
    }
}

#[test]
fn the_memory_of_a_host_program_does_not_starve_the_caches() {
    let Fresh(db, _dir) = &fresh(options());
    let hoard = std::hint::black_box(vec![1u8; 128 << 20]);
    db.set_memory(64 * MIB).unwrap();
    assert!(db.stats().memory.resident_bytes > hoard.len() as u64);
    assert!(db.stats().record_cache.capacity_bytes > 28 * MIB);
}

#[test]
fn many_namespaces_and_large_values_share_the_memtables_ceiling() {
    let Fresh(db, _dir) = &fresh(options().memory(48 * MIB));
    let create = |index| db.create_namespace(&key(index), NamespaceOptions::new()).unwrap();
    let namespaces: Vec<_> = (0..8).map(create).collect();
    let (small, large) = (noise(1, 20_000), noise(2, 5 << 20));
    for round in 0..1500 {
        let value = if round % 300 < 2 { &large } else { &small };
        namespaces[round as usize % 8].put(key(round), value).unwrap();
        assert!(db.stats().memory.memtable_bytes < 15 * MIB);
    }
}

#[test]
fn scans_take_memory_from_the_record_cache_and_point_reads_win_it_back() {
    let Fresh(db, _dir) = &fresh(options());
    (0..1000).for_each(|index| assert!(db.put(key(index), "value").is_ok()));
    let share = || db.stats().record_cache.capacity_bytes;
    eventually("the share falls", || {
        (0..20).for_each(|_| assert_eq!(db.scan(KeyRange::all()).count(), 1000));
        share() < 24 * MIB
    });
    eventually("the share rises", || {
        (0..5000).for_each(|index| assert!(db.get(key(index % 1000)).unwrap().is_some()));
        share() > 28 * MIB
    });
}
