//! Starting, stopping and health.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};
use tierkv_proto::{Code, KeyRange, Scan};
use tierkv_tests::{command, run};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::support::{assert_refused, load, noise, row, small};

#[tokio::test]
async fn either_signal_stops_it_cleanly_despite_open_streams() {
    let mut server = small().start();
    for signal in [Signal::TERM, Signal::INT] {
        let client = server.client().await;
        load(&client, 300, 16 << 10).await;
        let mut watcher = client.watch(KeyRange::all()).await.unwrap();
        let mut pipeline = client.pipeline().await.unwrap();
        let stalled = client.scan(Scan::all()).await.unwrap();
        let _silent = std::net::TcpStream::connect(server.endpoint()).unwrap();

        server.signal(signal);
        assert_refused(watcher.next().await, Code::Unavailable, "stopping");
        assert_refused(pipeline.receiver.next().await, Code::Unavailable, "stopping");
        assert!(stalled.collect().await.is_err(), "a scan that was cut short must not look whole");
        assert_eq!(server.wait().code(), Some(0), "{}", server.log());

        run(command("tierkv").arg("check").arg("--dir").arg(server.dir())).success();
        server.restart();
        assert_eq!(server.client().await.get(row(299)).await.unwrap(), Some(noise(299, 16 << 10)));
    }
}

#[tokio::test]
async fn a_second_server_is_refused_the_directory_and_the_address() {
    let server = small().start();
    let refusal = small().dir(server.dir()).try_start().err().unwrap();
    assert!(refusal.contains(server.dir().to_str().unwrap()), "{refusal}");

    let other = server.scratch().join("other");
    let refusal =
        small().dir(&other).flag("--listen", server.endpoint()).try_start().err().unwrap();
    assert!(refusal.contains(&format!("cannot listen on {}", server.endpoint())), "{refusal}");
    assert!(!other.exists());
    server.client().await.put("still", "served").await.unwrap();
}

#[tokio::test]
async fn its_files_are_private_and_it_may_open_all_that_it_is_allowed() {
    fn assert_private(path: &Path) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
        fs::read_dir(path)
            .into_iter()
            .flatten()
            .for_each(|entry| assert_private(&entry.unwrap().path()));
    }
    let mut server = small().start();
    server.client().await.put("key", "value").await.unwrap();

    let limits = fs::read_to_string(format!("/proc/{}/limits", server.pid())).unwrap();
    let files = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let soft_and_hard: Vec<_> = files.split_whitespace().collect();
    assert_eq!(soft_and_hard[0], soft_and_hard[1]);
    server.stop();
    assert_private(server.dir());
}

#[tokio::test]
async fn health_turns_to_not_serving_when_an_io_error_sticks() {
    let server = small().start();
    let client = server.client().await;
    let mut health = HealthClient::new(client.channel());
    let mut changes = health.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert_eq!(changes.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    let unknown = health.check(HealthCheckRequest { service: "other".into() }).await;
    assert_eq!(unknown.unwrap_err().code(), Code::NotFound);

    // Writing the next table then fails with EFBIG.
    load(&client, 1000, 1000).await;
    let limit = Rlimit { current: Some(256 << 10), maximum: Some(256 << 10) };
    prlimit(Pid::from_raw(server.pid() as i32), Resource::Fsize, limit).unwrap();
    client.flush().await.unwrap_err();

    assert_eq!(changes.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    client.put("key", "value").await.unwrap_err();
    assert_eq!(client.get(row(7)).await.unwrap(), Some(noise(7, 1000)));
    run(&mut server.cli(["health"])).failure(1, "stats");
    assert!(run(&mut server.cli(["stats"])).success().contains("NOT SERVING"));
}

#[test]
fn systemd_hears_when_it_is_ready_and_when_it_stops() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let manager = std::os::unix::net::UnixDatagram::bind(&path).unwrap();
    small().env("NOTIFY_SOCKET", &path).start().stop();
    manager.set_nonblocking(true).unwrap();
    for expected in ["READY=1", "STOPPING=1"] {
        let mut message = [0; 64];
        let len = manager.recv(&mut message).unwrap();
        assert_eq!(&message[..len], expected.as_bytes());
    }
}

#[tokio::test]
async fn many_reads_that_miss_every_cache_get_the_right_values() {
    let mut server = small().flag("--reload-hot-pages", "false").start();
    load(&server.client().await, 2000, 3000).await;
    server.restart();
    let client = server.client().await;
    let mut reads = tokio::task::JoinSet::new();
    for index in (0..2000).step_by(3) {
        let client = client.clone();
        reads.spawn(async move {
            assert_eq!(client.get(row(index)).await.unwrap(), Some(noise(index as u64, 3000)));
        });
    }
    reads.join_all().await;
    assert!(server.stats().await["fs"]["cache"]["misses"].as_u64().unwrap() > 100);
}
