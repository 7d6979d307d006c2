//! The shards: this node's replicas of them, where the others are, and who moves and splits them.

mod directory;
mod feed;
mod keeper;
mod reshaping;
mod splitting;
mod warden;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use self::directory::Directory;
pub use self::directory::Route;
pub use self::feed::Feed;
use crate::base::extent::Spot;
use crate::base::pb;
use crate::base::status::no_leader;
use crate::group::{Group, Lead, PATIENCE};
use crate::net::Peers;
use crate::store::off_runtime;

/// Between tries at a shard that is splitting, moving or electing.
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// How a cluster is to arrange its shards. Whichever node decides goes by its own.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// How many voters each group should have.
    pub replicas: usize,
    /// A shard that is larger splits.
    pub shard_bytes: u64,
    /// A node that has been down for this long has its replicas replaced.
    pub dead_after: Duration,
}

/// One node's part in all sharded namespaces.
pub struct Shards {
    root: Arc<Group>,
    peers: Arc<Peers>,
    pub(crate) policy: Policy,
    groups: RwLock<BTreeMap<u64, Arc<Group>>>,
    /// Held while replicas are made and erased.
    changing: tokio::sync::Mutex<()>,
    directory: watch::Sender<Arc<Directory>>,
    holdings: Mutex<Arc<pb::Holdings>>,
    /// Of the shards that this node leads, in the last second.
    rates: Mutex<BTreeMap<u64, u64>>,
    /// Why one of the replicas has stopped, if one has.
    failure: Mutex<Option<String>>,
    /// See `Vitals.swept`.
    pub(crate) swept: AtomicU64,
    /// These three are only counted.
    pub(crate) splits: AtomicU64,
    pub(crate) moves: AtomicU64,
    pub(crate) snapshots_sent: Arc<AtomicU64>,
    pub(crate) snapshots_installed: AtomicU64,
}

impl Shards {
    pub(crate) async fn start(
        root: Arc<Group>,
        policy: Policy,
        snapshots_sent: Arc<AtomicU64>,
    ) -> io::Result<Arc<Self>> {
        // Random, so that no peer takes the holdings from before a restart for current.
        let holdings = pb::Holdings { version: fastrand::u64(1..1 << 62), ..Default::default() };
        let shards = Arc::new(Self {
            peers: root.peers.clone(),
            root,
            policy,
            groups: RwLock::default(),
            changing: ().into(),
            directory: watch::Sender::default(),
            holdings: Arc::new(holdings).into(),
            rates: Mutex::default(),
            failure: None.into(),
            swept: 0.into(),
            splits: 0.into(),
            moves: 0.into(),
            snapshots_sent,
            snapshots_installed: 0.into(),
        });
        shards.sweep(&shards.changing.lock().await).await?;
        // Every replica has now finished what it was installing.
        let replica = shards.root.shared.replica.clone();
        off_runtime(move || replica.discard_staged().map_err(io::Error::other)).await?;
        tokio::spawn(keeper::run(shards.clone()));
        tokio::spawn(keeper::forget_answers(shards.clone()));
        tokio::spawn(splitting::by_size(shards.clone()));
        tokio::spawn(splitting::by_load(shards.clone()));
        tokio::spawn(warden::run(shards.clone()));
        Ok(shards)
    }

    /// The number of the sharded namespace that has this name, as far as this node has heard.
    pub fn space(&self, name: &str) -> Option<u64> {
        self.root
            .shared
            .state
            .borrow()
            .makeup
            .spaces
            .iter()
            .find(|it| it.1.name == name)
            .map(|it| *it.0)
    }

    /// Tells this cluster's cursors from those of others.
    pub fn cluster(&self) -> u64 {
        self.peers.cluster.first_chunk().map_or(1, |it| u64::from_le_bytes(*it).max(1))
    }

    /// Waits until no shard of a dropped namespace of this name has a quorum. Before that, nodes that
    /// lag could still take writes that were meant for a namesake.
    pub async fn outlast(&self, name: &str) -> Result<(), Status> {
        let mut state = self.root.shared.state.subscribe();
        let outlasted = timeout(PATIENCE, state.wait_for(|it| !it.is_dropping(name))).await.is_ok();
        outlasted.then_some(()).ok_or_else(|| {
            Status::deadline_exceeded(format!(
                "namespace {name:?} has been dropped, but most nodes of one of its shards have yet to hear of it. \
                 Start them, or remove them"
            ))
        })
    }

    /// On the root's leader: compares the replicas of each shard, in order of namespace and key.
    pub(crate) async fn compare(&self) -> Result<Vec<(String, pb::Comparison)>, Status> {
        let (makeup, mut all) = (self.root.shared.state.borrow().makeup.clone(), Vec::new());
        for (&space, pb::Space { name, .. }) in &makeup.spaces {
            let (mut key, mut deadline) = (Bytes::new(), Instant::now() + PATIENCE);
            while self.space(name) == Some(space) {
                let compared = self.compare_at(space, &key).await;
                let extent =
                    compared.as_ref().ok().and_then(|it| it.shard.as_ref()?.extent.clone());
                match (compared, extent.filter(|it| it.start == key)) {
                    (Ok(comparison), Some(extent)) => {
                        all.push((name.clone(), comparison));
                        (key, deadline) = (extent.end, Instant::now() + PATIENCE);
                        if key.is_empty() {
                            break;
                        }
                    }
                    _ if Instant::now() < deadline => sleep(RETRY_PAUSE).await,
                    _ => {
                        return Err(Status::unavailable(format!(
                            "the shard of {name:?} that begins at {key:?} has no leader"
                        )));
                    }
                }
            }
        }
        all.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(all)
    }

    async fn compare_at(&self, space: u64, key: &[u8]) -> Result<pb::Comparison, Status> {
        let route = self.route(space, Spot::At(key)).ok_or_else(no_leader)?;
        match route.leader.filter(|&it| it != self.peers.me) {
            Some(leader) => Ok(self
                .peers
                .control(leader)?
                .compare(pb::CompareRequest { group: route.group })
                .await?
                .into_inner()),
            None => self.compare_here(route.group).await,
        }
    }

    pub(crate) async fn compare_here(&self, group: u64) -> Result<pb::Comparison, Status> {
        let group = self.group(group)?;
        let mut voters = group.voters();
        voters.sort_unstable();
        group.compare(&voters).await
    }

    /// Hands the lead of every shard to another node.
    pub(crate) async fn step_aside(&self) {
        let hand_over = async |group: Arc<Group>| {
            if let Some(node) = group.successor(|_, _| true) {
                let _ = group.transfer(node).await;
            }
        };
        let all: Vec<_> = self.led().into_iter().map(hand_over).collect();
        let _ = timeout(PATIENCE, join_all(all)).await;
    }

    pub(crate) async fn stop(&self) {
        let _no_more_replicas = self.changing.lock().await;
        let groups = self.all();
        join_all(groups.iter().map(|group| group.raft.shutdown())).await;
    }

    pub(crate) fn group(&self, id: u64) -> Result<Arc<Group>, Status> {
        let group = self.groups.read().get(&id).cloned();
        group.ok_or_else(|| Status::not_found(format!("this node has no replica of group {id}")))
    }

    pub(crate) fn all(&self) -> Vec<Arc<Group>> {
        self.groups.read().values().cloned().collect()
    }

    pub(crate) fn led(&self) -> Vec<Arc<Group>> {
        self.groups.read().values().filter(|it| it.lead() == Lead::Me).cloned().collect()
    }

    pub(crate) fn holdings(&self) -> Arc<pb::Holdings> {
        self.holdings.lock().clone()
    }

    pub(crate) fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    fn directory(&self) -> Arc<Directory> {
        self.directory.borrow().clone()
    }
}
