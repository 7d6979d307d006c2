//! The methods, as a member of a cluster answers them.
//!
//! Reads pass a barrier and then go the same way as on a single server. Writes are all committed as
//! batches, by the leader.

mod read;
mod relay;
mod seat;
mod shards;
mod write;

use std::sync::Arc;

use tierkv_cluster::{Change, Node, unknown_outcome};
use tierkv_proto::v1::{self, mutation::Kind};
use tonic::Status;

use self::read::guarded;
pub use self::{relay::Relay, seat::Seat, shards::Space};
use super::{
    Method, Service, caller::Caller, convert::namespace_name, reply_room::ReplyRoom, sharding,
};
use crate::grpc::{Admitted, Replies, Requests};

impl Service {
    pub(super) async fn answer_as_node(
        &self,
        node: &Arc<Node>,
        method: Method,
        caller: Caller<'_>,
        requests: Requests,
        replies: &Replies,
    ) -> Result<(), Status> {
        if method == Method::InitCluster {
            self.request::<v1::InitClusterRequest>(requests, caller).await?;
            return replies.send_small(node.initialise().await?).await;
        }
        let seat = Seat::new(self, node.member()?, method, caller, replies)?;
        macro_rules! mutation {
            ($kind:ident($request:ident) -> $reply:ident) => {{
                let request = Arc::new(self.request::<v1::$request>(requests, caller).await?);
                let mutation = Kind::$kind(v1::$request::clone(&request));
                let sequence = seat.mutate([mutation].into_iter(), request).await?;
                replies.send_small(v1::$reply { sequence }).await
            }};
        }
        match method {
            Method::Get => seat.get(self.request(requests, caller).await?).await,
            Method::Put => mutation!(Put(PutRequest) -> PutResponse),
            Method::Delete => mutation!(Delete(DeleteRequest) -> DeleteResponse),

            // Boxed, so that the calls above are not as large as the largest of these.
            _ => Box::pin(seat.answer(node, method, requests)).await,
        }
    }
}

impl Seat<'_> {
    async fn answer(self, node: &Node, method: Method, requests: Requests) -> Result<(), Status> {
        let Self { service, member, caller, replies, .. } = self;
        macro_rules! request {
            ($type:ident) => {
                service.request::<v1::$type>(requests, caller).await?
            };
        }
        match method {
            Method::MultiGet => self.multi_get(request!(MultiGetRequest)).await,
            Method::Scan => self.scan(request!(ScanRequest)).await,
            Method::Watch => self.watch(request!(WatchRequest)).await,
            Method::DeleteRange => self.delete_range(request!(DeleteRangeRequest)).await,
            Method::Batch => {
                let request = Arc::new(request!(BatchRequest));
                replies.send_small(self.commit(&request, request.clone()).await?).await
            }
            Method::CompareAndSwap => {
                let request = Arc::new(request!(CompareAndSwapRequest));
                let room = ReplyRoom::unary(&request, replies);
                let (reply, charge) = self.swap(&request, room, request.clone()).await?;
                drop(request);
                if reply.swapped {
                    replies.send_small(reply).await
                } else {
                    replies.send(reply, charge).await
                }
            }
            Method::Pipeline => {
                let answer = service.pipeline(caller.role, Some(self), requests, replies);
                let ended = guarded(member.root.reading()?, async { Ok(answer.await) }).await;
                ended.map_err(|interruption| unknown_outcome(interruption.message()))?
            }
            Method::CreateSnapshot => self.create_snapshot(request!(CreateSnapshotRequest)).await,
            Method::RenewSnapshot => self.renew_snapshot(request!(RenewSnapshotRequest)).await,
            Method::ReleaseSnapshot => {
                self.release_snapshot(request!(ReleaseSnapshotRequest)).await
            }
            Method::ListNamespaces => {
                let request = request!(ListNamespacesRequest);
                guarded(member.root.barrier().await?, service.list_namespaces(request, replies))
                    .await
            }
            Method::CreateNamespace => {
                let request = request!(CreateNamespaceRequest);
                let rule = sharding::from_wire(request.sharding.as_ref())?;
                let change =
                    Change::Create(namespace_name(&request.name)?.into(), request.ttl, rule);
                self.change(method, &*request, change).await
            }
            Method::DropNamespace => {
                let request = request!(DropNamespaceRequest);
                self.change(method, &*request, Change::Drop(namespace_name(&request.name)?.into()))
                    .await
            }
            Method::ConfigureNamespace => {
                self.configure_namespace(request!(ConfigureNamespaceRequest)).await
            }
            Method::ListShards => {
                let request = request!(ListShardsRequest);
                let shards = match self.space(&request.namespace, false).await? {
                    Some(_) => member.shards.list(Some(&request.namespace)),
                    None => service.namespace(&request.namespace).map(|_| Vec::new())?,
                };
                sharding::send_shards(shards, &request, replies).await
            }
            Method::SplitShard => {
                let request = request!(SplitShardRequest);
                let space = self.space(&request.namespace, false).await?;
                service.check_split(&request)?;
                space
                    .ok_or_else(|| sharding::created_anew(&request.namespace))?
                    .split(&request)
                    .await?;
                replies.send_small(()).await
            }
            Method::Backup => {
                let request = request!(BackupRequest);
                guarded(member.root.barrier().await?, self.backup(node.replica().clone(), request))
                    .await
            }
            Method::ClusterStatus => {
                let (request, status) = (request!(ClusterStatusRequest), member.status());
                let charge = ReplyRoom::unary(&request, replies)
                    .charge(prost::Message::encoded_len(&status))
                    .await?;
                replies.send(status, charge).await
            }
            Method::RemoveNode => {
                let request = request!(RemoveNodeRequest);
                self.answer_on_leader(method, &request, || member.remove(request.node)).await
            }
            Method::TransferLeader => {
                let request = request!(TransferLeaderRequest);
                self.answer_on_leader(method, &request, || member.transfer(request.node)).await
            }
            Method::VerifyReplicas => {
                let request = request!(VerifyReplicasRequest);
                let reply = self.on_leader(method, &*request, || member.verify()).await?;
                let charge = ReplyRoom::unary(&request, replies)
                    .charge(prost::Message::encoded_len(&reply))
                    .await?;
                replies.send(reply, charge).await
            }
            _ => Err(Status::internal(format!("a node has no way to answer {method:?}"))),
        }
    }

    /// For a method with a small reply. `()` stands for any that has no fields.
    async fn answer_on_leader<Q, R, F>(
        self,
        method: Method,
        request: &Admitted<Q>,
        here: impl Fn() -> F,
    ) -> Result<(), Status>
    where
        Q: prost::Message + Clone,
        R: prost::Message + Default,
        F: Future<Output = Result<R, Status>>,
    {
        self.replies.send_small(self.on_leader(method, &**request, here).await?).await
    }
}
