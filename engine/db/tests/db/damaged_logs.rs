//! Damage in the middle of a log or the MANIFEST refuses opening; a torn end does not.

use std::path::PathBuf;

use tempfile::TempDir;
use tierkv::{Db, ErrorKind, offline};

use crate::support::*;

const RECORDS: u64 = 100;

/// A database whose writes are all in one log, and the size of each record there.
fn logged() -> (TempDir, PathBuf, usize) {
    let dir = scratch();
    let stock = rocksdb::DB::open_default(dir.path()).unwrap();
    (0..RECORDS).for_each(|index| stock.put(key(index), noise(index, 100)).unwrap());
    drop(stock);
    let log = files_ending(dir.path(), ".log").remove(0);
    let record = log.metadata().unwrap().len() / RECORDS;
    (dir, log, record as usize)
}

fn prefix(records: u64) -> Contents {
    (0..records).map(|index| (key(index).into(), noise(index, 100))).collect()
}

#[test]
fn damage_in_the_middle_is_refused_until_salvage_keeps_the_prefix() {
    let damages: [fn(&mut [u8]); 3] = [|it| it[60] ^= 1, |it| it[5] ^= 0x40, |it| it.fill(0)];
    for damage in damages {
        let (dir, log, record) = logged();
        edit(&log, |bytes| damage(&mut bytes[40 * record..41 * record]));
        let before = files(dir.path());
        let error = Db::open(dir.path(), options()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Corruption);
        assert!(error.to_string().contains(log.to_str().unwrap()), "{error}");
        assert!(files(dir.path()) == before);
        assert_eq!(offline::check(dir.path(), &options()).unwrap().problems, [error.to_string()]);

        offline::recover(dir.path(), &options().salvage_logs(true)).unwrap();
        assert!(contents(&Db::open(dir.path(), options()).unwrap()) == prefix(40));
        assert!(std::fs::read(log.with_extension("damaged")).unwrap() == before[&log]);
    }
}

/// Stock RocksDB opens `dir` again, keeps its log, and puts the next record in a new one.
fn continue_in_another_log(dir: &TempDir, next: u64) {
    let keeping = "avoid_flush_during_recovery=true";
    let options = rocksdb::Options::default().get_options_from_string(keeping).unwrap();
    rocksdb::DB::open(&options, dir.path()).unwrap().put(key(next), noise(next, 100)).unwrap();
    assert!(files_ending(dir.path(), ".log").len() > 1);
}

#[test]
fn a_bad_end_of_a_log_is_damage_if_the_next_log_does_not_follow_on() {
    let damages: [fn(&mut Vec<u8>); 2] =
        [|it| it.truncate(it.len() - 9), |it| *it.last_mut().unwrap() ^= 1];
    for damage in damages {
        let (dir, log, _) = logged();
        continue_in_another_log(&dir, RECORDS);
        edit(&log, damage);
        assert_eq!(kind(Db::open(dir.path(), options())), ErrorKind::Corruption);
        let salvaged = Db::open(dir.path(), options().salvage_logs(true)).unwrap();
        assert!(contents(&salvaged) == prefix(RECORDS - 1));
    }

    let (dir, log, _) = logged();
    edit(&log, damages[0]);
    continue_in_another_log(&dir, RECORDS - 1);
    assert!(contents(&Db::open(dir.path(), options()).unwrap()) == prefix(RECORDS));
}

#[test]
fn a_log_that_is_cut_between_the_fragments_of_a_record_has_a_bad_end() {
    let dir = scratch();
    rocksdb::DB::open_default(dir.path()).unwrap().put("large", noise(1, 40_000)).unwrap();
    let log = files_ending(dir.path(), ".log").remove(0);
    continue_in_another_log(&dir, 0);
    edit(&log, |bytes| bytes.truncate(32 << 10));
    assert_eq!(kind(Db::open(dir.path(), options())), ErrorKind::Corruption);
}

#[test]
fn a_log_whose_only_record_was_torn_is_followed_on_from_the_one_before() {
    let (dir, ..) = logged();
    continue_in_another_log(&dir, RECORDS);
    edit(&files_ending(dir.path(), ".log")[1], |bytes| bytes.truncate(bytes.len() - 9));
    continue_in_another_log(&dir, RECORDS);
    assert!(contents(&Db::open(dir.path(), options()).unwrap()) == prefix(RECORDS + 1));
}

#[test]
fn no_flipped_bit_in_the_manifest_passes_a_check_or_costs_a_table() {
    let Fresh(db, dir) = fresh(options());
    (0..3).for_each(|index| db.put(key(index), "").and_then(|_| db.flush()).unwrap());
    drop(db);
    let is_manifest = |path: &PathBuf| path.to_string_lossy().contains("MANIFEST-");
    let manifest = files(dir.path()).into_keys().find(is_manifest).unwrap();
    let sound = std::fs::read(&manifest).unwrap();
    // Every header, since RocksDB itself notices whatever a checksum covers.
    let mut start = 0;
    while let Some(&[_, _, _, _, low, high, _]) = sound[start..].first_chunk() {
        for (byte, bit) in [(0, 1), (4, 1), (5, 0x10), (5, 0x80), (6, 1)] {
            edit(&manifest, |bytes| bytes[start + byte] ^= bit);
            let before = files(dir.path());
            assert_eq!(offline::check(dir.path(), &options()).unwrap().problems.len(), 1);
            assert_eq!(kind(Db::open(dir.path(), options())), ErrorKind::Corruption);
            assert!(files(dir.path()) == before, "byte {byte} of the record at {start}");
            std::fs::write(&manifest, &sound).unwrap();
        }
        start += 7 + usize::from(u16::from_le_bytes([low, high]));
    }
    assert_eq!(contents(&Db::open(dir.path(), options()).unwrap()).len(), 3);
}

#[test]
fn a_torn_last_record_is_dropped() {
    let tears: [fn(&mut Vec<u8>); 2] =
        [|it| it.truncate(it.len() - 9), |it| *it.last_mut().unwrap() ^= 1];
    for tear in tears {
        let (dir, log, _) = logged();
        edit(&log, tear);
        assert!(contents(&Db::open(dir.path(), options()).unwrap()) == prefix(RECORDS - 1));
    }
}

#[test]
fn damage_in_a_log_that_is_no_longer_needed_does_not_matter() {
    let (dir, log, record) = logged();
    let mut bytes = std::fs::read(&log).unwrap();
    bytes[record + 60] ^= 1;
    open_stock(dir.path()).flush().unwrap();
    std::fs::write(&log, bytes).unwrap();
    assert!(contents(&Db::open(dir.path(), options()).unwrap()) == prefix(RECORDS));
}
