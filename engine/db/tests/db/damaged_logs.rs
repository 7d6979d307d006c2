//! Damage in the middle of a log refuses opening; a torn end does not.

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
