//! A backup or a restore that is killed leaves nothing under its name, and can be repeated.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Stdio,
    time::{Duration, Instant},
};

use tierkv_proto::Scan;
use tierkv_tests::{PATIENCE, Server, command, run};

use crate::support::{contents, device_flags, folders, load, noise, row, small};

const ROWS: usize = 3000;
const ROW_BYTES: usize = 16 << 10;
/// A copy may finish before the kill arrives, and is then tried again.
const ATTEMPTS: usize = 10;

async fn loaded_server(backups: &Path) -> Server {
    let server = small().flag("--backup-dir", backups).start();
    let client = server.client().await;
    load(&client, ROWS, ROW_BYTES).await;
    client.flush().await.unwrap();
    server
}

fn tables_beneath(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let tables = |path: PathBuf| match path.extension().is_some_and(|it| it == "sst") {
        true => vec![path],
        false => tables_beneath(&path),
    };
    paths.flat_map(tables).collect()
}

fn wait_for_a_table_beneath(folder: &Path) {
    let started = Instant::now();
    while tables_beneath(folder).is_empty() {
        assert!(started.elapsed() < PATIENCE, "the copy never began");
        std::thread::sleep(Duration::from_micros(200));
    }
}

async fn assert_whole(dir: &Path, devices: &[PathBuf]) {
    assert!(dir.join("CURRENT").exists(), "{dir:?} exists, but is no database");
    let server = small().dir(dir).args(device_flags(devices)).start();
    let expected = (0..ROWS).map(|index| (row(index).into(), noise(index as u64, ROW_BYTES)));
    assert!(contents(&server.client().await, Scan::all()).await.into_iter().eq(expected));
}

fn assert_no_table_beside(dir: &Path) {
    let mut strays = tables_beneath(dir.parent().unwrap());
    strays.retain(|table| table.parent() != Some(dir));
    assert!(strays.is_empty(), "the killed copy left {strays:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_backup_does_not_take_its_name() {
    let folder = tempfile::tempdir().unwrap();
    let backup = folder.path().join("nightly");
    let mut server = loaded_server(folder.path()).await;
    for _ in 0..ATTEMPTS {
        let client = server.client().await;
        tokio::spawn(async move { client.backup("nightly").await?.finish().await });
        wait_for_a_table_beneath(folder.path());
        server.kill();
        server.restart();
        if backup.exists() {
            assert_whole(&backup, &[]).await;
            fs::remove_dir_all(&backup).unwrap();
            continue;
        }
        server.client().await.backup("nightly").await.unwrap().finish().await.unwrap();
        assert_no_table_beside(&backup);
        return assert_whole(&backup, &[]).await;
    }
    panic!("no backup was cut short");
}

async fn kill_and_repeat_a_restore(device_count: usize) {
    let folder = tempfile::tempdir().unwrap();
    let server = loaded_server(folder.path()).await;
    let backup = server.client().await.backup("nightly").await.unwrap().finish().await.unwrap();
    drop(server);
    for _ in 0..ATTEMPTS {
        let [parent, disks] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let (dir, devices) = (parent.path().join("db"), folders(disks.path(), "ssd", device_count));
        let restore = || {
            let mut restore = command("tierkv");
            restore.args(["restore", &backup.path]).args(device_flags(&devices));
            restore.arg("--dir").arg(&dir).stdout(Stdio::null());
            restore
        };
        let mut killed = restore().spawn().unwrap();
        wait_for_a_table_beneath(parent.path());
        killed.kill().unwrap();
        killed.wait().unwrap();
        if dir.exists() {
            assert_whole(&dir, &devices).await;
            continue;
        }
        run(&mut restore()).success();
        assert_no_table_beside(&dir);
        return assert_whole(&dir, &devices).await;
    }
    panic!("no restore was cut short");
}

#[tokio::test]
async fn a_killed_restore_does_not_take_its_name() {
    kill_and_repeat_a_restore(0).await;
}

#[tokio::test]
async fn a_killed_restore_does_not_take_its_devices() {
    kill_and_repeat_a_restore(2).await;
}
