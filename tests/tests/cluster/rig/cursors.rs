//! Scans and watches with cursors, on the generated stub, so that the test does all resuming.

use bytes::Bytes;
use tierkv_proto::{
    Client, Result,
    v1::{Entry, ScanRequest, WatchRequest, WatchResponse, kv_client::KvClient},
};
use tonic::Streaming;

pub async fn scan_with_cursor(member: &Client, scan: ScanRequest) -> Result<(Vec<Entry>, Bytes)> {
    let scan = ScanRequest { with_cursor: true, ..scan };
    let mut stub = KvClient::new(member.channel());
    let mut parts = stub.scan(scan).await?.into_inner();
    let (mut entries, mut cursor) = (Vec::new(), Bytes::new());
    while let Some(part) = parts.message().await? {
        assert!(cursor.is_empty(), "a scan went on after its cursor");
        entries.extend(part.entries);
        cursor = part.cursor;
    }
    assert!(!cursor.is_empty(), "a scan ended without its cursor");
    Ok((entries, cursor))
}

/// Returns the cursor of the first message, and the messages after it.
pub async fn raw_watch(
    member: &Client,
    watch: WatchRequest,
) -> Result<(Bytes, Streaming<WatchResponse>)> {
    let mut stub = KvClient::new(member.channel());
    let mut messages = stub.watch(watch).await?.into_inner();
    let first = messages.message().await?.expect("a watch ends only with an error");
    let is_opening = first.events.is_empty() && first.sequence == 0 && !first.cursor.is_empty();
    assert!(is_opening, "a watch began with {first:?}");
    Ok((first.cursor, messages))
}
