//! The store on a simulated disk, with no network.

mod formats;
mod power_loss;
mod shards;
mod suite;

use std::io;
use std::sync::Arc;

use openraft::storage::RaftStateMachine;
use tierkv::Options;
use tierkv::fs::io::sim::{Medium, SimDisk};
use tierkv::replica::{Position, Replica};

use super::{Keys, Log, LogWriter, Machine, Outgoing, Staged, Transfer};
use crate::base::types::Entry;

const KEYS: Keys = Keys(7);

fn disk(seed: u64) -> SimDisk {
    let disk = SimDisk::new(seed);
    ["/data", "/ssd0", "/ssd1"].into_iter().for_each(|path| disk.mount(path, Medium::Ssd, 1 << 40));
    disk
}

/// Small enough that a little data flushes, compacts, is striped and wraps the ring.
fn open(disk: &SimDisk) -> io::Result<(Log, Machine)> {
    stores(open_replica(disk)?, KEYS)
}

fn open_replica(disk: &SimDisk) -> io::Result<Replica> {
    let disk = disk.clone();
    let options = Options::new()
        .memory(64 << 20)
        .ring_size(64 << 10)
        .stripe_size(8 << 10)
        .device("/ssd0")
        .device("/ssd1")
        .rocksdb_options("write_buffer_size=65536;arena_block_size=4096;max_file_opening_threads=1")
        .adjust_fs(move |fs| fs.disk(Arc::new(disk.clone())).max_cache_size(64 << 20));
    let replica = Replica::open("/data/db", options).map_err(io::Error::other)?;
    if !replica.is_member().map_err(io::Error::other)? {
        replica.become_member(&[], Position::default()).map_err(io::Error::other)?;
    }
    Ok(replica)
}

fn stores(replica: Replica, keys: Keys) -> io::Result<(Log, Machine)> {
    let writer = LogWriter::start(replica.clone())?;
    let machine = Machine::open(replica.clone(), keys, writer.clone(), None)?;
    Ok((Log::open(replica, keys, writer)?, machine))
}

async fn apply(machine: &mut Machine, entries: Vec<Entry>) -> io::Result<()> {
    machine.apply(futures_util::stream::iter(entries.into_iter().map(|it| Ok((it, None))))).await
}

/// Does the network's part.
fn carry(from: &Outgoing, to: &Machine) -> io::Result<Transfer> {
    let mut parts = Vec::new();
    from.send(|part| {
        parts.push(part);
        Ok(())
    })?;
    Ok(Transfer::Incoming(Staged::receive(&to.0, from.summary.clone(), parts.into_iter())?.into()))
}
