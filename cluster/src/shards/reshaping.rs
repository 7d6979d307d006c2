//! A shard's leader changes its members, or hands over its lead, as it is told.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::async_runtime::watch::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode};
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use super::{RETRY_PAUSE, Shards};
use crate::base::extent::{NODE_BITS, node_of};
use crate::base::pb;
use crate::base::status::{not_leader, stopped};
use crate::group::{Group, Lead, PATIENCE};

/// A new replica gets this long to catch up, and a second more for each so many bytes of the shard.
const CATCH_UP_TIME: Duration = Duration::from_secs(30);
const LEAST_BYTES_PER_SECOND: u64 = 256 << 10;

impl Shards {
    /// It can be repeated. A leader that is to go hands over, and answers that it does not lead.
    pub(crate) async fn reshape(
        self: &Arc<Self>,
        request: pb::ReshapeRequest,
    ) -> Result<pb::Shard, Status> {
        let (shards, group) = (self.clone(), self.group(request.group)?);
        // On a task, so that a caller who leaves cannot stop it halfway.
        let reshape = tokio::spawn(async move {
            let _alone = group
                .reshaping
                .try_lock()
                .map_err(|_| Status::unavailable("the shard is being changed"))?;
            if request.lead != 0 {
                group.transfer(request.lead).await?;
            } else {
                replace(&group, request.add, request.remove).await?;
                shards.moves.fetch_add(1, Relaxed);
            }
            group.shard().ok_or_else(not_leader)
        });
        reshape.await.map_err(stopped)?
    }
}

/// Finishes or undoes what a move has left halfway.
pub(super) async fn tidy(group: Arc<Group>) {
    let Ok(_alone) = group.reshaping.try_lock() else { return };
    let members = group.raft.server_metrics().borrow_watched().membership_config.clone();
    let learners: BTreeSet<_> = members.membership().learner_ids().collect();
    let _ = match members.get_joint_config().len() {
        1 if learners.is_empty() => Ok(()),
        1 => change(&group, ChangeMembers::RemoveNodes(learners)).await,
        _ => change(&group, ChangeMembers::AddVoterIds(BTreeSet::new())).await,
    };
}

async fn replace(group: &Group, add: u64, remove: u64) -> Result<(), Status> {
    if group.lead() != Lead::Me {
        return Err(not_leader());
    } else if !group.is_steady() {
        return Err(Status::unavailable("an earlier move has yet to be finished"));
    }
    let before: BTreeSet<_> = group.raft.voter_ids().collect();
    let mut voters = before.clone();
    if add != 0 && group.voter_on(add).is_none() {
        // Above that of any replica that the node has had.
        let replica = group.log.span().end << NODE_BITS | add;
        change(group, ChangeMembers::AddNodes([(replica, EmptyNode {})].into())).await?;
        catch_up(group, add).await?;
        voters.insert(replica);
    }
    let is_leaving = remove == group.peers.me;
    voters.retain(|&replica| node_of(replica) != remove || is_leaving);
    if voters != before {
        if voters.iter().filter(|&&it| group.peers.is_sound(node_of(it))).count()
            <= voters.len() / 2
        {
            return Err(Status::unavailable("too few of the new voters are up"));
        }
        change(group, ChangeMembers::ReplaceAllVoters(voters)).await?;
    }
    if is_leaving {
        let successor =
            group.successor(|node, _| node == add).or_else(|| group.successor(|_, _| true));
        group
            .transfer(successor.ok_or_else(|| Status::unavailable("no other voter is up"))?)
            .await?;
        return Err(not_leader());
    }
    Ok(())
}

async fn catch_up(group: &Group, node: u64) -> Result<(), Status> {
    let bytes = group.shared.state.borrow().progress.size.map_or(0, |it| it.bytes);
    let deadline =
        Instant::now() + CATCH_UP_TIME + Duration::from_secs(bytes / LEAST_BYTES_PER_SECOND);
    while !group.has_nearly_all(node) {
        let is_fit = group.peers.of(node, |it| it.is_sound() && !it.vitals.is_full) == Some(true);
        if group.lead() != Lead::Me || !is_fit || Instant::now() > deadline {
            return Err(Status::unavailable(format!(
                "the replica on node {node} has not caught up"
            )));
        }
        group.stir();
        sleep(RETRY_PAUSE).await;
    }
    Ok(())
}

async fn change(group: &Group, change: ChangeMembers<u64, EmptyNode>) -> Result<(), Status> {
    group.renew_lease().await.ok_or_else(not_leader)?;
    let changed = timeout(PATIENCE, group.raft.change_membership(change, false)).await;
    changed.map_err(stopped)?.map(drop).map_err(|error| Status::aborted(error.to_string()))
}
