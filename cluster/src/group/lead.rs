//! Who leads a group, and when a shard may sleep.
//!
//! Hundreds of shards cannot all tick. So a shard's leader sends heartbeats only while it has work, and
//! a follower times it out only once the leader's node is down, or no longer says that it leads the shard.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::async_runtime::watch::WatchReceiver;
use openraft::{Instant as _, ServerState};
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use super::{ELECTION_MS, Group, Lead, NEAR_ENTRIES, PATIENCE, Work};
use crate::base::extent::node_of;
use crate::net::Peer;

const PERIOD: Duration = Duration::from_millis(100);
const AWAKE_TIME: Duration = Duration::from_secs(1);
/// A replica that has just started gives a leader this long to make itself known.
const GRACE: Duration = Duration::from_secs(1);

pub async fn follow(group: Arc<Group>) {
    let (mut server, mut open_term) = (group.raft.server_metrics(), group.open_term.subscribe());
    let (mut peers, mut last_term, is_root) =
        (group.peers.changes.subscribe(), None, !group.is_shard());
    loop {
        let (lead, term) = group.note_lead();
        if lead != Lead::Nobody && last_term.replace(term).is_some_and(|last| last != term) {
            group.figures.elections.fetch_add(1, Relaxed);
        }
        tokio::select! {
            Ok(()) = server.changed() => {}
            _ = open_term.changed() => {}
            // A node that has come back may need to hear what is committed.
            _ = peers.changed() => group.stir(),
            () = sleep(PERIOD), if is_root => {}
        }
    }
}

impl Group {
    /// Keeps a shard awake for a while.
    pub(crate) fn stir(&self) {
        let now = Instant::now();
        if self.is_shard()
            && std::mem::replace(&mut *self.awake_until.lock(), now + AWAKE_TIME) <= now
        {
            self.stirred.notify_one();
        }
    }

    pub(crate) fn is_awake(&self) -> bool {
        !self.is_shard() || Instant::now() < *self.awake_until.lock()
    }

    /// Brings the lead and the ticking up to date, and returns the lead with its term.
    pub(crate) fn note_lead(&self) -> (Lead, u64) {
        let mut term = 0;
        // Found under the lock, so that no older finding replaces a newer one.
        let has_changed = self.lead.send_if_modified(|known| {
            let lead;
            (lead, term) = self.find_lead();
            std::mem::replace(known, lead) != lead
        });
        let lead = self.lead();
        if self.is_shard() {
            self.raft.runtime_config().tick(match self.leads() {
                true => self.is_awake() && self.majority_is_sound(),
                false => self.vouched_leader().is_none() && self.started.elapsed() > GRACE,
            });
            if has_changed {
                tracing::debug!(group = self.id(), term, ?lead, "a shard's lead has changed");
                self.shared.writer.commons.changed.notify_one();
            }
        } else if has_changed {
            match lead {
                Lead::Me => tracing::info!(term, "leading"),
                Lead::Other(leader) => tracing::info!(term, leader, "following"),
                Lead::Nobody => tracing::info!(term, "waiting for a leader"),
            }
        }
        (lead, term)
    }

    /// Whether a shard has a leader that `candidate` should not unseat. A sleeping one holds no lease.
    pub(crate) fn is_content_without(&self, candidate: u64) -> bool {
        if self.is_shard() && self.lead() == Lead::Me {
            self.stir();
            return true;
        }
        self.vouched_leader().is_some_and(|leader| leader != node_of(candidate))
    }

    /// Has a new shard elect this replica, before the others would time out.
    pub(crate) async fn campaign(self: Arc<Self>) {
        let vote = || self.raft.server_metrics().borrow_watched().vote;
        while !vote().committed && vote().leader_id.node_id == 0 && self.started.elapsed() < GRACE {
            let _ = self.raft.trigger().elect(true).await;
            sleep(Duration::from_millis(25)).await;
        }
    }

    /// On the leader: whether the replica on `node` has nearly all of the log.
    pub(crate) fn has_nearly_all(&self, node: u64) -> bool {
        let last = self.raft.metrics().borrow_watched().last_log_index.unwrap_or(0);
        self.matched(node).is_some_and(|index| index + NEAR_ENTRIES >= last)
    }

    /// On the leader: the last entry that the replica on `node` is known to have.
    pub(crate) fn matched(&self, node: u64) -> Option<u64> {
        let metrics = self.raft.metrics();
        let now = metrics.borrow_watched();
        Some(now.replication.as_ref()?.iter().find(|it| node_of(*it.0) == node)?.1.as_ref()?.index)
    }

    /// The voter that is best placed to lead after this one.
    pub(crate) fn successor(&self, is_fit: impl Fn(u64, &Peer) -> bool) -> Option<u64> {
        let fit = |&node: &u64| {
            self.peers.of(node, |it| it.is_sound() && !it.vitals.is_stopping && is_fit(node, it))
                == Some(true)
        };
        self.voters()
            .into_iter()
            .filter(fit)
            .max_by_key(|&node| (self.matched(node), fastrand::u8(..)))
    }

    /// A successor, if the voters that are fit make a majority without this node.
    pub(crate) fn relief(&self, is_fit: impl Fn(&Peer) -> bool) -> Option<u64> {
        let (voters, is_fit) = (self.voters(), |peer: &Peer| peer.is_sound() && is_fit(peer));
        let fit = voters.iter().filter(|&&node| self.peers.of(node, is_fit) == Some(true)).count();
        (fit > voters.len() / 2).then(|| self.successor(|_, peer| is_fit(peer)))?
    }

    pub(crate) fn voter_on(&self, node: u64) -> Option<u64> {
        self.raft.voter_ids().find(|&replica| node_of(replica) == node)
    }

    /// Hands the lead to `node`, and waits until that has it.
    pub(crate) async fn transfer(&self, node: u64) -> Result<(), Status> {
        let refusal =
            |why| Status::failed_precondition(format!("node {node} cannot lead: it {why}"));
        let replica = self.voter_on(node).ok_or_else(|| refusal("is no voter"))?;
        if replica == self.me {
            return Ok(());
        } else if !self.peers.is_sound(node) {
            return Err(refusal("is down"));
        }
        // A handover to a replica that is behind would leave the group without a leader meanwhile.
        let caught_up = async {
            while self.lead() == Lead::Me && !self.has_nearly_all(node) {
                sleep(Duration::from_millis(10)).await;
            }
        };
        // A shard cannot split meanwhile, and the balancer will ask again.
        let patience = if self.is_shard() { 2 * PERIOD } else { PATIENCE / 2 };
        timeout(patience, caught_up).await.map_err(|_| refusal("is behind"))?;
        self.perform(Work::Transfer(replica)).await?;
        match timeout(PATIENCE, self.until(|lead| matches!(lead, Lead::Other(_)))).await {
            Ok(Lead::Other(leader)) if leader == node => Ok(()),
            _ => Err(Status::aborted(format!("node {node} did not win the election"))),
        }
    }

    pub(super) fn has_heard_majority_within(&self, time: Duration) -> bool {
        let metrics = self.raft.metrics();
        let now = metrics.borrow_watched();
        now.last_quorum_acked.is_some_and(|at| at.elapsed() < time)
            || now.membership_config.voter_ids().eq([self.me])
    }

    pub(super) fn leads(&self) -> bool {
        self.raft.server_metrics().borrow_watched().state == ServerState::Leader
    }

    fn majority_is_sound(&self) -> bool {
        let voters = self.voters();
        voters.iter().filter(|&&node| self.peers.is_sound(node)).count() > voters.len() / 2
    }

    /// The node of this replica's leader, if that still says that it leads the shard.
    fn vouched_leader(&self) -> Option<u64> {
        let vote = self.raft.server_metrics().borrow_watched().vote;
        let (node, term) = (node_of(vote.leader_id.node_id), vote.leader_id.term);
        let says_so = |peer: &Peer| {
            peer.is_sound() && peer.holdings.led.get(&self.id()).is_some_and(|it| it.term == term)
        };
        (vote.committed && self.peers.of(node, says_so) == Some(true)).then_some(node)
    }

    fn find_lead(&self) -> (Lead, u64) {
        let (leader, term) = {
            let server = self.raft.server_metrics();
            let now = server.borrow_watched();
            (now.current_leader, now.vote.leader_id.term)
        };
        let has_majority = || match self.is_shard() {
            true => self.majority_is_sound(),
            false => self.has_heard_majority_within(Duration::from_millis(ELECTION_MS.1)),
        };
        let is_running =
            self.failure().is_none() && !self.peers.is_removed() && !self.stopped.is_cancelled();
        let lead = match leader.filter(|_| is_running).map(node_of) {
            Some(node) if node != self.peers.me && self.peers.is_sound(node) => Lead::Other(node),
            Some(_) if self.leads() && *self.open_term.borrow() == term && has_majority() => {
                Lead::Me
            }
            _ => Lead::Nobody,
        };
        (lead, term)
    }
}
