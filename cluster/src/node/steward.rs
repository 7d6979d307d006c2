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
use crate::balance::{Node, Standing};
use crate::base::{VERSION, pb};
use crate::group::{Lead, Work};
use crate::net::Peer;

const PERIOD: Duration = Duration::from_millis(100);
const STEP_TIME: Duration = Duration::from_secs(10);

/// A leader whose log takes this long over one write gives up the lead, if a majority does better.
pub const STALL_TIME: Duration = Duration::from_secs(5);

#[derive(Debug)]
enum Step {
    Members(ChangeMembers<u64, EmptyNode>),
    /// From a voter to a learner.
    Demote(u64),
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
        sleep(5 * PERIOD).await;
        if member.root.shared.writer.stalled_for() <= STALL_TIME {
            continue;
        }
        let mut led = member.shards.led();
        led.extend((member.root.lead() == Lead::Me).then(|| member.root.clone()));
        for group in &led {
            if let Some(to) =
                group.relief(|peer| !peer.vitals.is_stalled).and_then(|node| group.voter_on(node))
            {
                tracing::warn!(
                    group = group.id(),
                    "the disk has stalled, so this node gives up the lead"
                );
                let _ = group.raft.trigger().transfer_leader(to).await;
            }
        }
        sleep(STALL_TIME).await;
    }
}

pub async fn run(member: Arc<Member>) {
    loop {
        member.root.until(|lead| lead == Lead::Me).await;
        if let Some(step) = member.next_step() {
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
        self.root.successor(|node, peer| {
            roster.nodes.get(&node).is_some_and(|it| !it.is_leaving) && is_fit(peer)
        })
    }

    /// Whether a majority of `voters` can be counted on now.
    pub(super) fn has_quorum_among(&self, voters: &BTreeSet<u64>) -> bool {
        voters.iter().filter(|&&node| self.peers.is_sound(node)).count() > voters.len() / 2
    }

    fn next_step(&self) -> Option<Step> {
        let membership = self.root.raft.server_metrics().borrow_watched().membership_config.clone();
        let [voters] = &membership.get_joint_config()[..] else {
            // A leader before this one stopped halfway.
            return Some(Step::Members(ChangeMembers::AddVoterIds(BTreeSet::new())));
        };
        let (roster, me) = (self.roster(), self.id());
        let without = |node| voters.iter().copied().filter(|&it| it != node).collect();
        let steps = roster.nodes.iter().filter_map(|(&id, node)| {
            let (is_voter, is_member) = (voters.contains(&id), membership.get_node(&id).is_some());
            let addresses = match id == me {
                true => Some(self.peers.addresses.clone()),
                false => self.peers.of(id, |it| it.is_up().then(|| it.addresses.clone())).flatten(),
            };
            Some(match (node.is_leaving, is_voter, is_member) {
                (true, ..) if id == me => Step::HandOver(self.successor(|_| true)?),
                (true, true, _) if self.has_quorum_among(&without(id)) => Step::Demote(id),
                // It must hear of its shards' moves until the last.
                (true, false, _) if !self.shards.is_drained(id) => return None,
                (true, false, true) => Step::Members(ChangeMembers::RemoveNodes([id].into())),
                (true, false, false) => Step::Forget(id),
                _ if addresses.is_some() && addresses != node.addresses => {
                    Step::Readdress(id, addresses?)
                }
                (false, _, false) if self.peers.is_sound(id) => {
                    Step::Members(ChangeMembers::AddNodes([(id, EmptyNode {})].into()))
                }
                _ => return None,
            })
        });
        let versions = roster.nodes.keys().map(|&id| {
            self.peers.of(id, |it| it.vitals.version).unwrap_or(if id == me { VERSION } else { 0 })
        });
        let upgrade = versions.min().filter(|&all| all > roster.version).map(Step::RaiseVersion);
        let keeps_up = |id| {
            self.root.has_nearly_all(id)
                && self.peers.of(id, |it| it.is_sound() && !it.vitals.is_behind) == Some(true)
        };
        let recast = || match recast(
            &self.shards.standings(),
            voters,
            self.shards.policy.replicas,
            me,
            keeps_up,
        )? {
            id if voters.contains(&id) => {
                self.has_quorum_among(&without(id)).then_some(Step::Demote(id))
            }
            id => {
                let with = voters.iter().copied().chain([id]).collect();
                self.has_quorum_among(&with)
                    .then(|| Step::Members(ChangeMembers::AddVoterIds([id].into())))
            }
        };
        steps.chain(upgrade).next().or_else(recast).or_else(|| {
            // A leader with a full disk would refuse values that a majority has room for.
            self.root
                .figures
                .is_full
                .load(Relaxed)
                .then(|| self.root.relief(|peer| !peer.vitals.is_full))?
                .map(Step::HandOver)
        })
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
            Step::Demote(id) => {
                let changed = self
                    .root
                    .raft
                    .change_membership(ChangeMembers::RemoveVoters([id].into()), true)
                    .await;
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

/// The node that should begin or cease to vote in the root group. A voter that is dead, or shares its
/// zone for no need, is replaced by adding its substitute first.
fn recast(
    nodes: &[Node],
    voters: &BTreeSet<u64>,
    replicas: usize,
    me: u64,
    keeps_up: impl Fn(u64) -> bool,
) -> Option<u64> {
    let (voting, others): (Vec<_>, Vec<_>) = nodes.iter().partition(|it| voters.contains(&it.id));
    let neighbours = |node: &Node| {
        let is_beside =
            |it: &&&Node| it.id != node.id && !it.zone.is_empty() && it.zone == node.zone;
        voting.iter().filter(is_beside).filter(|it| it.standing != Standing::Dead).count()
    };
    let harm = |node: &Node| (node.standing == Standing::Dead, neighbours(node));
    let worst = voting.iter().filter(|it| it.id != me).max_by_key(|it| harm(it));
    if voters.len() > replicas {
        return worst.map(|it| it.id);
    }
    let fit = others
        .into_iter()
        .filter(|it| matches!(it.standing, Standing::Up | Standing::Full) && keeps_up(it.id));
    let best = fit.min_by_key(|it| neighbours(it))?;
    (voters.len() < replicas || worst.is_some_and(|it| harm(best) < harm(it))).then_some(best.id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_voters_come_to_rest_alive_and_in_different_zones() {
        let settle = |zones: &str, dead: u64| {
            let node = |(id, zone): (u64, char)| Node {
                id,
                zone: zone.into(),
                standing: if id == dead { Standing::Dead } else { Standing::Up },
            };
            let (nodes, mut voters): (Vec<_>, BTreeSet<_>) =
                ((1..).zip(zones.chars()).map(node).collect(), [1, 2, 3].into());
            for _ in 0..8 {
                let Some(id) = recast(&nodes, &voters, 3, 1, |_| true) else {
                    return Vec::from_iter(voters);
                };
                _ = voters.remove(&id) || voters.insert(id);
            }
            panic!("it never rests")
        };
        assert_eq!(settle("aaabc", 0), [1, 4, 5]);
        assert_eq!(settle("aabb", 0), [1, 2, 3]);
        assert_eq!(settle("abcab", 2), [1, 3, 5]);
        assert_eq!(settle("abc", 2), [1, 2, 3]);
    }
}
