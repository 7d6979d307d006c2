//! One replica of one Raft group, and the tasks that serve it.

mod barrier;
mod changing;
mod comparing;
mod decide;
mod history;
mod lead;
mod proposer;
mod tending;
mod traffic;
mod trimming;
mod view;
mod work;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use openraft::{Config, SnapshotPolicy};
use tierkv::{Batch, KeyRange};
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tonic::Status;

pub use self::changing::new_space;
pub use self::history::QUIET_TIME;
pub use self::traffic::Traffic;
pub use self::view::View;
pub use self::work::{Change, Verdict, Work};
use self::work::{Decided, Proposal};
use crate::base::extent::node_of;
use crate::base::pb;
use crate::base::request::Request;
use crate::base::status::{no_leader, not_leader, unknown_outcome};
use crate::base::types::Types;
use crate::net::{Network, Peers};
use crate::store::{Log, Machine, Reading, Shared, off_runtime};

/// How long a call waits for a leader. An election takes up to four seconds.
pub const PATIENCE: Duration = Duration::from_secs(6);

/// A replica that is no further behind than this has caught up.
pub const NEAR_ENTRIES: u64 = 64;

const HEARTBEAT_MS: u64 = 250;
const ELECTION_MS: (u64, u64) = (1000, 2000);

/// Who leads a group, as far as this node can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lead {
    /// Nobody whom it can reach.
    Nobody,
    /// This node, which has caught up and hears from a majority.
    Me,
    /// The node with this number.
    Other(u64),
}

/// This node's replica of a group.
pub struct Group {
    pub(crate) raft: openraft::Raft<Types, Machine>,
    pub(crate) shared: Arc<Shared>,
    pub(crate) log: Log,
    pub(crate) peers: Arc<Peers>,
    pub(crate) figures: Figures,
    /// This replica's number.
    pub(crate) me: u64,
    /// Held by a shard's leader while it changes the members.
    pub(crate) reshaping: tokio::sync::Mutex<()>,
    verifying: tokio::sync::Mutex<()>,
    /// Until when a shard stays awake. See [`stir`](Self::stir).
    awake_until: parking_lot::Mutex<Instant>,
    started: Instant,
    stirred: Notify,
    stopped: CancellationToken,
    lead: watch::Sender<Lead>,
    /// The term in which this node takes proposals, or 0.
    open_term: watch::Sender<u64>,
    /// Each sender is a call in progress, and the server bounds those.
    proposals: mpsc::UnboundedSender<Proposal>,
    barriers: mpsc::UnboundedSender<oneshot::Sender<u64>>,
}

/// These order nothing.
#[derive(Default)]
pub struct Figures {
    pub traffic: Traffic,
    pub elections: AtomicU64,
    pub is_behind: AtomicBool,
    pub is_full: AtomicBool,
    pub generation_seen: parking_lot::Mutex<Option<(u64, std::time::Instant)>>,
    /// When this node decided the last of its commands that has been applied.
    pub time_committed: parking_lot::Mutex<Option<std::time::Instant>>,
}

impl Group {
    /// `snapshots_sent` is the node's count.
    pub(crate) async fn start(
        machine: Machine,
        peers: Arc<Peers>,
        snapshots_sent: Arc<AtomicU64>,
    ) -> io::Result<Arc<Self>> {
        let (shared, opened) = (machine.0.clone(), machine.0.clone());
        let log = off_runtime(move || {
            Log::open(opened.replica.clone(), opened.keys, opened.writer.clone())
        })
        .await?;
        let (state, me) =
            (shared.state.subscribe(), shared.shard.as_ref().map_or(peers.me, |it| it.1));
        let network = Network {
            group: shared.keys.0,
            peers: peers.clone(),
            snapshots_sent,
            log: log.clone(),
            state,
        };
        let raft =
            openraft::Raft::new(me, config(shared.shard.is_some())?, network, log.clone(), machine)
                .await;
        let (proposals, proposed) = mpsc::unbounded_channel();
        let (barriers, awaited) = mpsc::unbounded_channel();
        let group = Arc::new(Self {
            raft: raft.map_err(io::Error::other)?,
            shared,
            log,
            peers,
            figures: Figures::default(),
            me,
            reshaping: ().into(),
            verifying: ().into(),
            awake_until: Instant::now().into(),
            started: Instant::now(),
            stirred: Notify::new(),
            stopped: CancellationToken::new(),
            lead: watch::Sender::new(Lead::Nobody),
            open_term: watch::Sender::new(0),
            proposals,
            barriers,
        });
        if group.raft.voter_ids().eq([me]) {
            group.raft.trigger().elect(false).await.map_err(io::Error::other)?;
        }
        group.spawn(proposer::run(group.clone(), proposed));
        group.spawn(barrier::run(group.clone(), awaited));
        group.spawn(lead::follow(group.clone()));
        group.spawn(tending::tend(group.clone()));
        Ok(group)
    }

    /// Runs `task` until it ends or the replica is removed.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Once this returns, nothing more is written for this replica.
    pub(crate) async fn remove(&self) -> io::Result<()> {
        self.stopped.cancel();
        self.lead.send_replace(Lead::Nobody);
        self.shared.retire().await;
        let _ = self.raft.shutdown().await;
        self.shared.writer.write(Vec::new()).await
    }

    pub(crate) fn id(&self) -> u64 {
        self.shared.keys.0
    }

    pub(crate) fn is_shard(&self) -> bool {
        self.shared.shard.is_some()
    }

    /// What a shard is, as far as this replica has applied.
    pub(crate) fn shard(&self) -> Option<pb::Shard> {
        self.shared.state.borrow().shard(self.id())
    }

    /// A shard's keys, as far as this replica has applied.
    pub fn range(&self) -> Option<KeyRange> {
        self.shared.state.borrow().makeup.extent.as_ref().map(pb::Extent::range)
    }

    /// Who leads now.
    pub fn lead(&self) -> Lead {
        *self.lead.borrow()
    }

    /// When a call that begins now stops waiting for a leader.
    pub fn patience() -> Instant {
        Instant::now() + PATIENCE
    }

    /// Waits for a leader, and returns its number unless it is this node.
    pub async fn leader(&self, deadline: Instant) -> Result<Option<u64>, Status> {
        let lead = match self.lead() {
            Lead::Nobody => timeout_at(deadline, self.until(|it| it != Lead::Nobody)).await,
            lead => Ok(lead),
        };
        match lead {
            Ok(Lead::Other(node)) => Ok(Some(node)),
            Ok(_) => Ok(None),
            Err(_) => Err(no_leader()),
        }
    }

    /// Returns once this node has had no leader for as long as a call would wait for one.
    pub async fn cut_off(&self) -> Status {
        loop {
            self.until(|lead| lead == Lead::Nobody).await;
            if timeout(PATIENCE, self.until(|lead| lead != Lead::Nobody)).await.is_err() {
                return no_leader();
            }
        }
    }

    /// Leave to read the replica as it is, which may be behind.
    pub fn reading(&self) -> Result<Reading, Status> {
        if self.shared.state.borrow().index() == 0 {
            return Err(Status::unavailable("this node has yet to receive the cluster's data"));
        }
        self.shared.reading()
    }

    /// Commits `batch`, on the leader. `held` is kept until its bytes have been applied. A shard is
    /// told the `keys` among which the batch stays, and answers as no leader unless it has them all.
    pub async fn write(
        &self,
        batch: Batch,
        keys: Option<KeyRange>,
        request: Option<Request>,
        held: impl Send + 'static,
    ) -> Result<Verdict, Status> {
        keys.iter().for_each(|keys| self.figures.traffic.note(keys.start()));
        Ok(self.propose(Work::Write(batch), keys, request, Box::new(held)).await?.verdict)
    }

    /// Changes a namespace, on the root's leader.
    pub async fn change(
        &self,
        change: Change,
        request: Option<Request>,
    ) -> Result<Verdict, Status> {
        Ok(self.propose(Work::Change(change), None, request, Box::new(())).await?.verdict)
    }

    /// On the leader, finds whether an earlier attempt at `request` was applied, with which sequence
    /// number, and in a shard to which keys. If none was, none ever will be. A shard must have `key`.
    pub async fn settle(
        &self,
        request: Request,
        key: Option<&[u8]>,
    ) -> Result<Option<(u64, Option<KeyRange>)>, Status> {
        let decided =
            self.propose(Work::Settle, key.map(KeyRange::key), Some(request), Box::new(())).await?;
        Ok(match decided.verdict {
            Verdict::Applied(sequence, keys) => Some((sequence, keys)),
            _ => None,
        })
    }

    /// Does the cluster's own work, on the leader, and returns its index in the log.
    pub(crate) async fn perform(&self, work: Work) -> Result<u64, Status> {
        self.perform_on(work, None).await
    }

    pub(crate) async fn perform_on(
        &self,
        work: Work,
        keys: Option<KeyRange>,
    ) -> Result<u64, Status> {
        Ok(self.propose(work, keys, None, Box::new(())).await?.index)
    }

    /// Their nodes, as the newest membership has them, whether or not it is committed.
    pub(crate) fn voters(&self) -> Vec<u64> {
        self.raft.voter_ids().map(node_of).collect()
    }

    async fn propose(
        &self,
        work: Work,
        keys: Option<KeyRange>,
        request: Option<Request>,
        held: Box<dyn Send>,
    ) -> Result<Decided, Status> {
        let (reply, mut decided) = oneshot::channel();
        self.stir();
        self.proposals
            .send(Proposal { work, keys, request, reply, held })
            .map_err(|_| not_leader())?;
        let lost = || unknown_outcome("the leader has lost touch with the majority");
        // Only a slow proposal pays for watching the lead. A handover settles it well within this.
        let decided = match timeout(Duration::from_secs(1), &mut decided).await {
            Ok(decided) => decided,
            Err(_) => tokio::select! {
                biased;
                decided = decided => decided,
                _ = self.until(|lead| lead != Lead::Me) => return Err(lost()),
            },
        };
        decided.map_err(|_| lost())?
    }

    pub(crate) async fn until(&self, wanted: impl Fn(Lead) -> bool) -> Lead {
        // The sender lives as long as `self`.
        self.lead.subscribe().wait_for(|&lead| wanted(lead)).await.map_or(Lead::Nobody, |it| *it)
    }
}

fn config(is_shard: bool) -> io::Result<Arc<Config>> {
    let config = Config {
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: ELECTION_MS.0,
        election_timeout_max: ELECTION_MS.1,
        enable_pre_vote: Some(true),
        // A leader that hears from no majority falls silent, so that its followers can elect another.
        // A shard's does so by ceasing to tick.
        quorum_loss_probe_interval: (!is_shard).then_some(2 * ELECTION_MS.1),
        enable_tick: !is_shard,
        // It would not know what had been committed, nor whom it had promised a lease.
        enable_leader_restore: Some(false),
        backoff: "50ms 100ms ...500ms".into(),
        // We trim the log, by its bytes and by who still needs it.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        install_snapshot_timeout: u64::from(u32::MAX),
        ..Config::default()
    };
    config.validate().map(Arc::new).map_err(io::Error::other)
}
