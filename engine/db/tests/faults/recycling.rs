//! A program on the Env that recycles its logs, on a disk that is slow to remove one.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use rocksdb::backup::{BackupEngine, BackupEngineOptions, RestoreOptions};
use rocksdb::{DB, Options};
use tierkv::Env;
use tierkv::fs::FsOptions;
use tierkv_fs::io::sim::{Medium, SimDisk};

use crate::machine::ROOMY;

#[test]
fn a_backup_does_not_list_a_log_that_is_being_recycled() {
    // The rocksdb crate makes a database's directory on the real disk too.
    let (root, disk) = (tempfile::tempdir().unwrap(), SimDisk::new(0));
    let [dir, place, restored] = ["db", "backups", "restored"].map(|name| root.path().join(name));
    disk.mount(PathBuf::from_iter(dir.components().take(2)), Medium::Ssd, ROOMY);
    let fs = FsOptions::new().disk(Arc::new(disk.clone())).cache_size(1 << 20).ring_size(64 << 10);
    let (env, mut options) = (Env::new(fs).unwrap(), Options::default());
    options.create_if_missing(true);
    options.set_recycle_log_file_num(2);
    options.set_env(&env);
    env.fs().create_dir_all(&dir).unwrap();
    let db = DB::open(&options, &dir).unwrap();
    let names = env.fs().list(&dir).unwrap();
    let first_log = names.iter().find(|name| name.to_string_lossy().ends_with(".log")).unwrap();
    db.put("flushed", "value").unwrap();
    db.flush().unwrap();
    db.put("logged", "value").unwrap();

    let (removing, is_removing) = mpsc::channel();
    disk.before_changing(dir.join(first_log), move || {
        removing.send(()).unwrap();
        thread::sleep(Duration::from_millis(500));
    });
    let place = BackupEngineOptions::new(place).unwrap();
    let mut backups = BackupEngine::open(&place, &env).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| db.flush().unwrap());
        is_removing.recv_timeout(Duration::from_secs(60)).unwrap();
        backups.create_new_backup_flush(&db, false).unwrap();
    });

    backups.restore_from_latest_backup(&restored, &restored, &RestoreOptions::default()).unwrap();
    assert_eq!(DB::open(&options, restored).unwrap().get("logged").unwrap().unwrap(), b"value");
}
