//! What an operator can ask of a cluster. All but the status is done on the leader.

use std::collections::BTreeSet;
use std::time::Duration;

use openraft::async_runtime::watch::WatchReceiver;
use tierkv_proto::v1;
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::Member;
use crate::base::pb;
use crate::group::{Lead, Work};

/// A removal is waited for until it has made no progress for this long.
const REMOVAL_TIME: Duration = Duration::from_secs(30);

impl Member {
    /// The cluster as this node sees it.
    pub fn status(&self) -> v1::ClusterStatusResponse {
        let (roster, lead, me) = (self.roster(), self.root.lead(), self.id());
        let metrics = self.root.raft.server_metrics().borrow_watched().clone();
        let voters: Vec<_> = metrics.membership_config.voter_ids().collect();
        let census = self.shards.census();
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
                replicas: u32::from(metrics.membership_config.get_node(&id).is_some())
                    + census.get(&id).unwrap_or(&0),
                zone: addresses.zone,
                applied: vitals.applied,
                problem: problem.or(trouble).unwrap_or_default(),
            }
        });
        v1::ClusterStatusResponse {
            cluster_id: hex::encode(&self.peers.cluster),
            version: roster.version,
            term: metrics.vote.leader_id.term,
            nodes: nodes.collect(),
            shards: self.shards.list(None),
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
        let (mut left, mut deadline) = (None, Instant::now() + REMOVAL_TIME);
        while !(self.roster().has_removed(node) || node == self.id() && self.peers.is_removed()) {
            let now = self.shards.census().get(&node).copied();
            if std::mem::replace(&mut left, now) != now || self.shards.is_copying() {
                deadline = Instant::now() + REMOVAL_TIME;
            } else if Instant::now() > deadline {
                return Err(Status::deadline_exceeded(format!(
                    "node {node} is marked for removal, which goes on once each of its groups has a quorum"
                )));
            }
            sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    /// Hands the root group's lead to `node`, and waits until that has it.
    pub async fn transfer(&self, node: u64) -> Result<(), Status> {
        if !self.roster().nodes.contains_key(&node) {
            return Err(no_such(node));
        }
        self.root.transfer(node).await
    }

    /// Has every replica of each group hash its data as it is after one entry.
    pub async fn verify(&self) -> Result<v1::VerifyReplicasResponse, Status> {
        let root = self.root.compare(&self.roster().nodes.into_keys().collect::<Vec<_>>()).await?;
        let shards =
            self.shards.compare().await?.into_iter().map(|(namespace, it)| v1::ShardHashes {
                shard: it.shard.map(|shard| self.shards.describe(&namespace, &shard)),
                replicas: hashes(it.replicas),
            });
        Ok(v1::VerifyReplicasResponse {
            index: root.index,
            replicas: hashes(root.replicas),
            shards: shards.collect(),
        })
    }
}

fn hashes(replicas: Vec<pb::Hashed>) -> Vec<v1::ReplicaHash> {
    let public = |pb::Hashed { node, hash, problem }| {
        let pb::HashResponse { hash, keys } = hash.unwrap_or_default();
        v1::ReplicaHash { node, hash, keys, problem }
    };
    replicas.into_iter().map(public).collect()
}

fn no_such(node: u64) -> Status {
    Status::not_found(format!("the cluster has no node {node}"))
}
