//! Small ext4 file systems that fill. Mounting them takes root.

use std::fs;

use tierkv_proto::Client;
use tierkv_tests::{Server, ServerBuilder, SmallDisk, eventually};
use tonic::Code;

use crate::{key, value};

const MIB: u64 = 1 << 20;
const VALUE_BYTES: usize = 32 << 10;

fn small_server() -> ServerBuilder {
    Server::builder()
        .args(["--memory", "96MiB", "--ring-size", "1MiB", "--device-reserve", "8MiB"])
        .flag("--rocksdb-options", "write_buffer_size=2097152;target_file_size_base=2097152")
}

async fn put(client: &Client, number: u64) -> tierkv_proto::Result<u64> {
    client.put(key(number), value(number, 1, VALUE_BYTES)).await
}

async fn assert_holds(client: &Client, count: u64) {
    for number in 0..count {
        let found = client.get(key(number)).await.unwrap();
        assert!(found == Some(value(number, 1, VALUE_BYTES).into()), "key {number}");
    }
}

#[tokio::test]
async fn a_full_disk_refuses_writes_serves_reads_and_recovers() {
    let Some(disk) = SmallDisk::mount(80 * MIB) else { return };
    disk.add_ballast(44 * MIB);
    let mut server = small_server()
        .dir(disk.path("db"))
        .flag("--pmem", disk.path("tier"))
        .args(["--pmem-size", "8MiB"])
        .start();
    let client = server.client().await;
    let mut stored = 0;
    let error = loop {
        match put(&client, stored).await {
            Ok(_) => stored += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(error.code(), Code::ResourceExhausted, "{error}");
    assert!(error.to_string().contains("No space left"), "{error}");
    assert!(stored > 50, "only {stored} writes fitted");

    // With no byte left, a store to any page of the tier or the ring that was not allocated would
    // raise SIGBUS. Pages that are read get a copy in the tier.
    fs::rename(disk.path("ballast"), disk.path("first-ballast")).unwrap();
    disk.add_ballast(80 * MIB);
    assert_holds(&client, stored).await;

    fs::remove_file(disk.path("first-ballast")).unwrap();
    for number in stored..stored + 100 {
        eventually("writes resume", async || put(&client, number).await.ok()).await;
    }
    server.kill();
    server.restart();
    assert_holds(&server.client().await, stored + 100).await;
}

#[tokio::test]
async fn one_full_device_of_three_stops_no_write() {
    let Some(disk) = SmallDisk::mount(32 * MIB) else { return };
    let roomy = tempfile::tempdir().unwrap();
    let devices = [roomy.path().join("a"), disk.path("b"), roomy.path().join("c")];
    let mut server =
        devices.iter().fold(small_server(), |it, path| it.flag("--device", path)).start();
    let client = server.client().await;
    for number in 0..1000 {
        if number == 300 {
            disk.add_ballast(32 * MIB);
        }
        put(&client, number).await.unwrap();
    }
    server.restart();
    assert_holds(&server.client().await, 1000).await;
}

#[test]
fn a_tier_or_ring_that_does_not_fit_is_refused_at_the_start() {
    let Some(disk) = SmallDisk::mount(16 * MIB) else { return };
    let tier = small_server().flag("--pmem", disk.path("tier")).args(["--pmem-size", "64MiB"]);
    let ring =
        Server::builder().dir(disk.path("db")).args(["--memory", "256MiB", "--ring-size", "64MiB"]);
    for (builder, named) in [(tier, "tier"), (ring, "TIERKV.ring")] {
        let log = builder.try_start().err().expect("it cannot have started");
        assert!(log.contains(named) && log.contains("No space left"), "{log}");
    }
    small_server().dir(disk.path("db")).start().stop();
}
