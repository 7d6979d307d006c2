//! An export, and the import that reads it back.

use std::time::{Duration, SystemTime};

use tierkv_proto::{Client, Scan, v1::Entry};
use tierkv_tests::{run, run_with_input};

use crate::support::{MIB, load, noise, small};

async fn entries(client: &Client) -> Vec<Entry> {
    client.scan(Scan::all()).await.unwrap().collect().await.unwrap()
}

#[tokio::test]
async fn any_bytes_and_every_expiry_survive_the_round_trip() {
    let (from, to) = (small().start(), small().start());
    let source = from.client().await.create_ttl_namespace("all").await.unwrap();
    load(&source, 3000, 100).await;
    let texts = ["", " ", "key", "\"\\\n\r\t\0", "\u{feff}naïve 🗄\u{2028}"];
    for (index, text) in (1..).zip(texts) {
        let lasting = source.with_ttl(Duration::from_secs(3600 * index));
        lasting.put(text, text).await.unwrap();
        lasting.put(noise(index, 40), noise(index, 3 * MIB / index as usize)).await.unwrap();
    }
    let export = run(&mut from.cli(["export", "-n", "all"]));
    assert_eq!(export.stderr, "Exported 3,010 records.\n");

    let import = |name| run_with_input(&mut to.cli(["import", "-", "-n", name]), &export.stdout);
    import("all").failure(3, "namespace create");
    import("default").failure(2, "without TTL");
    let copy = to.client().await.create_ttl_namespace("all").await.unwrap();
    for _repeat in 0..2 {
        assert_eq!(import("all").success(), "Imported 3,010 records.\n");
        assert!(entries(&copy).await == entries(&source).await);
    }
    assert!(run(&mut to.cli(["export", "-n", "all"])).stdout == export.stdout);
    let part =
        run(&mut to.cli(["export", "-n", "all", "--start", "key", "--end", "key!"])).success();
    assert!(
        part.starts_with(r#"{"key":"key","value":"key","expires_at_ms":"#)
            && part.lines().count() == 1
    );
}

#[tokio::test]
async fn a_key_that_has_expired_since_its_export_stays_expired() {
    let server = small().start();
    let client = server.client().await.create_ttl_namespace("t").await.unwrap();
    let lines =
        b"{\"key\":\"old\",\"value\":\"\",\"expires_at_ms\":5}\n{\"key\":\"new\",\"value\":\"\"}";
    let report = run_with_input(&mut server.cli(["import", "-", "-n", "t", "--ttl", "1h"]), lines);
    assert_eq!(report.success(), "Imported 2 records, of which 1 had expired.\n");
    let [new] = &*entries(&client).await else { panic!("one key is alive") };
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    assert!(new.key == "new" && (now..=now + 3_600_000).contains(&new.expires_at_ms));
}
