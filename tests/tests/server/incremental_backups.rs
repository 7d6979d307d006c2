//! Incremental backups, from the command line.

use std::{fs, path::Path};

use bytes::Bytes;
use serde_json::Value;
use tierkv_proto::Scan;
use tierkv_tests::{Server, command, run};

use crate::support::{contents, device_flags, folders, load, noise, row, small};

/// `TIERKV_TEST_FULL` makes it 1 GiB.
fn rows() -> usize {
    if std::env::var_os("TIERKV_TEST_FULL").is_some() { 1 << 20 } else { 30_000 }
}

fn back_up(server: &Server, name: &str) -> u64 {
    let report = run(&mut server.cli(["backup", name, "--incremental", "--json"])).success();
    serde_json::from_str::<Value>(&report).unwrap()["bytes"].as_u64().unwrap()
}

async fn restored(backup: &Path) -> Vec<(Bytes, Bytes)> {
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path().join("db");
    run(command("tierkv").arg("restore").arg(backup).arg("--dir").arg(&dir)).success();
    assert!(!dir.join("BACKUP").exists());
    contents(&small().dir(dir).start().client().await, Scan::all()).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_backup_copies_little_and_each_restores_without_the_other() {
    let root = tempfile::tempdir().unwrap();
    let (folder, devices) = (root.path().join("backups"), folders(root.path(), "ssd", 2));
    let mut server = small().flag("--backup-dir", &folder).args(device_flags(&devices)).start();
    load(&server.client().await, rows(), 1024).await;
    let first = back_up(&server, "first");
    server.restart();
    let client = server.client().await;
    for index in (0..rows()).step_by(100) {
        client.put(row(index), noise(!index as u64, 1024)).await.unwrap();
    }
    let second = back_up(&server, "second");
    eprintln!("the first backup copied {first} bytes, and the second {second}");
    assert!(first > 1024 * rows() as u64 && second < 1024 * rows() as u64 / 10);

    let expected = |is_changed: bool| {
        let seed = move |index: usize| {
            if is_changed && index.is_multiple_of(100) { !index } else { index }
        };
        (0..rows()).map(move |index| (Bytes::from(row(index)), noise(seed(index) as u64, 1024)))
    };
    assert!(restored(&folder.join("first")).await.into_iter().eq(expected(false)));
    run(&mut server.cli(["backups", "remove", "first"])).success();
    assert!(restored(&folder.join("second")).await.into_iter().eq(expected(true)));
}

#[tokio::test]
async fn backups_are_listed_verified_and_pruned_with_a_server_or_without() {
    for is_offline in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let server = small().flag("--backup-dir", folder.path()).start();
        let backups = |line: &str| {
            let mut command = server.cli(["backups"]);
            command.args(line.split(' '));
            if is_offline {
                command.arg("--backup-dir").arg(folder.path()).env("TIERKV_ENDPOINT", "");
            }
            run(&mut command)
        };
        let names = || {
            let lines = backups("list").success();
            lines
                .lines()
                .skip(1)
                .map(|it| it.split(' ').next().unwrap().to_owned())
                .collect::<Vec<_>>()
        };
        backups("verify").failure(1, "no incremental backup");
        load(&server.client().await, 500, 1000).await;
        run(&mut server.cli(["backup", "full"])).success();
        let [whole, ..] = ["z", "y", "x"].map(|name| back_up(&server, name));
        std::os::unix::fs::symlink("x", folder.path().join("latest")).unwrap();
        fs::write(folder.path().join("z/NOTES"), "").unwrap();
        backups("remove latest").failure(2, "symbolic link");
        assert_eq!(names(), ["full", "z", "y", "x"]);
        assert_eq!(backups("verify").success().matches("is whole").count(), 3);
        assert_eq!(backups("prune --keep 2").success(), "Removed z.\n");
        assert_eq!(names(), ["full", "y", "x"]);
        backups("remove full").failure(2, "full backup");
        backups("remove ../x").failure(2, "name");
        backups("verify z").failure(3, "no backup");
        backups("prune --keep 0").failure(2, "--keep");

        let files = fs::read_dir(folder.path().join("x")).unwrap().map(|it| it.unwrap().path());
        let largest = files.max_by_key(|it| it.metadata().unwrap().len()).unwrap();
        let mut bytes = fs::read(&largest).unwrap();
        bytes[1000] ^= 1;
        fs::write(&largest, bytes).unwrap();
        let report = backups("verify");
        assert_eq!(String::from_utf8_lossy(&report.stdout).matches("is damaged").count(), 2);
        report.failure(1, "take a new backup");
        assert!(back_up(&server, "afresh") > whole / 10 * 9);
        backups("remove afresh").success();
        assert!(back_up(&server, "afresh") > whole / 10 * 9);
        backups("verify").failure(1, "take a new backup");
        assert!(back_up(&server, "next") < whole / 2);
        backups("verify afresh next").success();

        fs::write(folder.path().join("next/BACKUP"), "").unwrap();
        assert!(String::from_utf8_lossy(&backups("verify").stdout).contains("next/BACKUP"));
    }
}
