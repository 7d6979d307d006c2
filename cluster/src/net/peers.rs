//! The other nodes: where they are, and how they were doing when last asked.

use std::collections::BTreeMap;
use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::RwLock;
use tokio::sync::{Semaphore, watch};
use tonic::Status;
use tonic::transport::Channel;

use super::{Link, Socket, TlsSource, channel};
use crate::base::{hooks, pb};

const PING_PERIOD: Duration = Duration::from_millis(200);
const PING_TIMEOUT: Duration = Duration::from_secs(2);

pub type Client = pb::peer_client::PeerClient<Channel>;

pub struct Peers {
    pub cluster: Bytes,
    pub me: u64,
    pub addresses: pb::Addresses,
    tls: TlsSource,
    known: RwLock<BTreeMap<u64, Peer>>,
    /// Hears when a node goes up or down.
    pub changes: watch::Sender<()>,
    /// Hears of that too, and when a node's holdings change.
    pub news: watch::Sender<()>,
    /// One for each snapshot that may be on its way from here.
    pub(super) senders: Semaphore,
    is_removed: AtomicBool,
}

#[derive(Clone)]
pub struct Peer {
    pub addresses: pb::Addresses,
    /// What the roster last said. The node's own word may be newer.
    listed: Option<pb::Addresses>,
    /// Two connections, so that no heartbeat waits behind data.
    pub control: Client,
    pub bulk: Client,
    pub vitals: pb::Vitals,
    pub holdings: Arc<pb::Holdings>,
    /// Held while it is sent a snapshot, since it takes one at a time.
    pub(super) sending: Arc<tokio::sync::Mutex<()>>,
    heard: Option<Instant>,
    /// Or else when it became known here.
    last_sound: Instant,
    /// Why the last ping failed, if it did.
    pub problem: Option<String>,
}

impl Peer {
    pub fn is_up(&self) -> bool {
        self.heard.is_some() && self.problem.is_none()
    }

    pub fn unsound_for(&self) -> Duration {
        self.last_sound.elapsed()
    }

    /// Whether it can take part in a quorum.
    pub fn is_sound(&self) -> bool {
        self.is_up() && self.vitals.failure.is_empty()
    }
}

impl Peers {
    pub fn new(cluster: Bytes, me: u64, addresses: pb::Addresses, tls: TlsSource) -> Arc<Self> {
        let (known, changes, is_removed) =
            (RwLock::default(), watch::Sender::new(()), false.into());
        let (news, senders) = (watch::Sender::new(()), Semaphore::new(2));
        Arc::new(Self { cluster, me, addresses, tls, known, changes, news, senders, is_removed })
    }

    pub fn follow(self: &Arc<Self>, roster: &pb::Roster) {
        self.known.write().retain(|&node, _| !roster.has_removed(node));
        self.is_removed.fetch_or(roster.has_removed(self.me), SeqCst);
        for (&node, listed) in roster.nodes.iter().filter(|it| *it.0 != self.me) {
            let known = self.of(node, |peer| (peer.listed.clone(), peer.is_up()));
            if known.as_ref().is_none_or(|(before, is_up)| *before != listed.addresses && !is_up) {
                self.learn(node, listed.addresses.clone().unwrap_or_default());
            }
            self.known.write().entry(node).and_modify(|it| it.listed.clone_from(&listed.addresses));
        }
    }

    pub fn learn(self: &Arc<Self>, node: u64, addresses: pb::Addresses) {
        let mut known = self.known.write();
        if let Some(peer) = known.get_mut(&node) {
            return peer.addresses = addresses;
        }
        let (control, bulk, vitals) = (self.client(node), self.client(node), pb::Vitals::default());
        known.insert(
            node,
            Peer {
                addresses,
                listed: None,
                control,
                bulk,
                vitals,
                heard: None,
                problem: None,
                holdings: Arc::default(),
                sending: Arc::default(),
                last_sound: Instant::now(),
            },
        );
        tokio::spawn(self.clone().keep_asking(node));
    }

    pub fn of<T>(&self, node: u64, read: impl FnOnce(&Peer) -> T) -> Option<T> {
        self.known.read().get(&node).map(read)
    }

    /// Those of the nodes that are sound.
    pub fn holdings(&self) -> Vec<(u64, Arc<pb::Holdings>)> {
        let known = self.known.read();
        known
            .iter()
            .filter(|it| it.1.is_sound())
            .map(|(&node, peer)| (node, peer.holdings.clone()))
            .collect()
    }

    /// Returns once `node` answers this one, or has not for `time`.
    pub async fn until_up(&self, node: u64, time: Duration) {
        if !self.is_up(node) {
            let _ = tokio::time::timeout(
                time,
                self.changes.subscribe().wait_for(|()| self.is_up(node)),
            )
            .await;
        }
    }

    pub fn is_up(&self, node: u64) -> bool {
        self.of(node, Peer::is_up).unwrap_or(node == self.me)
    }

    pub fn is_sound(&self, node: u64) -> bool {
        self.of(node, Peer::is_sound).unwrap_or(node == self.me)
    }

    /// Whether this node has heard that it is no longer a member.
    pub fn is_removed(&self) -> bool {
        self.is_removed.load(SeqCst)
    }

    pub fn control(&self, node: u64) -> Result<Client, Status> {
        self.of(node, |peer| peer.control.clone()).ok_or_else(|| unknown(node))
    }

    pub fn bulk(&self, node: u64) -> Result<Client, Status> {
        self.of(node, |peer| peer.bulk.clone()).ok_or_else(|| unknown(node))
    }

    /// On a connection of its own.
    pub fn client(self: &Arc<Self>, node: u64) -> Client {
        let peers = Arc::downgrade(self);
        let connect = move || {
            let peers = peers.upgrade();
            async move { peers.ok_or(io::ErrorKind::NotConnected)?.dial(node, false).await }
        };
        // The leader has checked the sizes, against its own limits.
        Client::new(channel(connect)).max_decoding_message_size(usize::MAX)
    }

    pub async fn dial(&self, node: u64, forwards: bool) -> io::Result<Socket> {
        let address = self.of(node, |peer| peer.addresses.peer.clone());
        let address = address.ok_or_else(|| io::Error::other(unknown(node).message()))?;
        let (cluster, addresses) = (self.cluster.clone(), Some(self.addresses.clone()));
        let hello = pb::Hello { cluster, from: self.me, to: node, addresses, forwards };
        let (socket, welcome) = Link::dial(&address, (self.tls)(), &hello).await?;
        self.is_removed.fetch_or(welcome.caller_was_removed, SeqCst);
        if welcome.refusal.is_empty() { Ok(socket) } else { Err(io::Error::other(welcome.refusal)) }
    }

    /// The time that a majority of `voters` has reached. No minority of wrong clocks can advance it.
    pub fn agreed_time(&self, voters: &[u64]) -> Option<u64> {
        let time = |&node: &u64| match self
            .of(node, |it| it.heard.filter(|_| it.is_up()).map(|at| (at, it.vitals.clock_ms)))
        {
            Some(heard) => {
                heard.map(|(at, clock)| clock.saturating_add(at.elapsed().as_millis() as u64))
            }
            None => (node == self.me).then(hooks::wall_clock),
        };
        let mut times: Vec<_> = voters.iter().filter_map(time).collect();
        times.sort_unstable_by(|a, b| b.cmp(a));
        times.get(voters.len() / 2).copied()
    }

    async fn keep_asking(self: Arc<Self>, node: u64) {
        while let Ok(mut client) = self.control(node) {
            let version = self.of(node, |peer| peer.holdings.version).unwrap_or(0);
            let answer =
                tokio::time::timeout(PING_TIMEOUT, client.ping(pb::PingRequest { version })).await;
            self.note(
                node,
                match answer {
                    Ok(answer) => answer.map(tonic::Response::into_inner).map_err(|it| cause(&it)),
                    Err(_) => Err("it does not answer".into()),
                },
            );
            tokio::time::sleep(PING_PERIOD).await;
        }
    }

    fn note(&self, node: u64, answer: Result<pb::Vitals, String>) {
        let mut known = self.known.write();
        let Some(peer) = known.get_mut(&node) else { return };
        let (was_up, address) = (peer.is_up(), &*peer.addresses.peer);
        match answer {
            Ok(mut vitals) => {
                if let Some(holdings) = vitals.holdings.take() {
                    peer.holdings = holdings.into();
                    self.news.send_replace(());
                }
                self.is_removed.fetch_or(vitals.caller_was_removed, SeqCst);
                if !was_up {
                    tracing::info!(node, address, "reached a node");
                }
                (peer.vitals, peer.heard, peer.problem) = (vitals, Some(Instant::now()), None);
                if peer.is_sound() {
                    peer.last_sound = Instant::now();
                }
            }
            Err(problem) if peer.problem.as_ref() != Some(&problem) => {
                tracing::warn!(node, address, problem, "cannot reach a node");
                peer.problem = Some(problem);
            }
            Err(_) => {}
        }
        if peer.is_up() != was_up {
            drop(known);
            self.changes.send_replace(());
            self.news.send_replace(());
        }
    }
}

fn unknown(node: u64) -> Status {
    Status::unavailable(format!("node {node} is not known here"))
}

/// The innermost cause, since the outer ones only say "transport error".
pub fn cause(status: &Status) -> String {
    let causes = std::iter::successors(status.source(), |&cause| cause.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}
