//! Online backup, and restore onto other devices.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use tierkv_proto::{Code, Scan};
use tierkv_tests::{command, run};

use crate::{
    bank::{assert_balanced, open_accounts, transfer},
    support::{assert_refused, contents, device_flags, folders, load, noise, row, small},
};

const ROWS: usize = 12_000;

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_writes_restores_onto_other_devices_and_opens_on_stock_rocksdb() {
    let root = tempfile::tempdir().unwrap();
    let (three, two) = (folders(root.path(), "old", 3), folders(root.path(), "new", 2));
    let server = small()
        .args(device_flags(&three))
        .flag("--backup-dir", root.path().join("backups"))
        .start();
    let client = server.client().await;
    let bank = client.create_namespace("bank").await.unwrap();
    open_accounts(&bank).await;
    load(&client, ROWS, 1000).await;
    client.flush().await.unwrap();

    let done = Arc::new(AtomicBool::new(false));
    let writers = [1, 2, 3].map(|seed| {
        let (bank, done) = (bank.clone(), done.clone());
        tokio::spawn(async move {
            let mut rng = fastrand::Rng::with_seed(seed);
            while !done.load(SeqCst) {
                transfer(&bank, &mut rng).await;
            }
        })
    });
    transfer(&bank, &mut fastrand::Rng::with_seed(0)).await;
    client.put("unflushed", "kept").await.unwrap();
    let backup = client.backup("first").await.unwrap().finish().await.unwrap();
    done.store(true, SeqCst);
    for writer in writers {
        writer.await.unwrap();
    }
    assert!(backup.copied_bytes == backup.total_bytes && backup.total_bytes > 1000 * ROWS as u64);
    drop(server);
    three.iter().for_each(|device| std::fs::remove_dir_all(device).unwrap());

    let dir = root.path().join("restored");
    let mut restore = command("tierkv");
    restore.args(["restore", &backup.path]).args(device_flags(&two)).arg("--dir").arg(&dir);
    assert!(run(&mut restore).success().starts_with("Restored "));
    run(&mut restore).failure(3, "not empty");
    let restored = small().dir(&dir).args(device_flags(&two)).start();
    let client = restored.client().await;
    let balances = contents(&client.with_namespace("bank"), Scan::all()).await;
    assert_balanced(balances.iter().map(|(_, balance)| balance));
    let rows = contents(&client, Scan::all()).await;
    let expected = (0..ROWS).map(|index| (row(index).into(), noise(index as u64, 1000)));
    assert!(rows == expected.chain([("unflushed".into(), "kept".into())]).collect::<Vec<_>>());
    let stats = restored.stats().await;
    for device in &two {
        let used = stats["fs"]["devices"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["path"] == device.to_str().unwrap());
        assert!(used.unwrap()["read_bytes"].as_u64().unwrap() > 0, "{device:?} holds no data");
    }

    let stock =
        rocksdb::DB::open_cf(&rocksdb::Options::default(), &backup.path, ["default", "bank"])
            .unwrap();
    for (name, expected) in [("default", rows), ("bank", balances)] {
        let entries =
            stock.iterator_cf(stock.cf_handle(name).unwrap(), rocksdb::IteratorMode::Start);
        let entries = entries.map(Result::unwrap).map(|(key, value)| (key.into(), value.into()));
        assert!(entries.eq(expected), "{name}");
    }
}

#[tokio::test]
async fn backups_go_only_to_new_directories_beneath_the_folder() {
    let without_folder = small().start();
    let refused = without_folder.client().await.backup("first").await;
    assert_refused(refused, Code::FailedPrecondition, "--backup-dir");

    let root = tempfile::tempdir().unwrap();
    let (folder, outside) =
        (root.path().join("backups"), folders(root.path(), "outside", 1).remove(0));
    let server = small().flag("--backup-dir", &folder).start();
    let client = server.client().await;
    let backup = async |name: &str| client.backup(name).await?.finish().await;
    for name in ["", ".", "..", "../outside0", outside.to_str().unwrap(), "a/b", "a\0"] {
        assert_refused(backup(name).await, Code::InvalidArgument, "not a path");
    }
    std::os::unix::fs::symlink(&outside, folder.join("link")).unwrap();
    assert_refused(backup("link").await, Code::AlreadyExists, "already");
    assert_eq!(outside.read_dir().unwrap().count(), 0);

    assert!(run(&mut server.cli(["backup"])).success().starts_with("Backed up "));
    backup("twice").await.unwrap();
    assert_refused(backup("twice").await, Code::AlreadyExists, "already");
}
