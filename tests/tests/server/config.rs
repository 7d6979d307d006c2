//! Flags, variables and the file.

use std::fs;

use tierkv_proto::{Client, v1::ConfigureRequest};
use tierkv_tests::{Server, command, run};

use crate::support::{Credentials, folders, load, noise, row, small};

fn ways_to_save(clean: &str) -> [Vec<u8>; 4] {
    let windows = format!("\u{feff}{}", clean.replace('\n', " \t\r\n"));
    [
        clean.into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ]
}

#[tokio::test]
async fn files_read_the_same_however_they_were_saved() {
    let credentials = Credentials::new();
    let path = |name| credentials.path(name).display().to_string();
    let config = format!(
        "# Réglages\nmemory = \"0.125 gb\"\nmax_watchers = 7\ntokens = '{}'\ntls_cert = '{}'\ntls_key = '{}'\n",
        path("tokens"),
        path("server.pem"),
        path("server.key"),
    );
    fs::write(path("tierkv.toml"), config).unwrap();
    let files = ["tierkv.toml", "tokens", "admin", "server.pem", "server.key", "ca.pem"];
    let saved = files.map(|name| ways_to_save(&String::from_utf8(credentials.read(name)).unwrap()));
    for way in 0..4 {
        files
            .iter()
            .zip(&saved)
            .for_each(|(name, ways)| fs::write(path(name), &ways[way]).unwrap());
        let server = Server::builder().flag("--config", path("tierkv.toml")).start();
        let stats =
            ["stats", "--json", "--token-file", &path("admin"), "--tls-ca", &path("ca.pem")];
        let stats: serde_json::Value =
            serde_json::from_str(&run(&mut server.cli(stats)).success()).unwrap();
        assert_eq!(stats["memory"]["budget_bytes"], 128 << 20);
        assert_eq!(stats["server"]["watchers"]["limit"], 7);
    }
}

#[tokio::test]
async fn flags_override_variables_which_override_the_file() {
    let root = tempfile::tempdir().unwrap();
    let (file, devices) = (root.path().join("tierkv.toml"), folders(root.path(), "ssd", 3));
    let text = format!(
        "memory = '64M'\nmax_streams = 1\nmax_watchers = 1\nmax_snapshots = 1\ndevices = {:?}\n",
        &devices[..2]
    );
    fs::write(&file, text).unwrap();
    let server = Server::builder()
        .env("TIERKV_CONFIG", &file)
        .env("TIERKV_MEMORY", "")
        .env("TIERKV_MAX_STREAMS", "2")
        .env("TIERKV_MAX_WATCHERS", "2")
        .env("TIERKV_DEVICES", &devices[1])
        .env("TIERKV_ROCKSDB_OPTIONS", "max_write_buffer_number=5")
        .flag("--max-streams", "3")
        .flag("--device", &devices[2])
        .start();
    let stats = server.stats().await;
    let limits =
        ["snapshots", "watchers", "streams"].map(|name| stats["server"][name]["limit"].clone());
    assert_eq!(limits, [1, 2, 3]);
    assert_eq!(stats["memory"]["budget_bytes"], 64 << 20);
    let used: Vec<_> =
        devices.iter().map(|device| device.read_dir().unwrap().count() > 0).collect();
    assert_eq!(used, [false, false, true]);
    let rocksdb_log = fs::read_dir(server.dir()).unwrap().map(|entry| entry.unwrap().path());
    let options =
        rocksdb_log.filter(|path| path.to_str().unwrap().contains("OPTIONS-")).max().unwrap();
    assert!(fs::read_to_string(options).unwrap().contains("max_write_buffer_number=5"));
}

#[test]
fn a_bad_setting_is_named_with_its_source() {
    let root = tempfile::tempdir().unwrap();
    let serve = || {
        let mut serve = command("tierkv");
        serve.args(["serve", "--listen", "127.0.0.1:0"]).current_dir(root.path());
        serve
    };
    fs::write(root.path().join("bad.toml"), "dir = 'db'\n\nmemory = '12 apples'\n").unwrap();
    run(serve().args(["--config", "bad.toml"]))
        .failure(2, "bad.toml, line 3: memory: \"12 apples\"");
    run(serve().args(["--config", "none.toml"])).failure(2, "cannot read none.toml");
    run(serve().env("TIERKV_LAYOUT", "mirror")).failure(2, "TIERKV_LAYOUT");
    run(serve().args(["--memory", "1K"])).failure(2, "32 MiB");
    run(serve().args(["--pmem", "tier"])).failure(2, "pmem_size");
    run(serve().args(["--rocksdb-options", "no_such_option=1"])).failure(2, "no_such_option");
    assert_eq!(root.path().read_dir().unwrap().count(), 1, "something was created");
}

#[tokio::test]
async fn the_budget_and_the_bypass_change_while_serving() {
    let server = small().start();
    let client: Client = server.client().await;
    load(&client, 100, 1000).await;
    client.flush().await.unwrap();

    let text =
        run(&mut server.cli(["configure", "--memory", "64mb", "--bypass-cache", "on"])).success();
    assert_eq!(text, "The memory budget is 64.0 MiB, and the cache is bypassed.\n");
    assert_eq!(client.get(row(5)).await.unwrap(), Some(noise(5, 1000)));
    let stats = server.stats().await;
    assert_eq!(stats["server"]["in_flight_bytes"]["limit"], 16 << 20);
    assert_eq!(stats["fs"]["cache"]["used_pages"], 0);

    run(&mut server.cli(["configure", "--memory", "1K"])).failure(2, "32 MiB");
    let now = client
        .configure(ConfigureRequest { memory: None, bypass_cache: Some(false) })
        .await
        .unwrap();
    assert_eq!((now.memory, now.bypass_cache), (64 << 20, false));
}
