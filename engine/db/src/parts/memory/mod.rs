//! The memory budget.
//!
//! Memtables, indexes and the ring have fixed ceilings (see [`Plan`]). The caches of pages, records
//! and blocks share whatever is really left, which a governor thread works out from the process's RSS.

mod balance;
mod plan;
mod system;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use rocksdb::WriteBufferManager;
use tierkv_fs::{Fs, LogRing};

use self::balance::{Balance, Sizes, Usage};
pub(crate) use self::plan::Plan;
use self::system::{Meter, Resident};
pub(crate) use self::system::{default_budget, largest_budget, ram};
use crate::base::allocator;
use crate::base::error::{Error, Result};
use crate::base::stats::MemoryStats;
use crate::parts::recent_writes::RecentWrites;
use crate::parts::records::{Packing, RecordCache};
use crate::parts::watch::Feed;
use crate::rocks::BlockCache;

const TICK: Duration = Duration::from_millis(25);

/// The workload and the size of the data are looked at once in this many ticks.
const SURVEY_TICKS: u64 = 8;

/// Everything that takes memory and can say how much.
pub(crate) struct Consumers {
    pub fs: Fs,
    pub records: Arc<RecordCache>,
    pub feed: Arc<Feed>,
    pub recent_writes: Arc<RecentWrites>,
    pub memtables: WriteBufferManager,
    pub blocks: Arc<BlockCache>,
    pub ring: LogRing,
    /// Pages in the tier, or 0.
    pub tier_pages: u64,
}

/// How much data there is.
#[derive(Clone, Copy, Default)]
pub(crate) struct Census {
    pub table_bytes: u64,
    /// The part of that which is tables of keys whose values are in blob files.
    pub key_table_bytes: u64,
    /// An estimate of the keys in tables.
    pub keys: u64,
}

/// Its atomics are independent figures, and order nothing.
pub(crate) struct Memory {
    consumers: Consumers,
    whole_process: bool,
    meter: Meter,
    at_start: Resident,
    budget: AtomicU64,
    memtable_share: AtomicU64,
    overhead: AtomicU64,
    reserved: CachePadded<AtomicU64>,
    /// How much may be reserved before the caches have to be looked at again.
    reserved_cover: AtomicU64,
    table_reads: CachePadded<AtomicU64>,
    state: Mutex<State>,
}

struct State {
    balance: Balance,
    page_cache: u64,
}

/// Memory set aside by [`Db::reserve_memory`](crate::Db::reserve_memory). Once it is dropped, the
/// caches take it back over some seconds.
#[derive(Debug)]
#[must_use = "the memory is given back when this is dropped"]
pub struct MemoryReservation {
    memory: Weak<Memory>,
    bytes: u64,
}

impl Drop for MemoryReservation {
    fn drop(&mut self) {
        if let Some(memory) = self.memory.upgrade() {
            memory.reserved.fetch_sub(self.bytes, Relaxed);
        }
    }
}

pub(crate) fn check_budget(bytes: u64) -> Result<()> {
    if (Plan::MIN_BUDGET..=Plan::MAX_BUDGET).contains(&bytes) {
        return Ok(());
    }
    Err(Error::invalid(format!("memory is {bytes} bytes, but must be from 32 MiB to 4 TiB")))
}

impl Memory {
    pub fn new(budget: u64, whole_process: bool, consumers: Consumers) -> Arc<Self> {
        allocator::start();
        let meter = Meter::new();
        let mut at_start = meter.read().unwrap_or_default();
        let own = consumers.fs.cache_memory() + consumers.memtables.get_usage() as u64;
        at_start.anonymous = at_start.anonymous.saturating_sub(own);
        let memory = Arc::new(Self {
            consumers,
            whole_process,
            meter,
            at_start,
            budget: budget.into(),
            memtable_share: Plan::new(budget).memtables.into(),
            overhead: 0.into(),
            reserved: CachePadded::default(),
            reserved_cover: 0.into(),
            table_reads: CachePadded::default(),
            state: Mutex::new(State { balance: Balance::default(), page_cache: 0 }),
        });
        memory.rebalance(&mut memory.state.lock());
        memory
    }

    pub fn budget(&self) -> u64 {
        self.budget.load(Relaxed)
    }

    pub fn set_budget(&self, plan: &Plan) {
        let mut state = self.state.lock();
        self.budget.store(plan.budget, Relaxed);
        state.balance.forget_peaks();
        self.rebalance(&mut state);
        self.give_back();
    }

    pub fn reserve(self: &Arc<Self>, bytes: u64) -> MemoryReservation {
        let bytes = bytes.min(Plan::MAX_BUDGET);
        if self.reserved.fetch_add(bytes, Relaxed) + bytes > self.reserved_cover.load(Relaxed) {
            self.rebalance(&mut self.state.lock());
        }
        MemoryReservation { memory: Arc::downgrade(self), bytes }
    }

    pub fn set_bypass(&self, bypass: bool) {
        let mut state = self.state.lock();
        self.consumers.fs.set_bypass(bypass);
        self.consumers.records.set_bypass(bypass);
        self.rebalance(&mut state);
    }

    pub fn set_memtable_share(&self, bytes: u64) {
        self.memtable_share.store(bytes, Relaxed);
    }

    /// An estimate of what namespaces and open tables take.
    pub fn set_overhead(&self, bytes: u64) {
        self.overhead.store(bytes, Relaxed);
    }

    /// What the memtables take, and their share.
    pub fn memtables(&self) -> (u64, u64) {
        (self.consumers.memtables.get_usage() as u64, self.memtable_share.load(Relaxed))
    }

    /// Whether a write of `bytes` should wait for a flush first.
    pub fn memtables_exceed_share(&self, bytes: u64) -> bool {
        let (used, share) = self.memtables();
        // Small writes are left to flushes in the background, until they are well past the share.
        used > share / 4
            && used + bytes > if bytes > share / 64 { share } else { share + share / 8 }
    }

    /// Counts reads that the record cache cannot serve, in blocks.
    pub fn note_table_reads(&self, blocks: u64) {
        self.table_reads.fetch_add(blocks, Relaxed);
    }

    pub fn stats(&self) -> MemoryStats {
        let consumers = &self.consumers;
        MemoryStats {
            budget_bytes: self.budget(),
            resident_bytes: self.resident().unwrap_or_default(),
            page_cache_bytes: consumers.fs.cache_memory(),
            record_cache_bytes: consumers.records.bytes(),
            memtable_bytes: consumers.memtables.get_usage() as u64,
            index_and_filter_bytes: consumers.blocks.metadata_bytes(),
            block_cache_bytes: consumers.blocks.data_bytes(),
            watch_history_bytes: consumers.feed.bytes(),
            recent_writes_bytes: consumers.recent_writes.bytes(),
            reserved_bytes: self.reserved.load(Relaxed),
        }
    }

    /// The RSS without the tier's mapping.
    fn resident(&self) -> Option<u64> {
        /// Code that has not run yet when the database opens.
        const LATER_CODE: u64 = 8 << 20;
        let Resident { anonymous, mapped } = self.meter.read()?;
        let without_tier = self.at_start.mapped + self.consumers.ring.capacity() + LATER_CODE;
        Some(
            anonymous
                + if self.consumers.tier_pages > 0 { mapped.min(without_tier) } else { mapped },
        )
    }

    fn usage(&self, plan: &Plan) -> Usage {
        let stats = self.stats();
        let written = stats.memtable_bytes + stats.watch_history_bytes;
        let fixed = self.consumers.ring.capacity()
            + self.overhead.load(Relaxed)
            + stats.recent_writes_bytes;
        let counted = written + stats.index_and_filter_bytes + fixed;
        let caches = stats.page_cache_bytes + stats.record_cache_bytes + stats.block_cache_bytes;
        let mut unexplained = stats.resident_bytes.saturating_sub(caches + counted);
        if !self.whole_process {
            // The host program's own memory cannot be told from ours, so it may cost only so much.
            let before = self.at_start.anonymous + self.at_start.mapped;
            unexplained = unexplained.saturating_sub(before).min(plan.budget / 8);
        }
        Usage {
            counted,
            written,
            unexplained,
            reserved: stats.reserved_bytes,
            records: stats.record_cache_bytes,
            blocks: stats.block_cache_bytes,
            bypassed: self.consumers.records.is_bypassed(),
            tier_pages: self.consumers.tier_pages,
            records_wanted: self.consumers.records.is_active(),
            over_budget: stats.resident_bytes > plan.budget,
        }
    }

    fn rebalance(&self, state: &mut State) -> Usage {
        let plan = Plan::new(self.budget());
        let usage = self.usage(&plan);
        let Sizes { records, blocks, pages } = state.balance.divide(&plan, &usage);
        let slack = plan.budget / 256;
        self.consumers.records.set_capacity(records);
        self.consumers.recent_writes.set_capacity(plan.recent_writes());
        self.consumers.fs.set_spacious(state.balance.has_room_for_everything(plan.budget));
        self.consumers.blocks.resize(plan.metadata, blocks);
        if pages.abs_diff(state.page_cache) > slack {
            match self
                .consumers
                .fs
                .set_cache_size(pages.min(self.consumers.fs.largest_cache_size()))
            {
                Ok(()) => state.page_cache = pages,
                Err(error) => tracing::debug!(%error, "the page cache keeps its size for now"),
            }
        }
        if usage.records.saturating_sub(records) + usage.blocks.saturating_sub(blocks) > 4 * slack {
            self.give_back();
        }
        self.reserved_cover.store(state.balance.reserved_cover() + 2 * slack, Relaxed);
        usage
    }

    /// Trimming glibc's heap takes time in proportion to it, so a host program's is left alone.
    fn give_back(&self) {
        if self.whole_process {
            allocator::give_back();
        }
    }

    fn tick(&self, tick: u64, census: &impl Fn() -> Census) {
        let survey =
            tick.is_multiple_of(SURVEY_TICKS).then(|| (self.consumers.records.stats(), census()));
        let mut state = self.state.lock();
        if let Some((records, census)) = survey {
            state.balance.survey(&records, self.table_reads.load(Relaxed), census);
        }
        state.balance.age();
        if self.rebalance(&mut state).over_budget {
            self.give_back();
        }
    }
}

/// The thread that keeps the caches fitted to the budget, until this is dropped.
pub(crate) struct Governor {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Governor {
    pub fn start(
        memory: Arc<Memory>,
        census: impl Fn() -> Census + Send + 'static,
    ) -> Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let govern = move || {
            let ticks =
                (0..).take_while(|_| stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout));
            let mut packing = Packing::for_this_thread();
            for tick in ticks {
                memory.tick(tick, &census);
                packing.iter_mut().for_each(|packing| packing.advance(&memory.consumers.records));
            }
        };
        match thread::Builder::new().name("tierkv-memory".into()).spawn(govern) {
            Ok(thread) => Ok(Self { stop, thread: Some(thread) }),
            Err(error) => Err(Error::no_thread(error)),
        }
    }
}

impl Drop for Governor {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        self.thread.take().map(JoinHandle::join);
    }
}
