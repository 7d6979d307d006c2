//! Compactions that move values out of blob files, and drop those that have expired.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tierkv_fs::Fs;

use super::Pacer;
use super::blob_reader::BlobReader;
use crate::base::mutation::{FamilyId, Millis};
use crate::parts::clock::Clock;
use crate::parts::expiry;
use crate::rocks::heat::{self, HotKeys};
use crate::rocks::{BLOB_HEADER_BYTES, Blob, Sieve, Sieves};

/// Moving a value costs about as much as compacting this many references.
const REFERENCES_PER_MOVE: u64 = 8;
/// A compaction reports its progress in pieces of this much work.
const REPORTED_WORK: u64 = 1 << 20;

/// What every compaction of one namespace is to do, for as long as it is [begun](Passes::begin).
pub(crate) struct Pass {
    pub family: FamilyId,
    pub fs: Fs,
    pub dir: PathBuf,
    /// The numbers of the files whose values move, in order.
    pub victims: Vec<u64>,
    /// Whether all other values are read too, to see if they have expired.
    pub inspects: bool,
    /// What its threads together may take to read ahead.
    pub buffer_bytes: u64,
    pub threads: u32,
    pub pace: Option<Pace>,
}

/// Lets writers add `credit` bytes in all, as the work gets done.
pub(crate) struct Pace {
    pacer: Arc<Pacer>,
    credit: u64,
    work: u64,
    /// It orders nothing.
    done: AtomicU64,
}

impl Pass {
    /// `referred` is the bytes of all the values that the tables refer to, and `moved` of those in
    /// the victims.
    pub fn paced(self, pacer: &Arc<Pacer>, credit: u64, referred: u64, moved: u64) -> Self {
        let work = (referred / REFERENCES_PER_MOVE + moved).max(1);
        Self { pace: Some(Pace { pacer: pacer.clone(), credit, work, done: 0.into() }), ..self }
    }
}

impl Pace {
    fn allowance(&self, done: u64) -> u64 {
        // Some is given in advance, for the flush with which a pass begins.
        let share = 0.125 + 0.875 * done as f64 / self.work as f64;
        (self.credit as f64 * share) as u64
    }

    fn advance(&self, work: u64) {
        self.pacer.allow(self.allowance(self.done.fetch_add(work, Relaxed) + work));
    }
}

/// The passes that are under way: upkeep's own, and one for each compaction that users wait for.
#[derive(Default)]
pub(crate) struct Passes(Mutex<Vec<Arc<Pass>>>);

/// Ends a pass when it is dropped.
pub(crate) struct Running<'a>(&'a Passes, Arc<Pass>);

impl Passes {
    pub fn begin(&self, pass: Pass) -> Running<'_> {
        let pass = Arc::new(pass);
        pass.pace.iter().for_each(|pace| pace.pacer.begin(pass.family, pace.allowance(0)));
        self.0.lock().push(pass.clone());
        Running(self, pass)
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.0.lock().retain(|pass| !Arc::ptr_eq(pass, &self.1));
        self.1.pace.iter().for_each(|pace| pace.pacer.end());
    }
}

/// Makes the sieves of one namespace.
pub(crate) struct FamilySieves {
    pub passes: Arc<Passes>,
    pub hot_keys: Arc<HotKeys>,
    /// If its keys can expire.
    pub clock: Option<Arc<Clock>>,
}

impl Sieves for FamilySieves {
    type Sieve = Job;

    fn begin(&self, family: FamilyId) -> Option<Job> {
        let mut passes = self.passes.0.lock().clone();
        passes.retain(|pass| pass.family == family);
        // RocksDB's filters ignore snapshots, so the horizon minds them.
        let horizon = self.clock.as_ref().map(|clock| clock.horizon());
        let reader = passes
            .first()
            .map(|it| BlobReader::new(&it.fs, &it.dir, it.buffer_bytes / u64::from(it.threads)));
        let (is_needed, hot_keys) = (horizon.is_some() || reader.is_some(), self.hot_keys.clone());
        is_needed.then_some(Job { horizon, passes, reader, hot_keys, work: 0 })
    }
}

/// The sieve of one compaction.
pub(crate) struct Job {
    horizon: Option<Millis>,
    passes: Vec<Arc<Pass>>,
    reader: Option<BlobReader>,
    hot_keys: Arc<HotKeys>,
    /// Done, and not yet reported.
    work: u64,
}

impl Sieve for Job {
    fn drops(&mut self, value: &[u8]) -> bool {
        self.horizon.is_some_and(|horizon| expiry::split(value).is_ok_and(|it| it.1 <= horizon))
    }

    fn fetch(&mut self, key: &[u8], blob: &Blob) -> Option<(&[u8], bool)> {
        let moves = self.passes.iter().any(|pass| pass.victims.binary_search(&blob.file).is_ok());
        self.work += blob.size / REFERENCES_PER_MOVE + if moves { blob.size } else { 0 };
        if self.work >= REPORTED_WORK {
            let work = std::mem::take(&mut self.work);
            self.passes.iter().flat_map(|pass| &pass.pace).for_each(|pace| pace.advance(work));
        }
        if !moves && !self.passes.iter().any(|pass| pass.inspects) {
            return None;
        }
        if moves && self.hot_keys.contains(key) {
            heat::output::add_hot_blob(BLOB_HEADER_BYTES + key.len() as u64 + blob.size);
        }
        Some((self.reader.as_mut()?.read(key, blob)?, moves))
    }
}
