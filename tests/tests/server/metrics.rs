//! The Prometheus endpoint.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use tierkv_proto::KeyRange;
use tierkv_tests::{Server, eventually, repository, run};

use crate::support::{folders, load, row, small};

fn fetch(server: &Server, path: &str) -> String {
    let mut socket = TcpStream::connect(server.metrics_endpoint()).unwrap();
    write!(socket, "GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n").unwrap();
    let mut response = String::new();
    socket.read_to_string(&mut response).unwrap();
    response
}

fn sample(metrics: &str, name: &str) -> f64 {
    let value = metrics.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("{name} is not in:\n{metrics}")).parse().unwrap()
}

#[tokio::test]
async fn metrics_cover_calls_tiers_devices_and_stalls() {
    let root = tempfile::tempdir().unwrap();
    let device = folders(root.path(), "a \"quoted\\ name", 1).remove(0);
    let server = small()
        .args(["--metrics-listen", "127.0.0.1:0", "--pmem-size", "16MiB"])
        .flag("--pmem", root.path().join("tier"))
        .flag("--device", &device)
        .start();
    let client = server.client().await;
    load(&client, 2000, 1000).await;
    client.flush().await.unwrap();
    for _ in 0..5 {
        client.get(row(1)).await.unwrap();
    }
    client.with_namespace("missing").get("key").await.unwrap_err();

    let metrics = eventually("the last call is counted", async || {
        Some(fetch(&server, "/metrics")).filter(|metrics| metrics.contains("NotFound"))
    })
    .await;
    assert!(metrics.starts_with("HTTP/1.1 200") && metrics.ends_with("# EOF\n"), "{metrics}");
    let sample = |name: &str| sample(&metrics, name);
    assert_eq!(sample("tierkv_request_duration_seconds_count{method=\"Get\"}"), 6.0);
    assert_eq!(sample("tierkv_request_failures_total{method=\"Get\",code=\"NotFound\"}"), 1.0);
    assert!(sample("tierkv_cache_hits_total{tier=\"records\"}") >= 1.0);
    assert!(sample("tierkv_cache_capacity_bytes{tier=\"dram\"}") > 1e6);
    assert!(sample("tierkv_cache_capacity_bytes{tier=\"pmem\"}") > 1e6);
    assert!(sample(&format!("tierkv_device_written_bytes_total{{device={device:?}}}")) > 1e6);
    assert_eq!(sample("tierkv_write_stalls_total{cause=\"compaction\"}"), 0.0);
    assert_eq!(sample("tierkv_serving"), 1.0);
    assert!(fetch(&server, "/").starts_with("HTTP/1.1 404"));
}

#[tokio::test]
async fn upkeep_shows_what_it_did_and_why() {
    let server = small().args(["--metrics-listen", "127.0.0.1:0"]).start();
    let client = server.client().await;
    load(&client, 4000, 500).await;
    client.compact(KeyRange::all()).await.unwrap();
    client.delete_range(KeyRange::all()).await.unwrap();

    let dropped = "tierkv_upkeep_runs_total{action=\"drop_tables\",reason=\"dead_bytes\"}";
    let metrics = eventually("the tables are dropped", async || {
        Some(fetch(&server, "/metrics")).filter(|metrics| sample(metrics, dropped) > 0.0)
    })
    .await;
    assert!(
        sample(&metrics, "tierkv_disk_free_bytes") > sample(&metrics, "tierkv_disk_reserve_bytes")
    );
    assert!(
        sample(&metrics, "tierkv_logs") >= 1.0
            && sample(&metrics, "tierkv_open_descriptors") >= 1.0
    );
    let table = run(&mut server.cli(["stats"])).success();
    assert!(
        table.lines().any(|line| line.starts_with("drop_tables") && line.contains("dead_bytes")),
        "{table}"
    );
}

#[tokio::test]
async fn every_metric_in_the_alert_rules_exists() {
    let server =
        small().args(["--metrics-listen", "127.0.0.1:0", "--peer-listen", "127.0.0.1:0"]).start();
    server.client().await.init_cluster().await.unwrap();
    server.client().await.with_namespace("missing").get("key").await.unwrap_err();
    let rules = std::fs::read_to_string(repository().join("server/dist/alerts.yml")).unwrap();
    let words = rules.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    let names: Vec<_> = words.filter(|word| word.starts_with("tierkv_")).collect();
    assert!(names.len() > 10);
    eventually("every metric is there", async || {
        let metrics = fetch(&server, "/metrics");
        let exists =
            |name: &&str| metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name));
        names.iter().all(exists).then_some(())
    })
    .await;
}
