//! What a replica has applied, and who may read it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use parking_lot::Mutex;
use tierkv::replica::{Image, Position, Record, Replica, Slice};
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock, watch};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{Keys, LogWriter, answers, load, put};
use crate::base::types::{LogId, StoredMembership};
use crate::base::{VERSION, pb};

/// The part of the replicated state that is no user's data.
#[derive(Clone, Debug, Default)]
pub struct State {
    pub progress: pb::Progress,
    pub makeup: Arc<pb::Makeup>,
}

impl State {
    pub fn load(replica: &Replica, keys: Keys) -> io::Result<Self> {
        let progress = load(replica, &keys.progress())?.unwrap_or_default();
        let makeup = Arc::new(load(replica, &keys.makeup())?.unwrap_or_default());
        Self { progress, makeup }.understood()
    }

    pub fn understood(self) -> io::Result<Self> {
        match self.roster().map(|roster| roster.version) {
            Some(version) if version > VERSION => Err(io::Error::other(format!(
                "the cluster is at version {version}, and this tierkv understands only {VERSION}"
            ))),
            _ => Ok(self),
        }
    }

    pub fn records(&self, keys: Keys) -> [Record; 2] {
        [put(keys.progress(), &self.progress), put(keys.makeup(), &*self.makeup)]
    }

    pub fn applied(&self) -> Option<LogId> {
        self.progress.applied.map(LogId::from)
    }

    /// Every group begins above 0.
    pub fn index(&self) -> u64 {
        self.progress.applied.map_or(0, |id| id.index)
    }

    pub fn roster(&self) -> Option<&pb::Roster> {
        self.makeup.roster.as_ref()
    }

    pub fn is_dropping(&self, name: &str) -> bool {
        self.makeup.dropped.iter().any(|it| it.name == name)
    }

    /// What a shard is, once its replica has data.
    pub fn shard(&self, group: u64) -> Option<pb::Shard> {
        let membership = self.membership();
        Some(pb::Shard {
            group,
            extent: Some(self.makeup.extent.clone()?),
            epoch: self.makeup.epoch,
            voters: membership.voter_ids().collect(),
            learners: membership.membership().learner_ids().collect(),
        })
    }

    pub fn membership(&self) -> StoredMembership {
        let membership = self.makeup.membership.clone().map(Into::into).unwrap_or_default();
        StoredMembership::new(self.makeup.membership_id.map(LogId::from), membership)
    }
}

pub type Mark = (u64, Image, Option<pb::Extent>);

/// What the state machine shares with the rest of its group.
pub struct Shared {
    /// Set for a shard, with this replica's number.
    pub shard: Option<(Slice, u64)>,
    pub replica: Replica,
    pub keys: Keys,
    pub writer: Arc<LogWriter>,
    /// Changes once the data has.
    pub state: watch::Sender<State>,
    /// The view that the last mark left, with its index and the shard's extent.
    pub marks: watch::Sender<Option<Arc<Mark>>>,
    pub snapshots_installed: AtomicU64,
    /// Set before `state` tells of such a namespace.
    pub has_expiring_keys: AtomicBool,
    readers: Arc<RwLock<()>>,
    interruption: Mutex<CancellationToken>,
    /// Held while the data changes. It is false once the replica is to be erased.
    may_change: Mutex<bool>,
    is_retired: AtomicBool,
}

/// Leave to read the replica. A snapshot waits for this to be dropped before it replaces the data.
pub struct Reading {
    _guard: OwnedRwLockReadGuard<()>,
    interruption: CancellationToken,
}

impl Reading {
    /// Returns when a snapshot is waiting.
    pub async fn interrupted(&self) -> Status {
        self.interruption.cancelled().await;
        replacing()
    }
}

impl Shared {
    pub fn new(
        replica: Replica,
        keys: Keys,
        writer: Arc<LogWriter>,
        state: State,
        shard: Option<(Slice, u64)>,
    ) -> Self {
        Self {
            has_expiring_keys: shard
                .as_ref()
                .map_or_else(|| replica.has_expiring_keys(), |it| it.0.has_ttl())
                .into(),
            shard,
            may_change: true.into(),
            is_retired: false.into(),
            replica,
            keys,
            writer,
            state: watch::Sender::new(state),
            marks: watch::Sender::new(None),
            snapshots_installed: 0.into(),
            readers: Arc::default(),
            interruption: Mutex::default(),
        }
    }

    pub(super) fn note_namespaces(&self) {
        if self.shard.is_none() {
            self.has_expiring_keys.store(self.replica.has_expiring_keys(), Relaxed);
        }
    }

    pub fn slice(&self) -> Option<&Slice> {
        self.shard.as_ref().map(|it| &it.0)
    }

    pub fn position(&self) -> Position {
        self.slice().map_or_else(|| self.replica.position(), Slice::position)
    }

    pub fn image(&self) -> Image {
        self.slice().map_or_else(|| self.replica.image(), Slice::image)
    }

    pub(super) fn change<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let may_change = self.may_change.lock();
        if *may_change { work() } else { Err(io::Error::other("the replica has been removed")) }
    }

    /// Once this returns, the replica is never read or changed again. Views of it stay good.
    pub async fn retire(self: &Arc<Self>) {
        let shared = self.clone();
        let _ = tokio::task::spawn_blocking(move || *shared.may_change.lock() = false).await;
        self.forbid_reading();
        drop(self.shut_out_readers().await);
    }

    pub(super) fn forbid_reading(&self) {
        self.is_retired.store(true, SeqCst);
    }

    pub fn forget_mark(&self, index: u64) {
        self.marks.send_if_modified(|mark| mark.take_if(|mark| mark.0 == index).is_some());
    }

    pub fn reading(&self) -> Result<Reading, Status> {
        let guard = self.readers.clone().try_read_owned().map_err(|_| replacing())?;
        if self.is_retired.load(SeqCst) {
            return Err(Status::unavailable("this node's replica can no longer be read"));
        }
        Ok(Reading { _guard: guard, interruption: self.interruption.lock().clone() })
    }

    pub(super) async fn shut_out_readers(&self) -> OwnedRwLockWriteGuard<()> {
        self.interruption.lock().cancel();
        let alone = self.readers.clone().write_owned().await;
        *self.interruption.lock() = CancellationToken::new();
        alone
    }

    /// What is remembered of a request, by a replica that is in `generation` or about to be.
    pub fn answer(&self, generation: u64, request: &[u8]) -> io::Result<Option<pb::Answer>> {
        if self.shard.is_some() {
            return answers::find(&self.replica, &self.writer, request);
        }
        match load(&self.replica, &self.keys.answer(generation, request))? {
            None if generation > 0 => {
                load(&self.replica, &self.keys.answer(generation - 1, request))
            }
            answer => Ok(answer),
        }
    }
}

fn replacing() -> Status {
    Status::unavailable("this node is replacing its data with a snapshot")
}
