//! `check`, `recover` and `device`.

use std::{fs, path::Path, process::Command};

use tierkv_proto::{KeyRange, Scan};
use tierkv_tests::{command, run};

use crate::support::{contents, device_flags, folders, load, small};

fn offline(args: &[&str], dir: &Path) -> Command {
    let mut command = command("tierkv");
    command.args(args).args(["--memory", "128MiB", "--dir"]).arg(dir);
    command
}

#[tokio::test]
async fn recover_shows_stock_rocksdb_everything_and_check_names_damage() {
    let mut server = small().start();
    load(&server.client().await, 500, 1000).await;
    let dir = server.dir().to_owned();
    run(&mut offline(&["check"], &dir)).failure(3, dir.to_str().unwrap());
    server.kill();
    run(&mut offline(&["check"], &dir)).failure(1, "tierkv recover");

    run(&mut offline(&["recover"], &dir)).success();
    assert!(run(&mut offline(&["check"], &dir)).success().starts_with("No problem found"));
    let stock = rocksdb::DB::open_for_read_only(&rocksdb::Options::default(), &dir, false).unwrap();
    assert_eq!(stock.iterator(rocksdb::IteratorMode::Start).map(Result::unwrap).count(), 500);
    drop(stock);

    let files = fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().path());
    let table = files.into_iter().find(|path| path.extension() == Some("sst".as_ref())).unwrap();
    let mut bytes = fs::read(&table).unwrap();
    bytes[10_000] ^= 1;
    fs::write(&table, bytes).unwrap();
    let report = run(&mut offline(&["check", "--json"], &dir));
    let json: serde_json::Value = serde_json::from_slice(&report.stdout).unwrap();
    let name = table.file_name().unwrap().to_str().unwrap();
    assert!(json["problems"][0].as_str().unwrap().contains(name), "{json}");
    report.failure(1, "failed the check");

    let (_, unread) = std::io::pipe().unwrap();
    assert_eq!(offline(&["check"], &dir).stdout(unread).output().unwrap().status.code(), Some(1));
}

#[test]
fn a_missing_database_is_not_created() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("missing");
    for args in [&["check"][..], &["recover"], &["device", "add", root.path().to_str().unwrap()]] {
        run(&mut offline(args, &dir)).failure(3, "missing");
        assert!(!dir.exists());
    }
    run(command("tierkv").arg("check")).failure(2, "--dir");
}

#[tokio::test]
async fn devices_are_added_to_a_plain_database_and_retired() {
    let mut plain = small().start();
    load(&plain.client().await, 4000, 1000).await;
    let rows = contents(&plain.client().await, Scan::all()).await;
    plain.stop();
    let (dir, devices) = (plain.dir(), folders(plain.scratch(), "ssd", 2));
    let change = |verb, index: usize| {
        run(&mut offline(&["device", verb, devices[index].to_str().unwrap()], dir)).success()
    };

    change("add", 0);
    change("add", 1);
    let mut striped = small().dir(dir).args(device_flags(&devices)).start();
    striped.client().await.compact(KeyRange::all()).await.unwrap();
    striped.stop();
    let refusal = small().dir(dir).args(device_flags(&devices[..1])).try_start().err().unwrap();
    assert!(refusal.contains("ssd1"), "{refusal}");

    assert!(change("retire", 1).starts_with("Retired "));
    fs::remove_dir_all(&devices[1]).unwrap();
    let smaller = small().dir(dir).args(device_flags(&devices[..1])).start();
    assert!(contents(&smaller.client().await, Scan::all()).await == rows);
}

#[test]
fn a_database_with_a_tier_opens_with_more_tables_than_descriptors() {
    let root = tempfile::tempdir().unwrap();
    let (dir, tier) = (root.path().join("db"), root.path().join("tier"));
    let options = tierkv::Options::new().memory(128 << 20);
    tierkv::Db::open(&dir, options).unwrap().close().unwrap();
    (9000..9300).for_each(|number| fs::write(dir.join(format!("{number}.sst")), "unused").unwrap());
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"ulimit -n 128 && exec "$@""#, "sh"]).arg(tierkv_tests::binary("tierkv"));
    limited.args(["recover", "--memory", "128MiB", "--pmem-size", "16MiB", "--pmem"]).arg(tier);
    run(limited.arg("--dir").arg(dir)).success();
}
