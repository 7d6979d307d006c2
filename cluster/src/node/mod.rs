//! One server's part in a cluster, from waiting to be initialised until it stops.

mod admin;
mod founding;
mod greeting;
mod joining;
mod recovery;
mod session;
mod stats;
mod steward;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use tierkv::KeyRange;
use tierkv::replica::Replica;
use tierkv_proto::{ClientBuilder, v1};
use tokio::time::timeout;
use tonic::Status;

pub use self::recovery::recover;
pub use self::stats::Stats;
use crate::base::request::REQUEST_WINDOW;
use crate::base::{ROOT, VERSION, hooks, pb, status};
use crate::group::{Group, Lead, PATIENCE};
use crate::net::{Peers, Socket, TlsSource};
use crate::shards::{Policy, Shards};
use crate::store::{self, IDENTITY, Keys, LogWriter, Machine, off_runtime};

/// A node whose log takes this long over one write is not handed the lead.
const SLOW_WRITE: Duration = Duration::from_secs(1);

/// What a node is told at its start.
#[derive(Clone)]
pub struct Settings {
    /// Where other nodes reach it.
    pub peer_address: String,
    /// Where clients reach it.
    pub client_address: String,
    /// Members to join through: each one's address, and how to call it as a client would.
    pub join: Vec<(String, ClientBuilder)>,
    /// Nodes that may fail together have the same one. It may be empty.
    pub zone: String,
    /// How replicas are arranged.
    pub policy: Policy,
    /// The certificates for other nodes.
    pub tls: TlsSource,
}

/// A server that is, or is about to be, a member of a cluster.
pub struct Node {
    replica: Replica,
    settings: Settings,
    writer: Arc<LogWriter>,
    member: OnceLock<Arc<Member>>,
    /// Why it is no member yet.
    waiting: Mutex<String>,
    founding: tokio::sync::Mutex<()>,
}

/// A node that belongs to a cluster.
pub struct Member {
    /// The group that holds the roster, and the data that is not sharded.
    pub root: Arc<Group>,
    /// The rest of the data.
    pub shards: Arc<Shards>,
    peers: Arc<Peers>,
    is_stopping: AtomicBool,
    /// Held while a snapshot is staged and installed.
    receiving: tokio::sync::Mutex<()>,
}

impl Node {
    /// Takes up the membership that the database has, or else begins to join if it has been told to.
    pub async fn start(replica: Replica, settings: Settings) -> Result<Arc<Self>> {
        let waiting =
            "this node is in no cluster yet: run `tierkv cluster init`, or start it with --join";
        let node = Arc::new(Self {
            writer: LogWriter::start(replica.clone())?,
            member: OnceLock::new(),
            waiting: waiting.to_owned().into(),
            founding: ().into(),
            replica,
            settings,
        });
        if node.replica.is_member()? {
            let identity = store::load(&node.replica, &IDENTITY)?;
            node.take_up(identity.ok_or_else(founding::no_identity)?).await?;
        } else if !node.settings.join.is_empty() {
            let db = node.replica.db();
            ensure!(
                db.namespaces().len() == 1
                    && db.scan(KeyRange::all()).next().transpose()?.is_none(),
                "this database holds data, which joining a cluster would replace. Join with an empty \
                 directory, or start a cluster from this one with `tierkv cluster init`"
            );
            *node.waiting.lock() = "this node is joining a cluster".into();
            tokio::spawn(joining::join(node.clone()));
        }
        Ok(node)
    }

    /// Fails, with the reason, unless this node belongs to a cluster.
    pub fn member(&self) -> Result<&Member, Status> {
        let member = self.member.get().ok_or_else(|| Status::unavailable(&*self.waiting.lock()))?;
        match member.peers.is_removed() {
            true => Err(Status::unavailable(format!(
                "node {} has been removed from its cluster",
                member.id()
            ))),
            false => Ok(member),
        }
    }

    /// Its database.
    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    /// Whether it has a leader, and keeps up with it.
    pub fn is_ready(&self) -> bool {
        self.member().is_ok_and(|Member { root, is_stopping, .. }| {
            root.lead() != Lead::Nobody
                && root.reading().is_ok()
                && !root.figures.is_behind.load(Relaxed)
                && !is_stopping.load(SeqCst)
                && root.has_caught_up()
                && self.writer.stalled_for() < steward::STALL_TIME
        })
    }

    /// What a client needs to choose a node.
    pub fn locate(&self) -> v1::LocateResponse {
        let (member, ready) = (self.member.get(), self.is_ready());
        v1::LocateResponse {
            peer_address: self.settings.peer_address.clone(),
            cluster_id: member.map(|it| hex::encode(&it.peers.cluster)).unwrap_or_default(),
            ready,
            leader: ready && member.is_some_and(|it| it.root.lead() == Lead::Me),
            node: member.map_or(0, |it| it.id()),
            request_window_ms: REQUEST_WINDOW.as_millis() as u64,
        }
    }

    /// Starts a cluster from this node and its data.
    pub async fn initialise(self: &Arc<Self>) -> Result<v1::InitClusterResponse, Status> {
        let node = self.clone();
        // On a task, so that a caller who leaves cannot stop it halfway.
        let found = tokio::spawn(async move {
            let _one_at_a_time = node.founding.lock().await;
            if let Some(member) = node.member.get() {
                let (id, cluster) = (member.id(), hex::encode(&member.peers.cluster));
                return Err(Status::already_exists(format!(
                    "this is node {id} of cluster {cluster} already"
                )));
            } else if !node.settings.join.is_empty() {
                return Err(Status::failed_precondition("this node was started with --join"));
            }
            let (replica, addresses) = (node.replica.clone(), node.addresses());
            let identity = off_runtime(move || founding::found(&replica, addresses)).await;
            node.take_up(identity.map_err(status::stopped)?).await.map_err(status::stopped)
        });
        found.await.map_err(status::stopped)??;
        let member = self.member()?;
        member.root.leader(Group::patience()).await?;
        Ok(v1::InitClusterResponse {
            cluster_id: hex::encode(&member.peers.cluster),
            node: member.id(),
        })
    }

    /// The first step of a stop: becomes not ready, and hands the lead to another voter.
    pub async fn step_aside(&self) {
        let Ok(member) = self.member() else { return };
        member.is_stopping.store(true, SeqCst);
        if member.root.lead() == Lead::Me
            && let Some(successor) = member.successor(|_| true)
        {
            let _ = timeout(PATIENCE, member.transfer(successor)).await;
        }
        // Twice, since the balancer may have been handing it more.
        for _ in 0..2 {
            member.shards.step_aside().await;
        }
    }

    /// Stops replicating.
    pub async fn stop(&self) {
        self.writer.stop_waiting();
        if let Some(member) = self.member.get() {
            let _ = timeout(Duration::from_secs(5), async {
                tokio::join!(member.root.raft.shutdown(), member.shards.stop())
            })
            .await;
        }
    }

    fn addresses(&self) -> pb::Addresses {
        pb::Addresses {
            peer: self.settings.peer_address.clone(),
            client: self.settings.client_address.clone(),
            zone: self.settings.zone.clone(),
        }
    }

    async fn take_up(&self, identity: pb::Identity) -> io::Result<()> {
        let pb::Identity { cluster, node, seeds, is_recovering } = identity;
        if is_recovering {
            return Err(io::Error::other(
                "`tierkv cluster recover` was cut short here. Run it again",
            ));
        }
        tracing::info!(cluster = hex::encode(&cluster), node, "a member of a cluster");
        let peers = Peers::new(cluster, node, self.addresses(), self.settings.tls.clone());
        let (replica, writer, snapshots_sent) =
            (self.replica.clone(), self.writer.clone(), Arc::default());
        let machine = off_runtime(move || Machine::open(replica, Keys(ROOT), writer, None)).await?;
        let root = Group::start(machine, peers.clone(), Arc::clone(&snapshots_sent)).await?;
        peers.follow(root.shared.state.borrow().roster().unwrap_or(&seeds.unwrap_or_default()));
        let shards = Shards::start(root.clone(), self.settings.policy, snapshots_sent).await?;
        let (is_stopping, receiving) = Default::default();
        let member = Arc::new(Member { root, shards, peers, is_stopping, receiving });
        tokio::spawn(steward::run(member.clone()));
        tokio::spawn(steward::follow_roster(member.clone()));
        tokio::spawn(steward::leave_stalled_disk(member.clone()));
        self.member.get_or_init(|| member);
        Ok(())
    }
}

impl Member {
    /// This node's number.
    pub fn id(&self) -> u64 {
        self.peers.me
    }

    /// Whether it has begun to stop.
    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    /// Whether `node` answers this one.
    pub fn reaches(&self, node: u64) -> bool {
        self.peers.is_up(node)
    }

    /// Opens a connection on which `node` answers clients' calls.
    pub async fn connect(&self, node: u64) -> io::Result<Socket> {
        self.peers.dial(node, true).await
    }

    /// Returns once `node` does not answer this one.
    pub async fn lost(&self, node: u64) {
        // The sender lives as long as `self`.
        let _ = self.peers.changes.subscribe().wait_for(|()| !self.peers.is_up(node)).await;
    }

    fn roster(&self) -> pb::Roster {
        self.root.shared.state.borrow().roster().cloned().unwrap_or_default()
    }

    fn vitals(&self) -> pb::Vitals {
        pb::Vitals {
            version: VERSION,
            clock_ms: hooks::wall_clock(),
            applied: self.root.shared.state.borrow().index(),
            is_behind: self.root.figures.is_behind.load(Relaxed),
            is_full: self.root.figures.is_full.load(Relaxed),
            failure: self.root.failure().or_else(|| self.shards.failure()).unwrap_or_default(),
            holdings: None,
            swept: self.shards.swept.load(SeqCst),
            caller_was_removed: false,
            is_stopping: self.is_stopping(),
            is_stalled: self.root.shared.writer.stalled_for() > SLOW_WRITE,
        }
    }
}
