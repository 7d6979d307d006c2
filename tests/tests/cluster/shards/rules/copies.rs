//! Export and import, by the command line.

use std::time::Duration;

use tierkv_proto::{Client, Scan};
use tierkv_tests::{command, run, run_with_input};

use super::{key, prepare};

pub async fn export_and_import(client: &Client, exporter: &str, importer: &str) {
    let source = prepare(client, "exported").await;
    source.with_ttl(Duration::from_secs(3600)).put(key(25, 5), "mortal").await.unwrap();
    let export = run(command("tierkv").args(["export", "-n", "exported", "--endpoint", exporter]));
    assert_eq!(export.stderr, "Exported 121 records.\n");

    let cli = |args: &[&str], input: &[u8]| {
        run_with_input(command("tierkv").args(args).args(["--endpoint", importer]), input).success()
    };
    cli(&["namespace", "create", "imported", "--ttl", "--sharded", "--prefix-length", "3"], b"");
    cli(&["namespace", "split", "imported", "p07", "p25"], b"");
    assert_eq!(cli(&["import", "-", "-n", "imported"], &export.stdout), "Imported 121 records.\n");
    let entries = async |name: &str| {
        let entries = client.with_namespace(name).scan(Scan::all()).await.unwrap();
        entries.collect().await.unwrap()
    };
    assert_eq!(entries("imported").await, entries("exported").await);
}
