//! openraft's messages, over our connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use openraft::base::{BoxFuture, BoxStream};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendError,
    StreamAppendResult, TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use tokio::sync::watch;
use tonic::{Response, Status};

use super::{Peers, cause, snapshot, window};
use crate::base::pb::append_response::Outcome;
use crate::base::types::{Types, Vote};
use crate::base::{codec, pb};
use crate::store::{Snapshot, Transfer};

pub(super) type Sent<T> = Result<T, RPCError<Types>>;

/// One group's way to the other nodes.
#[derive(Clone)]
pub struct Network {
    pub group: u64,
    pub peers: Arc<Peers>,
    pub snapshots_sent: Arc<AtomicU64>,
    pub log_end: watch::Receiver<u64>,
}

pub struct Route {
    network: Network,
    to: u64,
    /// A heartbeat goes alone, so a stream would only cost it a round trip.
    carries_entries: bool,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Route;

    async fn new_client(&mut self, to: u64, _: &EmptyNode) -> Route {
        Route { network: self.clone(), to, carries_entries: true }
    }

    async fn new_heartbeat_client(&mut self, to: u64, _: &EmptyNode) -> Route {
        Route { network: self.clone(), to, carries_entries: false }
    }
}

impl Route {
    async fn ask_for_vote(
        &self,
        request: VoteRequest<Types>,
        is_pre_vote: bool,
        time: Duration,
    ) -> Sent<VoteResponse<Types>> {
        let request = pb::VoteRequest {
            group: self.network.group,
            ballot: Some(request.vote.into()),
            last: request.last_log_id.map(Into::into),
            is_pre_vote,
            is_transfer: request.leadership_transfer,
        };
        let reply =
            within(time, async { self.network.peers.control(self.to)?.vote(request).await })
                .await?;
        Ok(VoteResponse::new(
            codec::vote(reply.ballot),
            reply.last.map(Into::into),
            reply.is_granted,
        ))
    }
}

impl RaftNetworkV2<Types> for Route {
    type SnapshotData = Transfer;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Sent<AppendEntriesResponse<Types>> {
        let request = pb::AppendRequest::of(self.network.group, request);
        let call = async { self.network.peers.control(self.to)?.append(request).await };
        Ok(match within(option.hard_ttl(), call).await?.outcome {
            None | Some(Outcome::Matched(_)) => AppendEntriesResponse::Success,
            Some(Outcome::Conflict(_)) => AppendEntriesResponse::Conflict,
            Some(Outcome::Higher(ballot)) => {
                AppendEntriesResponse::HigherVote(codec::vote(Some(ballot)))
            }
        })
    }

    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Sent<BoxStream<'s, Sent<StreamAppendResult<Types>>>>>
    where
        S: futures_util::Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        if !self.carries_entries {
            return stream_append_sequential(self, input, option);
        }
        Box::pin(async move {
            let client = self.network.peers.bulk(self.to).map_err(unreachable)?;
            window::append_many(client, self.network.group, self.network.log_end.clone(), input)
                .await
        })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Sent<VoteResponse<Types>> {
        self.ask_for_vote(request, false, option.hard_ttl()).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Sent<VoteResponse<Types>> {
        self.ask_for_vote(request, true, option.hard_ttl()).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let Network { group, peers, snapshots_sent, .. } = &self.network;
        let sent = tokio::select! {
            sent = snapshot::send(peers, self.to, *group, vote, snapshot.snapshot) => sent,
            closed = cancel => return Err(closed.into()),
        };
        let reply = sent.map_err(|status| Unreachable::from_string(cause(&status)))?;
        snapshots_sent.fetch_add(1, Relaxed);
        Ok(SnapshotResponse::new(codec::vote(reply.ballot)))
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> Sent<TransferLeaderResponse<Types>> {
        let request = pb::TransferRequest {
            group: self.network.group,
            ballot: Some((*request.from_leader()).into()),
            to: *request.to_node_id(),
            last: request.last_log_id().map(|&id| id.into()),
        };
        let call = async { self.network.peers.control(self.to)?.transfer(request).await };
        within(option.hard_ttl(), call).await.map(|_| Ok(()))
    }
}

impl pb::AppendRequest {
    pub(super) fn of(group: u64, request: AppendEntriesRequest<Types>) -> Self {
        Self {
            group,
            ballot: Some(request.vote.into()),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            committed: request.leader_commit.map(Into::into),
        }
    }
}

impl From<pb::AppendRequest> for AppendEntriesRequest<Types> {
    fn from(request: pb::AppendRequest) -> Self {
        Self {
            vote: codec::vote(request.ballot),
            prev_log_id: request.previous.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            leader_commit: request.committed.map(Into::into),
        }
    }
}

pub fn answer(result: StreamAppendResult<Types>) -> pb::AppendResponse {
    let outcome = match result {
        Ok(matched) => matched.map(|id| Outcome::Matched(id.into())),
        Err(StreamAppendError::Conflict(id)) => Some(Outcome::Conflict(id.into())),
        Err(StreamAppendError::HigherVote(vote)) => Some(Outcome::Higher(vote.into())),
    };
    pb::AppendResponse { outcome }
}

pub(super) fn result_of(response: pb::AppendResponse) -> StreamAppendResult<Types> {
    match response.outcome {
        None => Ok(None),
        Some(Outcome::Matched(id)) => Ok(Some(id.into())),
        Some(Outcome::Conflict(id)) => Err(StreamAppendError::Conflict(id.into())),
        Some(Outcome::Higher(ballot)) => {
            Err(StreamAppendError::HigherVote(codec::vote(Some(ballot))))
        }
    }
}

pub(super) async fn within<T>(
    time: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Sent<T> {
    let answer = tokio::time::timeout(time, call).await.unwrap_or_else(|_| Err(no_answer()));
    answer.map(Response::into_inner).map_err(unreachable)
}

pub(super) fn no_answer() -> Status {
    Status::deadline_exceeded("it does not answer")
}

pub(super) fn unreachable(status: Status) -> RPCError<Types> {
    Unreachable::from_string(cause(&status)).into()
}
