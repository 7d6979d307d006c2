//! How much address space the cache reserves, and how much of that it may write to.

use std::io;

use rustix::process::{Resource, getrlimit};

use super::{Cache, Pool};
use crate::error::{Error, ErrorKind, Result};
use crate::numa::Topology;
use crate::options::FsOptions;
use crate::page::{BOOKKEEPING_BYTES, PAGE_BYTES};

/// Under `ulimit -v`, room to grow takes one part in this many. The rest is the heap's and the tier's.
const SHARE_OF_LIMIT: u64 = 4;

pub(super) struct Reserved {
    /// One for each NUMA node.
    pub pools: Box<[Pool]>,
    pub frames_each: u32,
    pub largest_budget: u64,
}

/// With room to grow to the machine's RAM if that is allowed, and else with less.
pub(super) fn reserve(topology: &Topology, options: &FsOptions) -> Result<Reserved> {
    let system = rustix::system::sysinfo();
    let wanted = options.max_cache_size.unwrap_or(system.totalram * u64::from(system.mem_unit));
    let allowed = getrlimit(Resource::As).current.unwrap_or(u64::MAX) / SHARE_OF_LIMIT;
    let attempt = |largest_budget: u64| {
        let nodes = topology.nodes();
        let frames_each = (largest_budget / PAGE_BYTES).div_ceil(nodes.len() as u64) as u32;
        let pools = nodes.into_iter().map(|node| Pool::in_dram(frames_each, node, options.policy));
        Ok(Reserved { pools: pools.collect::<io::Result<_>>()?, frames_each, largest_budget })
    };
    attempt(wanted.min(allowed).clamp(options.cache_size, 4 << 40))
        .or_else(|_: io::Error| attempt(options.cache_size))
        .map_err(|cause| refusal(options.cache_size, &cause))
}

fn refusal(budget: u64, cause: &io::Error) -> Error {
    let message = format!(
        "cannot reserve {budget} bytes for the cache: {cause}. Ask for less memory, or raise the \
         limit that refuses it: `ulimit -v`, `ulimit -d`, or that of vm.overcommit_memory=2"
    );
    Error::new(ErrorKind::Io, message)
}

impl Cache {
    /// Gets the kernel's promise of all that `budget` may need, so that growing cannot fail.
    pub(super) fn commit(&self, budget: u64) -> Result<()> {
        let frames = (budget / PAGE_BYTES).div_ceil(self.dram.len() as u64);
        let dram = self.dram.iter().try_for_each(|pool| pool.commit(frames));
        dram.map_err(|cause| refusal(budget, &cause))?;
        self.lower.get().map_or(Ok(()), |lower| commit_tier(&lower.pool, budget))
    }
}

pub(super) fn commit_tier(pool: &Pool, budget: u64) -> Result<()> {
    pool.commit(budget / 2 / BOOKKEEPING_BYTES).map_err(|cause| refusal(budget, &cause))
}
