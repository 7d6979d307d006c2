//! `shards`: a sharded namespace on six nodes beside three, each on an emulated SSD of its own.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use tierkv_proto::Client;
use tierkv_proto::v1::{ConfigureRequest, Shard, Sharding};
use tokio::task::JoinSet;

use super::load::{Connection, Load, Work, key};
use super::nodes::{Nodes, REPLICAS};
use super::wait::until_ok;
use crate::bench::options::{self, MIB, ParentCgroup, show_size};
use crate::bench::rounds::{Spread, alternate};
use crate::bench::server;
use crate::bench::table::Table;
use crate::interrupt;
use crate::rig::SlowDisks;

const NAMESPACE: &str = "sharded";
const FEW: usize = 3;
const MANY: usize = 6;
/// Large enough that a disk is full of work before a core is.
const VALUE_BYTES: u16 = 4096;
/// Enough that no disk's queue runs empty by chance.
const READERS: u16 = 128;
/// For so long nothing may have moved.
const REST: Duration = Duration::from_secs(3);

#[derive(Debug, Args)]
pub(in crate::bench) struct Shards {
    /// How many times each side is measured
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    #[command(flatten)]
    parent: ParentCgroup,
    /// The tierkv server [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    tierkv: Option<PathBuf>,
    /// How much each emulated SSD writes in a second, and how much it reads
    #[arg(long, value_name = "SIZE", default_value = "8MiB", value_parser = options::size)]
    disk_rate: u64,
    /// How many reads each emulated SSD takes in a second
    #[arg(long, value_name = "N", default_value_t = 300)]
    #[arg(value_parser = clap::value_parser!(u32).range(50..))]
    disk_reads: u32,
    /// How much each round loads, up to 128MiB
    #[arg(long, value_name = "SIZE", default_value = "32MiB", value_parser = options::size)]
    data: u64,
    /// How many shards the namespace is split into
    #[arg(long, value_name = "N", default_value_t = 36)]
    #[arg(value_parser = clap::value_parser!(u32).range(6..=240))]
    shards: u32,
    /// The length of each measurement of reads
    #[arg(long, default_value = "8", value_parser = options::seconds)]
    seconds: Duration,
}

impl Shards {
    pub fn run(&self) -> Result<()> {
        ensure!(self.data <= 128 * MIB, "the emulated SSDs are too small for that --data");
        let program = self.tierkv.clone().map_or_else(server::program, Ok)?;
        let (reads, parent) = (self.disk_reads.into(), self.parent.cgroup.as_deref());
        let disks = SlowDisks::limited_to(self.disk_rate, reads, FEW + MANY, parent)?;
        let directories = disks.directories(FEW + MANY)?;
        let folders: Vec<_> = directories.iter().map(|it| it.join("node")).collect();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let mut clusters = Vec::new();
        for folders in [&folders[..FEW], &folders[FEW..]] {
            let nodes = runtime.block_on(self.prepare(&program, folders))?;
            nodes.confine_to(disks.group())?;
            clusters.push(nodes);
        }

        let load = Load::new(self.keys(), VALUE_BYTES, 1, self.seconds);
        let results = alternate("shards", self.rounds, &clusters, |nodes| {
            let rates = runtime.block_on(self.measure(nodes, &load));
            // Ctrl-C reaches the servers too, and their failure is not what to report.
            interrupt::check()?;
            rates
        })?;
        let title = format!(
            "{} in {} shards, on emulated SSDs of {}/s and {} reads a second. \
             All nodes share {} cores",
            show_size(self.data),
            self.shards,
            show_size(self.disk_rate),
            self.disk_reads,
            std::thread::available_parallelism()?
        );
        let mut table = Table::new(title, &["work", "three nodes", "six nodes", "ratio"]);
        for (index, name) in ["load, puts/s", "uncached reads, gets/s"].iter().enumerate() {
            let [few, many] = [0, 1].map(|side| Spread::of(&results[side], |rates| rates[index]));
            let ratio = Spread::ratio(&results[1], &results[0], |rates| rates[index]);
            table.row(&[name, &few, &many, &ratio.times()]);
        }
        table.print()
    }

    fn keys(&self) -> u32 {
        (self.data / u64::from(VALUE_BYTES)) as u32
    }

    async fn prepare(&self, program: &Path, folders: &[PathBuf]) -> Result<Nodes> {
        let nodes = Nodes::start(program, folders).await?;
        let client = nodes.all().await?;
        client.create_sharded_namespace(NAMESPACE, false, Sharding::default()).await?;
        let client = client.with_namespace(NAMESPACE);
        for shard in 1..self.shards {
            interrupt::check()?;
            client.split_shard(key(shard * self.keys() / self.shards)).await?;
        }
        self.wait_for_rest(&client, folders.len()).await?;
        Ok(nodes)
    }

    /// Waits until no node has over a fifth more than its share, and nothing moves.
    async fn wait_for_rest(&self, client: &Client, nodes: usize) -> Result<()> {
        let places = |shards: &[Shard]| -> Vec<(u64, Vec<u64>)> {
            shards.iter().map(|it| (it.leader, it.voters.clone())).collect()
        };
        until_ok("the shards to come to rest", async || {
            let before = places(&client.list_shards().await?);
            ensure!(before.len() >= self.shards as usize, "only {} shards", before.len());
            let is_whole = before.iter().all(|it| it.0 != 0 && it.1.len() == REPLICAS);
            ensure!(is_whole, "some lack a leader or a replica: {before:?}");
            let most = |copies: usize| (before.len() * copies * 6).div_ceil(nodes * 5);
            for node in 1..=nodes as u64 {
                let led = before.iter().filter(|it| it.0 == node).count();
                let held = before.iter().filter(|it| it.1.contains(&node)).count();
                let is_fair = led <= most(1) && held <= most(REPLICAS);
                ensure!(is_fair, "node {node} leads {led} and holds {held} of {}", before.len());
            }
            tokio::time::sleep(REST).await;
            ensure!(places(&client.list_shards().await?) == before, "they still move");
            Ok(())
        })
        .await
    }

    /// Puts and gets a second.
    async fn measure(&self, nodes: &Nodes, load: &Load) -> Result<[f64; 2]> {
        let client = nodes.all().await?.with_namespace(NAMESPACE);
        let mut members = Vec::new();
        for endpoint in nodes.endpoints() {
            members.push(Client::connect(endpoint).await?);
        }
        self.wait_for_rest(&client, members.len()).await?;

        let started = Instant::now();
        load.fill(Connection::Tierkv(client.clone())).await?;
        let mut flushes = JoinSet::new();
        for member in &members {
            let member = member.clone();
            flushes.spawn(async move { member.flush().await });
        }
        for flushed in flushes.join_all().await {
            flushed?;
        }
        let puts = f64::from(self.keys()) / started.elapsed().as_secs_f64();

        bypass_caches(&members, true).await?;
        let gets = load.run(Work::Get, &[Connection::Tierkv(client)], READERS).await?;
        bypass_caches(&members, false).await?;
        Ok([puts, gets.per_second])
    }
}

async fn bypass_caches(members: &[Client], bypass: bool) -> Result<()> {
    for member in members {
        member.configure(ConfigureRequest { memory: None, bypass_cache: Some(bypass) }).await?;
    }
    Ok(())
}
