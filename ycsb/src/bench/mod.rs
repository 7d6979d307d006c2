//! `tierkv-bench`: each subcommand measures one claim, beside what it is claimed over.

mod cached_reads;
mod cluster;
mod compare;
mod dataset;
mod devices;
mod files;
mod growth;
mod grpc;
mod import;
mod jobs;
mod log;
mod namespaces;
mod options;
mod process;
mod queue;
mod reading;
mod reclaim;
mod record;
mod replay;
mod rounds;
mod server;
mod table;
mod tier;
mod transactions;
mod warmth;

use anyhow::Result;
use clap::Parser;

use crate::interrupt;

/// Benchmarks of tierkv. Figures are medians, with the least and greatest of the rounds
#[derive(Debug, Parser)]
#[command(name = "tierkv-bench", version)]
enum Command {
    /// YCSB on tierkv beside stock RocksDB, fjall and LMDB in equal memory: tables, JSON and chart
    Compare(compare::Compare),
    /// Memory, cost per operation and time to open, at ten times the data
    Growth(growth::Growth),
    /// Unsynced and synced writes beside stock RocksDB
    Log(log::Log),
    /// A cached Get beside the health check, and the pipeline beside unary calls
    Grpc(grpc::Grpc),
    /// Three tierkv nodes beside three etcd nodes: durable puts, linearizable gets and latency
    Cluster(cluster::Cluster),
    /// A sharded namespace on six nodes beside three, each on an emulated SSD (needs root)
    Shards(cluster::Shards),
    /// `tierkv import` beside batched puts, and its memory at ten times the size
    Import(import::Import),
    /// Transfers between accounts, beside RocksDB's and fjall's optimistic transactions
    Transactions(transactions::Transactions),
    /// Replay page numbers through the real cache and print its hit ratio
    Replay(replay::Replay),
    /// Cached random reads beside pread on the kernel's cache
    CachedReads(cached_reads::CachedReads),
    /// The file layer beside the kernel's page cache, direct I/O and fio (needs root)
    Files(files::Files),
    /// How evenly each layout fills four devices
    Balance(devices::Balance),
    /// Four emulated SSDs beside one (needs root)
    Scaling(devices::Scaling),
    /// Writers that flush beside writers that sleep, on four emulated SSDs (needs root)
    WriteBack(devices::WriteBack),
    /// YCSB C with and without an emulated persistent-memory tier
    Tier(tier::Tier),
    /// Whether hot pages rise from an emulated tier to DRAM, and warm ones stay put
    Promotion(tier::Promotion),
    /// How warm the cache is after a restart, with and without an emulated tier
    Restart(warmth::Warmth),
    /// The hit ratio across a full compaction
    Compaction(warmth::Warmth),
    /// The head of a queue after many jobs, and a Get beside scans over dead entries
    Queue(queue::Queue),
    /// How soon the space of deleted and expired data comes back, also on a full disk
    Reclaim(reclaim::Reclaim),
    /// Writes dealt over 1,024 namespaces beside one, and the time that administration takes
    Namespaces(namespaces::Namespaces),
    #[command(hide = true)]
    Job,
}

pub(crate) fn main() -> Result<()> {
    let command = Command::parse();
    if !matches!(command, Command::Job) {
        interrupt::catch()?;
        if cfg!(debug_assertions) && !matches!(command, Command::Replay(_)) {
            eprintln!("warning: this is a debug build, so its speeds mean nothing");
        }
    }
    match command {
        Command::Compare(bench) => bench.run(),
        Command::Growth(bench) => bench.run(),
        Command::Log(bench) => bench.run(),
        Command::Grpc(bench) => bench.run(),
        Command::Cluster(bench) => bench.run(),
        Command::Shards(bench) => bench.run(),
        Command::Import(bench) => bench.run(),
        Command::Transactions(bench) => bench.run(),
        Command::Replay(bench) => bench.run(),
        Command::CachedReads(bench) => bench.run(),
        Command::Files(bench) => bench.run(),
        Command::Balance(bench) => bench.run(),
        Command::Scaling(bench) => bench.run(),
        Command::WriteBack(bench) => bench.run(),
        Command::Tier(bench) => bench.run(),
        Command::Promotion(bench) => bench.run(),
        Command::Restart(bench) => bench.run_restart(),
        Command::Compaction(bench) => bench.run_compaction(),
        Command::Queue(bench) => bench.run(),
        Command::Reclaim(bench) => bench.run(),
        Command::Namespaces(bench) => bench.run(),
        Command::Job => process::serve(),
    }
}

fn skip(what: &str, reason: &anyhow::Error) {
    eprintln!("skipping {what}: {reason:#}");
}
