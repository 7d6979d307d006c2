//! The root's leader brings the group's membership into line with the roster, one step at a time.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::async_runtime::watch::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode};
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::Member;
use crate::base::{VERSION, pb};
use crate::group::{Lead, NEAR_ENTRIES, Work};
use crate::net::Peer;

const PERIOD: Duration = Duration::from_millis(100);
const STEP_TIME: Duration = Duration::from_secs(10);

/// A leader whose log takes this long over one write gives up the lead, if a majority does better.
pub const STALL_TIME: Duration = Duration::from_secs(5);

#[derive(Debug)]
enum Step {
    Members(ChangeMembers<u64, EmptyNode>),
    Forget(u64),
    Readdress(u64, pb::Addresses),
    RaiseVersion(u32),
    HandOver(u64),
}

pub async fn follow_roster(member: Arc<Member>) {
    let (mut followed, mut has_told) = (member.roster(), false);
    loop {
        sleep(PERIOD).await;
        let roster = member.roster();
        if roster != followed {
            member.peers.follow(&roster);
            followed = roster;
        }
        if member.peers.is_removed() && !std::mem::replace(&mut has_told, true) {
            tracing::warn!(
                "this node has been removed from its cluster. Stop it, and delete its data"
            );
            member.root.raft.runtime_config().elect(false);
        }
    }
}

/// Heartbeats need no disk, so nobody would depose such a leader. Nor can it wait for what is in flight.
pub async fn leave_stalled_disk(member: Arc<Member>) {
    loop {
        member.root.until(|lead| lead == Lead::Me).await;
        if member.root.shared.writer.stalled_for() > STALL_TIME
            && let Some(to) = member.relief(|peer| !peer.vitals.is_stalled)
        {
            tracing::warn!(to, "the disk has stalled, so this node gives up the lead");
            let _ = member.root.raft.trigger().transfer_leader(to).await;
            sleep(STALL_TIME).await;
        }
        sleep(PERIOD).await;
    }
}

pub async fn run(member: Arc<Member>, replicas: usize) {
    loop {
        member.root.until(|lead| lead == Lead::Me).await;
        if let Some(step) = member.next_step(replicas) {
            tracing::info!(?step, "changing the cluster");
            if let Ok(Err(status)) = timeout(STEP_TIME, member.take(step)).await {
                tracing::info!(error = status.message(), "that change has to wait");
            }
        }
        sleep(PERIOD).await;
    }
}

impl Member {
    /// The voter that is best placed to lead after this one.
    pub(super) fn successor(&self, is_fit: impl Fn(&Peer) -> bool) -> Option<u64> {
        let roster = self.roster();
        let stays = |node: &u64| roster.nodes.get(node).is_some_and(|it| !it.is_leaving);
        let progress = |node| {
            let fit = |it: &Peer| {
                (it.is_sound() && !it.vitals.is_stopping && is_fit(it)).then_some(it.vitals.applied)
            };
            Some((self.has_nearly_all(node), self.peers.of(node, fit)??, node))
        };
        self.root.voters().into_iter().filter(stays).filter_map(progress).max().map(|it| it.2)
    }

    /// Whether a majority of `voters` can be counted on now.
    pub(super) fn has_quorum_among(&self, voters: &BTreeSet<u64>) -> bool {
        voters.iter().filter(|&&node| self.peers.is_sound(node)).count() > voters.len() / 2
    }

    /// On the leader: whether `node` has nearly all of the log.
    pub(super) fn has_nearly_all(&self, node: u64) -> bool {
        let metrics = self.root.raft.metrics();
        let now = metrics.borrow_watched();
        let matched = now.replication.as_ref().and_then(|all| *all.get(&node)?);
        matched.is_some_and(|id| id.index + NEAR_ENTRIES >= now.last_log_index.unwrap_or(0))
    }

    fn next_step(&self, replicas: usize) -> Option<Step> {
        let membership = self.root.raft.server_metrics().borrow_watched().membership_config.clone();
        let [voters] = &membership.get_joint_config()[..] else {
            // A leader before this one stopped halfway.
            return Some(Step::Members(ChangeMembers::AddVoterIds(BTreeSet::new())));
        };
        let (roster, me) = (self.roster(), self.id());
        let with = |node| voters.iter().copied().chain([node]).collect();
        let without = |node| voters.iter().copied().filter(|&it| it != node).collect();
        let steps = roster.nodes.iter().filter_map(|(&id, node)| {
            let (is_voter, is_member) = (voters.contains(&id), membership.get_node(&id).is_some());
            let addresses = match id == me {
                true => Some(self.peers.addresses.clone()),
                false => self.peers.of(id, |it| it.is_up().then(|| it.addresses.clone())).flatten(),
            };
            let keeps_up = || {
                self.has_nearly_all(id)
                    && self.peers.of(id, |it| it.is_sound() && !it.vitals.is_behind) == Some(true)
            };
            Some(match (node.is_leaving, is_voter, is_member) {
                (true, ..) if id == me => Step::HandOver(self.successor(|_| true)?),
                (true, true, _) if self.has_quorum_among(&without(id)) => {
                    Step::Members(ChangeMembers::RemoveVoters([id].into()))
                }
                (true, false, true) => Step::Members(ChangeMembers::RemoveNodes([id].into())),
                (true, false, false) => Step::Forget(id),
                _ if addresses.is_some() && addresses != node.addresses => {
                    Step::Readdress(id, addresses?)
                }
                (false, _, false) if self.peers.is_sound(id) => {
                    Step::Members(ChangeMembers::AddNodes([(id, EmptyNode {})].into()))
                }
                (false, false, true)
                    if voters.len() < replicas
                        && keeps_up()
                        && self.has_quorum_among(&with(id)) =>
                {
                    Step::Members(ChangeMembers::AddVoterIds([id].into()))
                }
                _ => return None,
            })
        });
        let versions = roster.nodes.keys().map(|&id| {
            self.peers.of(id, |it| it.vitals.version).unwrap_or(if id == me { VERSION } else { 0 })
        });
        let upgrade = versions.min().filter(|&all| all > roster.version).map(Step::RaiseVersion);
        steps.chain(upgrade).next().or_else(|| {
            // A leader with a full disk would refuse values that a majority has room for.
            self.root
                .figures
                .is_full
                .load(Relaxed)
                .then(|| self.relief(|peer| !peer.vitals.is_full))?
                .map(Step::HandOver)
        })
    }

    /// A successor, if the voters that are fit make a majority without this node.
    fn relief(&self, is_fit: impl Fn(&Peer) -> bool) -> Option<u64> {
        let (voters, is_fit) = (self.root.voters(), |peer: &Peer| peer.is_sound() && is_fit(peer));
        let fit = voters.iter().filter(|&&node| self.peers.of(node, is_fit) == Some(true)).count();
        (fit > voters.len() / 2).then(|| self.successor(is_fit))?
    }

    async fn take(&self, step: Step) -> Result<(), Status> {
        let edit = async |edit: Box<dyn FnOnce(&mut pb::Roster) + Send>| {
            let edit = |roster: &mut pb::Roster| {
                edit(roster);
                Ok(())
            };
            self.root.perform(Work::Roster(Box::new(edit))).await.map(drop)
        };
        match step {
            Step::Members(change) => {
                let changed = self.root.raft.change_membership(change, false).await;
                changed.map(drop).map_err(|error| Status::aborted(error.to_string()))
            }
            Step::Forget(id) => edit(Box::new(move |roster| _ = roster.nodes.remove(&id))).await,
            Step::Readdress(id, new) => {
                edit(Box::new(move |roster| {
                    _ = roster.nodes.entry(id).and_modify(|it| it.addresses = Some(new))
                }))
                .await
            }
            Step::RaiseVersion(version) => {
                edit(Box::new(move |roster| roster.version = version.max(roster.version))).await
            }
            Step::HandOver(to) => self.transfer(to).await,
        }
    }
}
