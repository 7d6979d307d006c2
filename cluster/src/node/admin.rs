//! What an operator can ask of a cluster. All but the status is done on the leader.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use openraft::async_runtime::watch::WatchReceiver;
use tierkv_proto::v1;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::Member;
use crate::base::{ROOT, pb};
use crate::group::{Group, Lead, PATIENCE, Work};
use crate::net::cause;
use crate::store::{self, off_runtime};

const REMOVAL_TIME: Duration = Duration::from_secs(30);
/// How long a replica may take to reach the entry at which it is compared.
const CATCH_UP_TIME: Duration = Duration::from_secs(30);
const SKIPPED: &str = "it has skipped that entry; try again";

impl Member {
    /// The cluster as this node sees it.
    pub fn status(&self) -> v1::ClusterStatusResponse {
        let (roster, lead, me) = (self.roster(), self.root.lead(), self.id());
        let metrics = self.root.raft.server_metrics().borrow_watched().clone();
        let voters: Vec<_> = metrics.membership_config.voter_ids().collect();
        let nodes = roster.nodes.into_iter().map(|(id, node)| {
            let other = self
                .peers
                .of(id, |it| (it.addresses.clone(), it.vitals.clone(), it.problem.clone()));
            let own = (id == me).then(|| (self.peers.addresses.clone(), self.vitals(), None));
            let (addresses, vitals, problem) = own.or(other).unwrap_or((
                node.addresses.unwrap_or_default(),
                pb::Vitals::default(),
                None,
            ));
            let trouble = [
                (!vitals.failure.is_empty(), &*vitals.failure),
                (vitals.is_full, "its disk is full"),
                (vitals.is_stalled, "its disk has stalled"),
                (vitals.is_behind, "it is behind"),
                (node.is_leaving, "it is being removed"),
            ];
            let trouble = trouble.into_iter().find(|it| it.0).map(|it| it.1.to_owned());
            v1::NodeStatus {
                id,
                address: addresses.client,
                peer_address: addresses.peer,
                up: self.peers.is_up(id),
                voter: voters.contains(&id),
                leader: lead == if id == me { Lead::Me } else { Lead::Other(id) },
                replicas: metrics.membership_config.get_node(&id).is_some().into(),
                applied: vitals.applied,
                problem: problem.or(trouble).unwrap_or_default(),
            }
        });
        v1::ClusterStatusResponse {
            cluster_id: hex::encode(&self.peers.cluster),
            version: roster.version,
            term: metrics.vote.leader_id.term,
            nodes: nodes.collect(),
        }
    }

    /// Marks `node` as leaving, and waits until it has left.
    pub async fn remove(&self, node: u64) -> Result<(), Status> {
        let voters = self.root.voters();
        let sound: BTreeSet<_> =
            voters.iter().copied().filter(|&it| self.peers.is_sound(it)).collect();
        let mark = move |roster: &mut pb::Roster| {
            if roster.has_removed(node) {
                return Ok(());
            }
            roster.nodes.get_mut(&node).ok_or_else(|| no_such(node))?.is_leaving = true;
            let stays = |id: &&u64| roster.nodes.get(id).is_some_and(|it| !it.is_leaving);
            let staying: Vec<_> = voters.iter().filter(stays).collect();
            let up = staying.iter().filter(|id| sound.contains(id)).count();
            if up > staying.len() / 2 || !voters.contains(&node) {
                return Ok(());
            }
            Err(Status::failed_precondition(format!(
                "removing node {node} would lose the quorum: {} voters would remain, of which {up} are up",
                staying.len()
            )))
        };
        self.root.perform(Work::Roster(Box::new(mark))).await?;
        let left = async {
            while !self.roster().has_removed(node)
                && !(node == self.id() && self.peers.is_removed())
            {
                sleep(Duration::from_millis(20)).await;
            }
        };
        timeout(REMOVAL_TIME, left).await.map_err(|_| {
            Status::deadline_exceeded(format!(
                "node {node} is marked for removal, which goes on once there is a quorum"
            ))
        })
    }

    /// Hands the lead to `node`, and waits until that has it.
    pub async fn transfer(&self, node: u64) -> Result<(), Status> {
        let refuse =
            |why| Err(Status::failed_precondition(format!("node {node} cannot lead: it {why}")));
        if node == self.id() {
            return Ok(());
        } else if !self.roster().nodes.contains_key(&node) {
            return Err(no_such(node));
        } else if !self.root.voters().contains(&node) {
            return refuse("is no voter");
        } else if !self.peers.is_sound(node) {
            return refuse("is down");
        }
        // A handover to a replica that is behind would leave the group without a leader meanwhile.
        let caught_up = async {
            while self.root.lead() == Lead::Me && !self.has_nearly_all(node) {
                sleep(Duration::from_millis(10)).await;
            }
        };
        if timeout(PATIENCE / 2, caught_up).await.is_err() {
            return refuse("is behind");
        }
        self.root.perform(Work::Transfer(node)).await?;
        match timeout(PATIENCE, self.root.until(|lead| matches!(lead, Lead::Other(_)))).await {
            Ok(Lead::Other(leader)) if leader == node => Ok(()),
            _ => Err(Status::aborted(format!("node {node} did not win the election"))),
        }
    }

    /// Has every replica hash its data as it is after one entry.
    pub async fn verify(&self) -> Result<v1::VerifyReplicasResponse, Status> {
        let _one_at_a_time = self.verifying.lock().await;
        let first = self.compare().await?;
        // A replica that was taking a snapshot has it now.
        if first.replicas.iter().any(|it| it.problem == SKIPPED) {
            self.compare().await
        } else {
            Ok(first)
        }
    }

    async fn compare(&self) -> Result<v1::VerifyReplicasResponse, Status> {
        let index = self.root.perform(Work::Mark).await?;
        let hash_of = async |node| {
            let hashed = async {
                if node == self.id() {
                    return hash(&self.root, index).await;
                }
                let request = pb::HashRequest { group: ROOT, index };
                Ok(self.peers.control(node)?.hash(request).await?.into_inner())
            };
            match hashed.await {
                Ok(pb::HashResponse { hash, keys }) => {
                    v1::ReplicaHash { node, hash, keys, problem: String::new() }
                }
                Err(status) => {
                    v1::ReplicaHash { node, problem: cause(&status), ..Default::default() }
                }
            }
        };
        let replicas = join_all(self.roster().nodes.into_keys().map(hash_of)).await;
        Ok(v1::VerifyReplicasResponse { index, replicas })
    }
}

/// Of this replica, at the mark with that index.
pub async fn hash(group: &Group, index: u64) -> Result<pb::HashResponse, Status> {
    let (shared, mut state) = (&group.shared, group.shared.state.subscribe());
    let reached =
        timeout(CATCH_UP_TIME, state.wait_for(|state| state.index() >= index)).await.is_ok();
    let mut marks = shared.marks.subscribe();
    // The mark follows the state at once, unless a snapshot has jumped over it.
    let marked = timeout(
        Duration::from_secs(1),
        marks.wait_for(|it| it.as_ref().is_some_and(|it| it.0 == index)),
    );
    let mark = marked.await.ok().and_then(|mark| mark.ok()?.clone()).ok_or_else(|| {
        Status::unavailable(if reached { SKIPPED } else { "it is too far behind" })
    })?;
    shared.forget_mark(index);
    let (keys, caller) = (shared.keys, Arc::new(()));
    let wanted = Arc::downgrade(&caller);
    let hashed =
        off_runtime(move || store::hash(&mark.1, keys, || wanted.strong_count() > 0)).await;
    hashed.map_err(|error| Status::internal(error.to_string()))
}

fn no_such(node: u64) -> Status {
    Status::not_found(format!("the cluster has no node {node}"))
}
