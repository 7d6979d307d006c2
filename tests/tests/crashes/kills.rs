//! `kill -9` under unsynced writes, flushes and compactions. `TIERKV_KILLS=n` asks for more.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use tierkv_proto::Client;
use tierkv_tests::{Server, eventually};

use crate::{key, value};

const WRITERS: u64 = 8;
const KEYS_EACH: u64 = 500;
/// A flush for every 250 writes or so, and a compaction for every second flush.
const BUSY_TABLES: &str = "write_buffer_size=262144;target_file_size_base=524288;\
    max_bytes_for_level_base=1048576;level0_file_num_compaction_trigger=2";

fn value_of(key: u64, version: u64) -> Vec<u8> {
    value(key, version, 8 + (key * 31 + version * 17) as usize % 2000)
}

/// A client's own record of the keys that only it writes.
struct Writer {
    keys: Range<u64>,
    /// The last acknowledged version of each key; 0 for none.
    versions: Vec<u64>,
    /// The key of the write that got no answer, which may or may not have happened.
    in_doubt: Option<u64>,
    rng: Rng,
}

impl Writer {
    fn new(number: u64) -> Self {
        let keys = number * KEYS_EACH..(number + 1) * KEYS_EACH;
        let versions = vec![0; KEYS_EACH as usize];
        Self { keys, versions, in_doubt: None, rng: Rng::with_seed(number) }
    }

    async fn write_until_killed(mut self, client: Client) -> Self {
        loop {
            let number = self.rng.u64(self.keys.clone());
            let version = &mut self.versions[(number - self.keys.start) as usize];
            if client.put(key(number), value_of(number, *version + 1)).await.is_err() {
                return Self { in_doubt: Some(number), ..self };
            }
            *version += 1;
        }
    }

    async fn verify(&mut self, client: &Client) {
        let found = client.multi_get(self.keys.clone().map(key)).await.unwrap();
        assert_eq!(found.len(), self.versions.len());
        for ((number, version), found) in self.keys.clone().zip(&mut self.versions).zip(found) {
            let is = |version| found == (version > 0).then(|| value_of(number, version).into());
            *version += u64::from(self.in_doubt == Some(number) && is(*version + 1));
            let seen = found.as_ref().map(|bytes| &bytes[..8]);
            assert!(is(*version), "key {number} should have version {version}, not {seen:?}");
        }
    }
}

/// How often the running process has finished this kind of job, by RocksDB's own log.
fn finished(server: &Server, job: &str) -> usize {
    let log = std::fs::read_to_string(server.dir().join("LOG")).unwrap_or_default();
    log.matches(&format!("\"event\": \"{job}_finished\"")).count()
}

async fn survives_kills(devices: usize, with_tier: bool) {
    let kills: u64 = std::env::var("TIERKV_KILLS").map_or(6, |text| text.parse().unwrap());
    let scratch = tempfile::tempdir().unwrap();
    let mut builder = Server::builder()
        .args(["--memory", "96MiB", "--ring-size", "1MiB", "--stripe-size", "64KiB"])
        .flag("--rocksdb-options", BUSY_TABLES);
    for number in 0..devices {
        builder = builder.flag("--device", scratch.path().join(format!("device{number}")));
    }
    if with_tier {
        builder = builder.flag("--pmem", scratch.path().join("tier")).args([
            "--pmem-size",
            "16MiB",
            "--pmem-assume-persistent",
        ]);
    }
    let mut server = builder.start();
    let mut writers = Vec::from_iter((0..WRITERS).map(Writer::new));
    let (mut flushes, mut compactions) = (0, 0);
    for _ in 0..kills.div_ceil(2) {
        let client = server.client().await;
        let start = |writer: Writer| tokio::spawn(writer.write_until_killed(client.clone()));
        let running = Vec::from_iter(writers.drain(..).map(start));
        let is_busy = || finished(&server, "flush") > 0 && finished(&server, "compaction") > 0;
        eventually("it flushes and compacts", async || is_busy().then_some(())).await;
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..300))).await;
        assert!(running.iter().all(|writer| !writer.is_finished()), "a write failed");
        server.kill();
        flushes += finished(&server, "flush");
        compactions += finished(&server, "compaction");
        for writer in running {
            writers.push(writer.await.unwrap());
        }
        server.restart();
        let client = server.client().await;
        for writer in &mut writers {
            writer.verify(&client).await;
        }
    }
    let writes: u64 = writers.iter().flat_map(|writer| &writer.versions).sum();
    let kills = kills.div_ceil(2);
    println!("{kills} kills, {writes} writes, {flushes} flushes, {compactions} compactions");
    server.stop();
}

#[tokio::test(flavor = "multi_thread")]
async fn no_acknowledged_write_is_lost_on_one_disk() {
    survives_kills(0, false).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_acknowledged_write_is_lost_on_three_devices_with_the_ring_in_the_tier() {
    survives_kills(3, true).await;
}
