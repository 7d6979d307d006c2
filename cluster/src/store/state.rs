//! What a replica has applied, and who may read it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tierkv::replica::{Image, Record, Replica};
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock, watch};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{Keys, LogWriter, load, put};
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

    pub fn membership(&self) -> StoredMembership {
        let membership = self.makeup.membership.clone().map(Into::into).unwrap_or_default();
        StoredMembership::new(self.makeup.membership_id.map(LogId::from), membership)
    }
}

/// What the state machine shares with the rest of its group.
pub struct Shared {
    pub replica: Replica,
    pub keys: Keys,
    pub writer: Arc<LogWriter>,
    /// Changes once the data has.
    pub state: watch::Sender<State>,
    /// The view that the last mark left, with its index.
    pub marks: watch::Sender<Option<Arc<(u64, Image)>>>,
    pub snapshots_installed: AtomicU64,
    /// Set before `state` tells of such a namespace.
    pub has_expiring_keys: AtomicBool,
    readers: Arc<RwLock<()>>,
    interruption: Mutex<CancellationToken>,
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
    pub fn new(replica: Replica, keys: Keys, writer: Arc<LogWriter>, state: State) -> Self {
        Self {
            has_expiring_keys: replica.has_expiring_keys().into(),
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
        self.has_expiring_keys.store(self.replica.has_expiring_keys(), Relaxed);
    }

    pub fn forget_mark(&self, index: u64) {
        self.marks.send_if_modified(|mark| mark.take_if(|mark| mark.0 == index).is_some());
    }

    pub fn reading(&self) -> Result<Reading, Status> {
        let guard = self.readers.clone().try_read_owned().map_err(|_| replacing())?;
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
