//! Programs that use the `rocksdb` crate themselves on our Env, and what earlier versions stored.

mod fixtures;

use std::path::{Path, PathBuf};

use rocksdb::backup::{BackupEngine, BackupEngineOptions, RestoreOptions};
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{DB, IngestExternalFileOptions, IteratorMode, Options, SstFileWriter};
use tierkv::Env;
use tierkv::fs::FsOptions;

struct Rig {
    root: tempfile::TempDir,
    env: Env,
}

impl Rig {
    fn on(devices: &[&str]) -> Self {
        let root = tempfile::tempdir().unwrap();
        Self { env: env(root.path(), devices), root }
    }

    /// `db` holds version 1 in one table, of which the cache has nothing.
    fn with_a_cold_table() -> Self {
        let mut rig = Self::on(&[]);
        let db = rig.open("db");
        fill(&db, 1);
        db.flush().unwrap();
        drop(db);
        rig.restart(&[]);
        rig
    }

    /// As a new process would.
    fn restart(&mut self, devices: &[&str]) {
        self.env = env(self.root.path(), devices);
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    fn options(&self) -> Options {
        let mut options = stock();
        options.set_env(&self.env);
        options
    }

    fn open(&self, name: &str) -> DB {
        DB::open(&self.options(), self.path(name)).unwrap()
    }

    fn files(&self, dir: &str, extension: &str) -> Vec<PathBuf> {
        let children = |dir: PathBuf| {
            std::fs::read_dir(dir).into_iter().flatten().map(|it| it.unwrap().path())
        };
        let all = children(self.path(dir)).flat_map(|child| children(child.clone()).chain([child]));
        all.filter(|path| path.extension().is_some_and(|it| it == extension)).collect()
    }
}

fn env(root: &Path, devices: &[&str]) -> Env {
    let options = FsOptions::new().cache_size(1 << 20).ring_size(256 << 10).stripe_size(16 << 10);
    let options = options.reload_hot_pages(false);
    Env::new(devices.iter().fold(options, |options, name| options.device(root.join(name)))).unwrap()
}

fn stock() -> Options {
    let mut options = Options::default();
    options.create_if_missing(true);
    options
}

fn record(number: u64, version: u64) -> (Vec<u8>, Vec<u8>) {
    let mut value = vec![0; 700];
    fastrand::Rng::with_seed(number << 8 | version).fill(&mut value);
    (format!("key{number:06}").into_bytes(), value)
}

fn fill(db: &DB, version: u64) {
    (0..1000)
        .map(|number| record(number, version))
        .for_each(|(key, value)| db.put(key, value).unwrap());
}

fn assert_holds(db: &DB, version: u64) {
    let found = db
        .iterator(IteratorMode::Start)
        .map(Result::unwrap)
        .map(|(k, v)| (k.into_vec(), v.into_vec()));
    assert!(found.eq((0..1000).map(|number| record(number, version))));
}

fn compact(db: &DB) {
    db.compact_range::<&[u8], &[u8]>(None, None);
}

#[test]
fn tables_go_through_the_cache_and_logs_through_the_ring_and_stock_reads_both() {
    let rig = Rig::on(&[]);
    let db = rig.open("db");
    fill(&db, 1);
    db.flush().unwrap();
    fill(&db, 2);
    db.flush_wal(true).unwrap();
    let stats = rig.env.fs().stats();
    assert!(stats.devices[0].written_bytes > 700_000 && stats.ring.appended_bytes > 1_400_000);
    drop(db);
    assert_holds(&DB::open(&stock(), rig.path("db")).unwrap(), 2);
    assert_holds(&rig.open("db"), 2);
}

#[test]
fn neither_we_nor_stock_can_open_a_database_that_the_other_has_open() {
    let rig = Rig::on(&[]);
    for holder in [rig.options(), stock()] {
        let _db = DB::open(&holder, rig.path("db")).unwrap();
        for other in [rig.options(), stock()] {
            let error = DB::open(&other, rig.path("db")).unwrap_err().into_string();
            assert!(error.contains("lock"), "{error}");
        }
    }
}

#[test]
fn a_plain_database_moves_onto_the_devices_by_compaction() {
    let rig = Rig::on(&["a", "b"]);
    let plain = DB::open(&stock(), rig.path("db")).unwrap();
    fill(&plain, 1);
    plain.flush().unwrap();
    drop(plain);
    let db = rig.open("db");
    assert_holds(&db, 1);
    fill(&db, 2);
    compact(&db);
    assert_holds(&db, 2);
    let tables = rig.files("db", "sst");
    assert_eq!((tables.len(), tables[0].metadata().unwrap().len()), (1, 512));
    assert_eq!([rig.files("a", "part").len(), rig.files("b", "part").len()], [1, 1]);
}

#[test]
fn a_checkpoint_and_its_source_survive_each_other() {
    for (first, second) in [("db", "checkpoint"), ("checkpoint", "db")] {
        let mut rig = Rig::on(&["a", "b"]);
        let db = rig.open("db");
        fill(&db, 0);
        db.flush().unwrap();
        fill(&db, 1);
        // With the log rather than a flush, so that the ring's bytes must reach it too.
        Checkpoint::new(&db)
            .unwrap()
            .create_checkpoint_with_log_size(rig.path("checkpoint"), 1 << 30)
            .unwrap();
        assert_holds(&rig.open("checkpoint"), 1);
        drop(db);

        let changed = rig.open(first);
        fill(&changed, 2);
        compact(&changed);
        drop(changed);
        DB::destroy(&rig.options(), rig.path(first)).unwrap();
        rig.restart(&["b", "a"]);
        assert_holds(&rig.open(second), 1);
        DB::destroy(&rig.options(), rig.path(second)).unwrap();
        assert!(!rig.path(first).exists() && !rig.path(second).exists());
        assert_eq!(std::fs::read_dir(rig.path("a")).unwrap().count(), 0);
    }
}

#[test]
fn tables_written_inside_or_outside_the_env_are_ingested_by_copy_or_by_link() {
    let rig = Rig::on(&["a", "b"]);
    let db = rig.open("db");
    for version in 0..4 {
        let options = if version % 2 == 0 { stock() } else { rig.options() };
        let mut writer = SstFileWriter::create(&options);
        writer.open(rig.path("external.sst")).unwrap();
        (0..1000)
            .map(|it| record(it, version))
            .for_each(|(key, value)| writer.put(key, value).unwrap());
        writer.finish().unwrap();
        let mut how = IngestExternalFileOptions::default();
        how.set_move_files(version >= 2);
        db.ingest_external_file_opts(&how, vec![rig.path("external.sst")]).unwrap();
        assert_holds(&db, version);
    }
    drop(db);
    assert_holds(&rig.open("db"), 3);
}

#[test]
fn blob_files_are_striped_and_collected() {
    let rig = Rig::on(&["a", "b"]);
    let mut options = rig.options();
    options.set_enable_blob_files(true);
    let db = DB::open(&options, rig.path("db")).unwrap();
    for version in [1, 2] {
        fill(&db, version);
        compact(&db);
    }
    drop(db);
    assert_holds(&DB::open(&options, rig.path("db")).unwrap(), 2);
    let blobs = rig.files("db", "blob");
    assert_eq!(
        (blobs.len(), blobs[0].metadata().unwrap().len(), rig.files("a", "part").len()),
        (1, 512, 2)
    );
}

#[test]
fn a_backup_of_striped_tables_is_plain() {
    let rig = Rig::on(&["a", "b"]);
    let (db, place) = (rig.open("db"), BackupEngineOptions::new(rig.path("backup")).unwrap());
    fill(&db, 1);
    BackupEngine::open(&place, &rig.env).unwrap().create_new_backup_flush(&db, true).unwrap();
    let (mut backups, restored) =
        (BackupEngine::open(&place, &rocksdb::Env::new().unwrap()).unwrap(), rig.path("new"));
    backups.restore_from_latest_backup(&restored, &restored, &RestoreOptions::default()).unwrap();
    assert_holds(&DB::open(&stock(), restored).unwrap(), 1);
}

#[test]
fn a_multi_get_reads_its_blocks_in_one_batch() {
    let rig = Rig::with_a_cold_table();
    let db = DB::open_cf(&rig.options(), rig.path("db"), ["default"]).unwrap();
    let (keys, values): (Vec<_>, Vec<_>) = (0..16).map(|step| record(step * 50, 1)).unzip();
    let before = rig.env.fs().stats().io;
    let found = db.batched_multi_get_cf(db.cf_handle("default").unwrap(), &keys, true);
    assert!(found.into_iter().map(|it| it.unwrap().unwrap().to_vec()).eq(values));
    let after = rig.env.fs().stats().io;
    assert_eq!((after.batches - before.batches, after.requests - before.requests), (1, 16));
}

#[test]
fn a_get_that_may_not_wait_is_busy_until_its_block_is_fetched() {
    let rig = Rig::with_a_cold_table();
    let (db, fs, (key, value)) = (rig.open("db"), rig.env.fs(), record(300, 1));
    let (outcome, misses) = fs.without_waiting(|| db.get(&key));
    assert_eq!(outcome.unwrap_err().kind(), rocksdb::ErrorKind::Busy);
    fs.fetch(misses).unwrap();
    assert_eq!(fs.without_waiting(|| db.get(&key)).0.unwrap(), Some(value));
}

#[test]
fn a_cached_copy_that_fails_its_checksum_is_read_again() {
    let rig = Rig::with_a_cold_table();
    let (db, table, (key, value)) = (rig.open("db"), &rig.files("db", "sst")[0], record(0, 1));
    let flip = || {
        let file = std::fs::File::options().read(true).write(true).open(table).unwrap();
        let mut byte = [0];
        std::os::unix::fs::FileExt::read_exact_at(&file, &mut byte, 100).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&file, &[!byte[0]], 100).unwrap();
        file.sync_all().unwrap();
    };
    flip();
    let error = db.get(&key).unwrap_err().into_string();
    assert!(error.contains(table.file_name().unwrap().to_str().unwrap()), "{error}");
    flip();
    assert_eq!(db.get(&key).unwrap(), Some(value));
}

#[test]
fn recycled_archived_and_tailed_logs_work() {
    let rig = Rig::on(&[]);
    for recycles in [true, false] {
        let mut options = rig.options();
        if recycles {
            options.set_recycle_log_file_num(2)
        } else {
            options.set_wal_ttl_seconds(1000)
        }
        let db = DB::open(&options, rig.path("db")).unwrap();
        let start = db.latest_sequence_number();
        for version in 0..4 {
            db.flush().unwrap();
            fill(&db, version);
        }
        if !recycles {
            assert_eq!(db.get_updates_since(start + 1).unwrap().map(Result::unwrap).count(), 3999);
        }
        drop(db);
        assert_holds(&DB::open(&options, rig.path("db")).unwrap(), 3);
    }
}
