//! openraft's messages, over our connections.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::base::{BoxFuture, BoxStream};
use openraft::errors::{ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};

use super::route::{Network, Route, Sent};
use super::{snapshot, window};
use crate::base::pb::append_response::Outcome;
use crate::base::types::{Types, Vote};
use crate::base::{codec, pb};
use crate::store::{Snapshot, Transfer};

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
            replica: self.to,
            is_transfer: request.leadership_transfer,
        };
        let reply = self.call(time, async { self.control()?.vote(request).await }).await?;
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
        let request = pb::AppendRequest::of(self.network.group, self.to, request);
        let call = async { self.control()?.append(request).await };
        Ok(match self.call(option.hard_ttl(), call).await?.outcome {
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
            self.wait_for_node().await;
            window::append_many(self.clone(), input).await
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
            sent = async {
                self.wait_for_node().await;
                snapshot::send(peers, self.to, *group, vote, snapshot.snapshot).await
            } => sent,
            closed = cancel => return Err(closed.into()),
        };
        let reply = match sent {
            Ok(reply) => reply,
            Err(status) => return Err(Unreachable::from_string(self.failed(status).await).into()),
        };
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
            replica: self.to,
            last: request.last_log_id().map(|&id| id.into()),
        };
        let call = async { self.control()?.transfer(request).await };
        self.call(option.hard_ttl(), call).await.map(|_| Ok(()))
    }
}
