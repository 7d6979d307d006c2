//! The threads behind `fetch_async`. They are grouped by the NUMA node of the devices that they
//! read, and each starts when it is first needed.
//!
//! A miss goes to a thread that drives a ring. What a ring cannot do without waiting, and
//! everything where there are no rings, goes to a pool of threads that wait for one miss each.

mod job;
mod pool;
mod ring_thread;
mod sizing;

use std::future::Future;
use std::sync::{Arc, OnceLock};

use self::job::Job;
use self::pool::Pool;
use self::ring_thread::RingThread;
use self::sizing::Machine;
use super::Shared;
use crate::cache::{Fetched, Misses};
use crate::counter::thread_number;
use crate::error::Result;
use crate::numa;

/// The most jobs that wait for one ring, or for one pool.
const MOST_WAITING: usize = 16 << 10;

struct Group {
    node: Option<usize>,
    // Before the pool, to which they hand jobs.
    rings: Box<[RingThread]>,
    pool: Arc<Pool>,
}

#[derive(Default)]
pub(super) struct Fetcher(OnceLock<Vec<Group>>);

impl Fetcher {
    /// Takes misses that have been through `Cache::prepare`.
    pub fn submit(
        &self,
        shared: &Arc<Shared>,
        misses: Misses,
    ) -> Result<impl Future<Output = Result<Fetched>> + Unpin + use<>> {
        let groups = self.0.get_or_init(|| groups(shared));
        let node = misses.device().and_then(|device| device.node(shared.disk()));
        // A device that was met later may be on a node that has no group.
        let group = groups.iter().find(|group| group.node == node).unwrap_or(&groups[0]);
        let (job, reply) = Job::new(misses);
        // A thread keeps to one ring, so that few threads share each ring's lock.
        let refused = match thread_number().checked_rem(group.rings.len()) {
            Some(ring) => group.rings[ring].submit(shared, &group.pool, job).err(),
            None => Some(job),
        };
        refused.map_or(Ok(()), |job| group.pool.submit(shared, job).map_err(|(_, error)| error))?;
        Ok(reply)
    }
}

fn groups(shared: &Shared) -> Vec<Group> {
    let (disk, topology) = (shared.disk(), &shared.cache().topology);
    let machine = Machine {
        cores: numa::cores(),
        nodes: topology.nodes().into_iter().flatten().collect(),
        devices: shared.context.devices.all().iter().map(|device| device.node(disk)).collect(),
        has_rings: disk.stats().backend != "sync",
    };
    let group = |size: sizing::GroupSize| Group {
        node: size.node,
        rings: (0..size.rings).map(|_| RingThread::new(size.node)).collect(),
        pool: Arc::new(Pool::new(size.node, size.pool_threads)),
    };
    machine.groups().into_iter().map(group).collect()
}
