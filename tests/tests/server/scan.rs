//! The messages of a scan, and its back-pressure.

use prost::Message;
use tierkv_proto::{
    KeyRange, Scan,
    v1::{ScanRequest, kv_client::KvClient},
};

use crate::support::{MIB, load, noise, row, small, wait_for_stat};

#[tokio::test]
async fn messages_stay_under_a_mebibyte_unless_one_entry_is_larger() {
    let server = small().start();
    let client = server.client().await;
    let sizes = [10, 300_000, 500_000, 500_000, 3 * MIB, 2 * MIB, 0, 900_000, 10, 200_000];
    let value =
        |index: usize| noise(index as u64, if index < 30 { sizes[index % 10] } else { 1000 });
    load(&client, 3000, 1000).await;
    for index in 0..30 {
        client.put(row(index), value(index)).await.unwrap();
    }
    client.flush().await.unwrap();

    for reverse in [false, true] {
        let request = ScanRequest { reverse, ..Default::default() };
        let mut stream = KvClient::new(client.channel()).scan(request).await.unwrap().into_inner();
        let mut entries = Vec::new();
        while let Some(message) = stream.message().await.unwrap() {
            assert!(message.encoded_len() < MIB || message.entries.len() == 1);
            entries.extend(message.entries);
        }
        if reverse {
            entries.reverse();
        }
        assert_eq!(entries.len(), 3000);
        for (index, entry) in entries.iter().enumerate() {
            assert!(entry.key == row(index) && entry.value == value(index), "{index}");
        }
    }
}

#[tokio::test]
async fn a_stalled_scan_keeps_its_view_and_a_dropped_one_frees_it() {
    let server = small().start();
    let client = server.client().await;
    load(&client, 5000, 1000).await;
    let stalled = client.scan(Scan::all()).await.unwrap();
    let dropped = client.scan(Scan::all()).await.unwrap();
    wait_for_stat(&client, "/snapshots", 2).await;
    drop(dropped);
    wait_for_stat(&client, "/snapshots", 1).await;

    client.delete_range(KeyRange::all()).await.unwrap();
    client.compact(KeyRange::all()).await.unwrap();
    assert_eq!(stalled.collect().await.unwrap().len(), 5000);
    wait_for_stat(&client, "/snapshots", 0).await;
    wait_for_stat(&client, "/server/in_flight_bytes/used", 0).await;
}
