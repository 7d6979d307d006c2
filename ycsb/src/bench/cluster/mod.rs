//! `cluster`: three tierkv nodes beside three etcd nodes, with durable writes.

mod etcd;
mod load;
mod nodes;
mod shards;
mod wait;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;

use self::etcd::Etcd;
use self::load::{Connection, Load, Round, Work};
use self::nodes::Nodes;
pub(super) use self::shards::Shards;
use super::options::{self, Common};
use super::rounds::{Spread, alternate};
use super::server;
use super::table::Table;
use crate::interrupt;

#[derive(Debug, Args)]
pub(super) struct Cluster {
    #[command(flatten)]
    common: Common,
    /// The etcd server to compare with
    #[arg(long, value_name = "PATH", default_value = "etcd")]
    etcd: PathBuf,
    /// Measure tierkv alone
    #[arg(long, conflicts_with = "etcd")]
    no_etcd: bool,
    /// The tierkv server [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    tierkv: Option<PathBuf>,
    /// Clients that each have one unary call in flight
    #[arg(long, value_name = "N", default_value_t = 64)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=4096))]
    clients: u16,
    /// Connections that the clients share, all driven by one thread
    #[arg(long, value_name = "N", default_value_t = 4)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=256))]
    connections: u16,
    /// Puts in each message of a pipeline. Each connection has one message in flight
    #[arg(long, value_name = "N", default_value_t = 64)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    depth: u16,
    /// Keys that are read and overwritten
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    keys: u32,
    /// The length of each value
    #[arg(long, value_name = "N", default_value_t = 256)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=16_384))]
    value_bytes: u16,
    /// How long each side goes on
    #[arg(long, default_value = "5", value_parser = options::seconds)]
    seconds: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum Store {
    Etcd,
    Tierkv,
    /// Through a client that knows all members, whose writes carry request ids.
    TierkvWithFailover,
}

/// A side is compared with the last side of etcd before it.
type Side = (&'static str, Store, Work);

const MANY_CLIENTS: [Side; 6] = [
    ("etcd puts", Store::Etcd, Work::Put),
    ("tierkv puts", Store::Tierkv, Work::Put),
    ("tierkv puts with failover", Store::TierkvWithFailover, Work::Put),
    ("tierkv pipelined puts", Store::Tierkv, Work::PipelinedPut),
    ("etcd gets", Store::Etcd, Work::Get),
    ("tierkv gets", Store::Tierkv, Work::Get),
];
const ONE_CLIENT: [Side; 4] = [
    ("etcd put", Store::Etcd, Work::Put),
    ("tierkv put", Store::Tierkv, Work::Put),
    ("etcd get", Store::Etcd, Work::Get),
    ("tierkv get", Store::Tierkv, Work::Get),
];

/// Both clusters. One idles while the other is measured.
struct Stores {
    nodes: Nodes,
    etcd: Option<Etcd>,
}

impl Cluster {
    pub fn run(&self) -> Result<()> {
        let version = (!self.no_etcd).then(|| etcd::version(&self.etcd)).transpose()?;
        let program = self.tierkv.clone().map_or_else(server::program, Ok)?;
        let scratch = self.common.scratch()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let folders = [0, 1, 2].map(|node| scratch.join(format!("tierkv-{node}")));
        let stores = Stores {
            nodes: runtime.block_on(Nodes::start(&program, &folders))?,
            etcd: (!self.no_etcd).then(|| Etcd::start(&self.etcd, &scratch)).transpose()?,
        };
        let load = Load::new(self.keys, self.value_bytes, self.depth, self.seconds);
        for store in [Store::Tierkv, Store::Etcd].into_iter().filter(|&it| stores.has(it)) {
            runtime.block_on(async { load.fill(stores.connect(store).await?).await })?;
        }

        let measure = |sides: &[Side], clients: u16| {
            let sides: Vec<_> = sides.iter().copied().filter(|side| stores.has(side.1)).collect();
            let results =
                alternate("calls", self.common.rounds, &sides, |&(name, store, work)| {
                    let round = runtime.block_on(async {
                        let mut connections = Vec::new();
                        for _ in 0..self.connections.min(clients) {
                            connections.push(stores.connect(store).await?);
                        }
                        load.run(work, &connections, clients).await
                    });
                    // Ctrl-C reaches the servers too, and their failure is not what to report.
                    interrupt::check()?;
                    round.context(name)
                })?;
            anyhow::Ok(sides.into_iter().zip(results).collect::<Vec<_>>())
        };
        let cores = std::thread::available_parallelism()?;
        let beside = version.map(|it| format!(", beside etcd {it}")).unwrap_or_default();
        let title = format!(
            "{} clients, values of {} bytes{beside}. All nodes share {cores} cores and one disk",
            self.clients, self.value_bytes
        );
        let many = measure(&MANY_CLIENTS, self.clients)?;
        table(title, &many, "k/s", |round| round.per_second / 1e3).print()?;
        let one = measure(&ONE_CLIENT, 1)?;
        table("One client".into(), &one, "median, µs", |round| round.median_us).print()
    }
}

impl Stores {
    fn has(&self, store: Store) -> bool {
        store != Store::Etcd || self.etcd.is_some()
    }

    /// The leader is looked for afresh, in case there was an election.
    async fn connect(&self, store: Store) -> Result<Connection> {
        Ok(match store {
            Store::Etcd => {
                Connection::Etcd(self.etcd.as_ref().context("etcd is left out")?.leader().await?)
            }
            Store::Tierkv => Connection::Tierkv(self.nodes.leader().await?),
            Store::TierkvWithFailover => Connection::Tierkv(self.nodes.all().await?),
        })
    }
}

fn table(
    title: String,
    results: &[(Side, Vec<Round>)],
    heading: &str,
    figure: fn(&Round) -> f64,
) -> Table {
    let mut table = Table::new(title, &["side", heading, "p99, µs", "ratio to etcd"]);
    let mut etcd = None;
    for ((name, store, work), rounds) in results {
        let ratio = if *store == Store::Etcd {
            etcd = Some(rounds);
            None
        } else {
            etcd.map(|etcd| Spread::ratio(rounds, etcd, figure).times())
        };
        // A pipeline's latency is that of a whole message.
        let p99 = (*work != Work::PipelinedPut).then(|| Spread::of(rounds, |round| round.p99_us));
        let p99 = p99.map(|it| it.to_string()).unwrap_or_default();
        table.row(&[name, &Spread::of(rounds, figure), &p99, &ratio.unwrap_or_default()]);
    }
    table.trimmed()
}
