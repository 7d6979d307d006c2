//! Answers the calls of one other node.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use openraft::async_runtime::watch::WatchReceiver;
use openraft::raft::{TransferLeaderRequest, VoteRequest};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use super::Member;
use crate::base::extent::covers;
use crate::base::status::stopped;
use crate::base::types::Types;
use crate::base::{ROOT, codec, pb};
use crate::group::Group;
use crate::net;
use crate::shards::Shards;
use crate::store::{self, Snapshot, Staged, Transfer, off_runtime};

/// A sender that is silent for this long has gone, and must not keep another from sending. It may
/// have many dead keys to step over.
const SNAPSHOT_SILENCE: Duration = Duration::from_secs(300);

/// How long a snapshot waits for another to be installed.
const TURN_TIME: Duration = Duration::from_secs(30);

pub struct Session {
    pub member: Arc<Member>,
    /// 0 while it is joining, which is then all that it may do.
    pub caller: u64,
}

type Answer<T> = Result<Response<T>, Status>;

impl Session {
    fn shards(&self) -> Result<&Arc<Shards>, Status> {
        match self.caller {
            0 => Err(Status::permission_denied("only a member may call this")),
            _ => Ok(&self.member.shards),
        }
    }

    fn group(&self, id: u64) -> Result<Arc<Group>, Status> {
        let shards = self.shards()?;
        if id == ROOT { Ok(self.member.root.clone()) } else { shards.group(id) }
    }

    /// A node that has a shard a second time must not answer for its earlier replica.
    fn replica(&self, id: u64, replica: u64) -> Result<Arc<Group>, Status> {
        let group = Some(self.group(id)?).filter(|it| id == ROOT || it.me == replica);
        group.ok_or_else(|| {
            Status::not_found(format!("this node has another replica of group {id}"))
        })
    }
}

#[tonic::async_trait]
impl pb::peer_server::Peer for Session {
    type AppendManyStream = BoxStream<'static, Result<pb::AppendResponse, Status>>;

    async fn append(&self, request: Request<pb::AppendRequest>) -> Answer<pb::AppendResponse> {
        use openraft::raft::{AppendEntriesResponse::*, StreamAppendError};
        let request = request.into_inner();
        let (group, previous) =
            (self.replica(request.group, request.replica)?, request.previous.unwrap_or_default());
        Ok(Response::new(net::answer(
            match group.raft.append_entries(request.into()).await.map_err(stopped)? {
                Success | PartialSuccess(_) => Ok(None),
                Conflict => Err(StreamAppendError::Conflict(previous.into())),
                HigherVote(vote) => Err(StreamAppendError::HigherVote(vote)),
            },
        )))
    }

    async fn append_many(
        &self,
        request: Request<Streaming<pb::AppendRequest>>,
    ) -> Answer<Self::AppendManyStream> {
        let session = Self { member: self.member.clone(), caller: self.caller };
        // The headers go out before the first request, which names the group, has come.
        let replies = stream::once(async move {
            let mut requests = request.into_inner();
            let Some(first) = requests.message().await? else { return Ok(stream::empty().boxed()) };
            let group = session.replica(first.group, first.replica)?;
            let rest = stream::unfold((requests, group.clone()), |(mut requests, group)| async {
                group.until_able_to_append().await;
                Some((requests.message().await.ok()??, (requests, group)))
            });
            group.until_able_to_append().await;
            let replies =
                group.raft.stream_append(stream::iter([first]).chain(rest).map(Into::into));
            Ok::<_, Status>(replies.map(|reply| reply.map(net::answer).map_err(stopped)).boxed())
        });
        Ok(Response::new(futures_util::TryStreamExt::try_flatten(replies).boxed()))
    }

    async fn vote(&self, request: Request<pb::VoteRequest>) -> Answer<pb::VoteResponse> {
        let pb::VoteRequest { group, ballot, last, is_pre_vote, is_transfer, replica } =
            request.into_inner();
        let request = VoteRequest::<Types> {
            vote: codec::vote(ballot),
            last_log_id: last.map(Into::into),
            leadership_transfer: is_transfer,
        };
        let group = self.replica(group, replica)?;
        let raft = &group.raft;
        if is_pre_vote && group.is_content_without(request.vote.leader_id.node_id) {
            let ballot = Some(raft.server_metrics().borrow_watched().vote.into());
            return Ok(Response::new(pb::VoteResponse { ballot, is_granted: false, last: None }));
        }
        let reply =
            if is_pre_vote { raft.pre_vote(request).await } else { raft.vote(request).await };
        let reply = reply.map_err(stopped)?;
        let (ballot, last) = (Some(reply.vote.into()), reply.last_log_id.map(Into::into));
        Ok(Response::new(pb::VoteResponse { ballot, is_granted: reply.vote_granted, last }))
    }

    async fn transfer(
        &self,
        request: Request<pb::TransferRequest>,
    ) -> Answer<pb::TransferResponse> {
        let pb::TransferRequest { group, ballot, to, last, replica } = request.into_inner();
        let request = TransferLeaderRequest::new(codec::vote(ballot), to, last.map(Into::into));
        let outcome = self
            .replica(group, replica)?
            .raft
            .handle_transfer_leader(request)
            .await
            .map_err(stopped)?;
        outcome.map_err(|error| Status::aborted(error.to_string()))?;
        Ok(Response::new(pb::TransferResponse {}))
    }

    async fn install(
        &self,
        request: Request<Streaming<pb::SnapshotPart>>,
    ) -> Answer<pb::InstallResponse> {
        let mut parts = request.into_inner();
        let first = parts.message().await?.unwrap_or_default();
        let (member, group) = (self.member.clone(), self.replica(first.group, first.replica)?);
        // On a task, so that the staged tables are never left to whoever comes next.
        let install = tokio::spawn(async move {
            let busy = |_| Status::unavailable("it is receiving another snapshot");
            let _one_at_a_time = timeout(TURN_TIME, member.receiving.lock()).await.map_err(busy)?;
            // Once an installation has been cut short, a restart needs its tables as they are.
            let installing = &group.shared.writer.commons.installing;
            let tables_are_free = || {
                member.root.failure().is_none()
                    && group.failure().is_none()
                    && installing.lock().is_none()
            };
            if !tables_are_free() {
                return Err(Status::unavailable("it has stopped replicating"));
            }
            let installed = receive(&group, first, parts).await;
            if group.failure().is_some() {
                // openraft may still have the snapshot queued, and the next one would reuse its tables' names.
                group.shared.retire().await;
            }
            if tables_are_free() {
                let replica = group.shared.replica.clone();
                let _ = tokio::task::spawn_blocking(move || replica.discard_staged()).await;
            }
            installed
        });
        install.await.map_err(stopped)?.map(Response::new)
    }

    async fn read_index(
        &self,
        request: Request<pb::ReadIndexRequest>,
    ) -> Answer<pb::ReadIndexResponse> {
        let index = self.group(request.get_ref().group)?.read_index().await?;
        Ok(Response::new(pb::ReadIndexResponse { index }))
    }

    async fn hash(&self, request: Request<pb::HashRequest>) -> Answer<pb::HashResponse> {
        let pb::HashRequest { group, index } = request.into_inner();
        self.group(group)?.hash(index).await.map(Response::new)
    }

    async fn ping(&self, request: Request<pb::PingRequest>) -> Answer<pb::Vitals> {
        let state = self.group(ROOT)?.shared.state.borrow().clone();
        let caller_was_removed = state.roster().is_some_and(|it| it.has_removed(self.caller));
        let holdings = self.member.shards.holdings();
        let holdings =
            (holdings.version != request.get_ref().version).then(|| pb::Holdings::clone(&holdings));
        Ok(Response::new(pb::Vitals { caller_was_removed, holdings, ..self.member.vitals() }))
    }

    async fn introduce(&self, request: Request<pb::Seat>) -> Answer<pb::Empty> {
        let shards = self.shards()?.clone();
        // On a task, so that a replica is never started without being listed.
        tokio::spawn(async move { shards.introduce(request.into_inner()).await })
            .await
            .map_err(stopped)??;
        Ok(Response::new(pb::Empty {}))
    }

    async fn reshape(&self, request: Request<pb::ReshapeRequest>) -> Answer<pb::Shard> {
        self.shards()?.reshape(request.into_inner()).await.map(Response::new)
    }

    async fn compare(&self, request: Request<pb::CompareRequest>) -> Answer<pb::Comparison> {
        self.shards()?.compare_here(request.get_ref().group).await.map(Response::new)
    }

    async fn changes(&self, request: Request<pb::ChangesRequest>) -> Answer<pb::ChangesResponse> {
        let group = self.shards()?.group(request.get_ref().after.unwrap_or_default().group)?;
        group.changes(request.into_inner()).await.map(Response::new)
    }

    async fn join(&self, request: Request<pb::JoinRequest>) -> Answer<pb::JoinResponse> {
        let outcome = Some(self.member.admit(request.into_inner()).await?);
        Ok(Response::new(pb::JoinResponse { outcome }))
    }
}

async fn receive(
    group: &Group,
    first: pb::SnapshotPart,
    mut parts: Streaming<pb::SnapshotPart>,
) -> Result<pb::InstallResponse, Status> {
    let (summary, shared) = (first.summary.unwrap_or_default(), group.shared.clone());
    let state = store::state_of(&summary);
    let meta = state.meta();
    if let Some(extent) = state.makeup.extent.clone() {
        let own = shared.clone();
        let seat =
            off_runtime(move || store::load::<pb::Seat>(&own.replica, &own.keys.seat())).await;
        // The keys beyond may be another replica's by now.
        if seat
            .map_err(stopped)?
            .and_then(|it| it.extent)
            .is_none_or(|own| !covers(&own.range(), &extent.range()))
        {
            return Err(Status::aborted("the snapshot is from before a split"));
        }
    } else {
        tracing::info!(index = meta.last_log_id.map(|id| id.index), "receiving a snapshot");
    }
    let (sender, mut queue) = mpsc::channel(2);
    let pass_on = async move {
        while let Ok(Ok(Some(part))) = timeout(SNAPSHOT_SILENCE, parts.message()).await
            && sender.send(part).await.is_ok()
        {}
    };
    let stage = off_runtime(move || {
        Staged::receive(&shared, summary, std::iter::from_fn(|| queue.blocking_recv()))
    });
    let staged = tokio::join!(pass_on, stage).1.map_err(|error| {
        tracing::warn!(%error, "a snapshot failed");
        Status::aborted(error.to_string())
    })?;
    let snapshot = Snapshot { meta, snapshot: Transfer::Incoming(staged.into()) };
    let reply = group
        .raft
        .install_full_snapshot(codec::vote(first.ballot), snapshot)
        .await
        .map_err(stopped)?;
    Ok(pb::InstallResponse { ballot: Some(reply.vote.into()) })
}
