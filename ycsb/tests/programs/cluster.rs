//! Both programs against three real nodes.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use tierkv_proto::Client;

use crate::benchmarks::{cell, run_small};
use crate::{Finished, bench, command, ycsb_command};

const SMALL: &str = "--keys 50 --clients 4 --depth 4 --seconds 0.05 --rounds 1";

/// The server is another package's, so a test of this package alone may lack it.
fn server_program() -> Option<PathBuf> {
    let program = match std::env::var_os("TIERKV_TEST_BINARIES") {
        Some(folder) => {
            Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder).join("tierkv")
        }
        None => Path::new(env!("CARGO_BIN_EXE_tierkv-bench")).with_file_name("tierkv"),
    };
    if !program.exists() {
        eprintln!("skipped: {} has not been built", program.display());
    }
    program.exists().then_some(program)
}

#[test]
fn the_benchmark_measures_our_side_alone() {
    let Some(program) = server_program() else { return };
    let arguments = format!("cluster --no-etcd --tierkv {} {SMALL}", program.display());
    let Some((run, _)) = run_small(&arguments) else { return };
    for side in ["puts", "puts with failover", "pipelined puts", "gets", "put", "get"] {
        assert!(cell(&run, &format!("tierkv {side}"), 1) > 0.0, "{}", run.stdout);
    }
    assert!(!run.stdout.contains("etcd"), "{}", run.stdout);
}

#[test]
fn the_benchmark_says_how_to_get_a_missing_etcd() {
    let dir = tempfile::tempdir().unwrap();
    bench(dir.path(), "cluster --etcd ./absent").refused("cannot run ./absent. Install etcd");
}

/// Killed on drop.
struct Node(Child);

impl Node {
    async fn start(program: &Path, dir: &Path, flags: &str) -> (Self, String) {
        fs::create_dir(dir).unwrap();
        let arguments = format!(
            "serve --dir db --memory 256MiB --log-format json --listen 127.0.0.1:0 \
             --peer-listen 127.0.0.1:0 {flags}"
        );
        let mut serve = command(program.to_str().unwrap(), dir, &arguments);
        let mut node = Self(serve.stderr(File::create(dir.join("log")).unwrap()).spawn().unwrap());
        let endpoint = eventually(async || {
            let log = fs::read_to_string(dir.join("log")).unwrap();
            assert!(node.0.try_wait().unwrap().is_none(), "{log}");
            let mut events = log.lines().flat_map(serde_json::from_str::<serde_json::Value>);
            events.find_map(|event| event["listen"].as_str().map(str::to_owned))
        })
        .await;
        (node, endpoint)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

async fn eventually<T>(mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look().await {
            return found;
        }
        assert!(started.elapsed() < Duration::from_secs(120), "it never happened");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::test]
async fn a_load_loses_no_request_when_the_leader_is_killed() {
    let Some(program) = server_program() else { return };
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (leader, first) = Node::start(&program, &dir.path().join("1"), "").await;
    let client = Client::connect(&first).await.unwrap();
    client.init_cluster().await.unwrap();
    let join = format!("--join {first}");
    let (_second, second) = Node::start(&program, &dir.path().join("2"), &join).await;
    let (_third, third) = Node::start(&program, &dir.path().join("3"), &join).await;
    eventually(async || {
        let nodes = client.cluster_status().await.unwrap().nodes;
        (nodes.iter().filter(|node| node.voter).count() == 3).then_some(())
    })
    .await;

    let all = format!("{first},{second},{third}");
    let client = Client::connect(&all).await.unwrap();
    let mut watcher = client.watch(tierkv_proto::KeyRange::all()).await.unwrap();
    let arguments =
        format!("load grpc -P workloada -p tierkv.endpoint={all} -threads 2 -target 500");
    let mut load = ycsb_command(dir.path(), &arguments);
    let load = load.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut changes = vec![watcher.next().await.unwrap()];
    drop(leader);
    let output = tokio::task::spawn_blocking(|| load.wait_with_output()).await.unwrap();
    assert_eq!(Finished::from(output.unwrap()).ok().figure("[INSERT], Return=OK"), 1000);

    // An insert that was applied twice, or a gap or repeat in the watch, would change the count.
    let last = client.put("last", "").await.unwrap();
    while changes.last().unwrap().sequence < last {
        changes.push(watcher.next().await.unwrap());
    }
    assert_eq!(changes.len(), 1001);
}
