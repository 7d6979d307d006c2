//! Writes, and changes to namespaces.

use std::sync::Arc;

use prost::Message;
use tierkv_cluster::{Change, Lead, not_leader};
use tierkv_proto::v1::{self, condition::Test, mutation::Kind};
use tonic::{Code, Status};

use super::{
    read::guarded,
    seat::{Held, Seat},
    shards::outcome,
};
use crate::{
    admission::Charge,
    grpc::Admitted,
    service::{
        Method,
        admin::{configured, placement},
        convert::{namespace_name, status},
        reply_room::ReplyRoom,
        sharding,
        write::batch_answer,
    },
};

impl Seat<'_> {
    /// Commits changes that have no conditions, and returns their sequence number.
    pub async fn mutate(
        self,
        mutations: impl Iterator<Item = Kind>,
        held: Held,
    ) -> Result<u64, Status> {
        let mutations = mutations.map(|kind| v1::Mutation { kind: Some(kind) }).collect();
        Ok(self.commit(&v1::BatchRequest { mutations, ..Default::default() }, held).await?.sequence)
    }

    pub(super) async fn commit(
        self,
        request: &v1::BatchRequest,
        held: Held,
    ) -> Result<v1::BatchResponse, Status> {
        self.learn_of(sharding::namespaces(request)).await?;
        // Another node passes on a pipeline's writes to one shard as a batch.
        if let Some(scope) = self.service.footprint(request, self.is_forwarded())? {
            let space = self.space(&scope.namespace, false).await?;
            let space = space.ok_or_else(|| sharding::created_anew(&scope.namespace))?;
            return Box::pin(space.commit(request, &scope.keys, held)).await;
        }
        let here =
            || async { batch_answer(request)(self.commit_here(request, held.clone()).await?) };
        self.on_leader(Method::Batch, request, here).await
    }

    /// A value that differs is read afterwards, so that no answer has to carry or remember one.
    pub async fn swap(
        self,
        request: &v1::CompareAndSwapRequest,
        room: ReplyRoom<'_>,
        held: Held,
    ) -> Result<(v1::CompareAndSwapResponse, Charge), Status> {
        let v1::CompareAndSwapRequest { key, expected, value, namespace, ttl_ms, .. } =
            request.clone();
        let test = Some(expected.map_or(Test::Exists(false), Test::Equals));
        let conditions =
            vec![v1::Condition { key: key.clone(), namespace: namespace.clone(), test }];
        let kind = Some(match value {
            Some(value) => {
                Kind::Put(v1::PutRequest { key, value, namespace, ttl_ms, ..Default::default() })
            }
            None => Kind::Delete(v1::DeleteRequest { key, namespace, sync: false }),
        });
        let batch = v1::BatchRequest {
            conditions,
            mutations: vec![v1::Mutation { kind }],
            ..Default::default()
        };
        loop {
            let v1::BatchResponse { applied, sequence, .. } =
                self.commit(&batch, held.clone()).await?;
            if applied {
                return Ok((
                    v1::CompareAndSwapResponse { swapped: true, current: None, sequence },
                    room.empty(),
                ));
            }
            let (current, charge) = match self.space(&request.namespace, false).await? {
                Some(space) => space
                    .get(&request.key, false, room)
                    .await
                    .map(|(reply, charge)| (reply.value, charge))?,
                None => {
                    let read = async {
                        let reader = self.service.reader(&request.namespace, 0, &[&request.key])?;
                        self.service.read_value(reader, &request.key, room).await
                    };
                    guarded(self.member.root.barrier().await?, read).await?
                }
            };
            if current != request.expected {
                return Ok((v1::CompareAndSwapResponse { current, ..Default::default() }, charge));
            }
        }
    }

    pub(super) async fn delete_range(
        self,
        request: Admitted<v1::DeleteRangeRequest>,
    ) -> Result<(), Status> {
        let request = Arc::new(request);
        if let Some(space) = self.space(&request.namespace, false).await? {
            return self
                .replies
                .send_small(space.delete_range(self.service.deleted_range(&request)?).await?)
                .await;
        }
        let mutation = Kind::DeleteRange(v1::DeleteRangeRequest::clone(&request));
        let sequence = self.mutate([mutation].into_iter(), request).await?;
        self.replies.send_small(v1::DeleteRangeResponse { sequence }).await
    }

    /// For a method whose reply has no fields.
    pub(super) async fn change(
        self,
        method: Method,
        request: &(impl Message + Clone),
        change: Change,
    ) -> Result<(), Status> {
        self.on_leader(method, request, || self.change_here(change.clone())).await?;
        self.replies.send_small(()).await
    }

    pub(super) async fn configure_namespace(
        self,
        request: Admitted<v1::ConfigureNamespaceRequest>,
    ) -> Result<(), Status> {
        let (name, wanted) = (namespace_name(&request.name)?, placement(request.values)?);
        let here = || async move {
            match wanted {
                Some(values) => self.change_here(Change::Place(name.into(), values)).await?,
                None => drop(self.member.root.barrier().await?),
            }
            Ok(configured(&self.service.namespace(name)?))
        };
        self.answer_on_leader(Method::ConfigureNamespace, &request, here).await
    }

    async fn change_here(self, change: Change) -> Result<(), Status> {
        if self.earlier_attempt(false).await?.is_none() {
            if let Change::Create(name, ..) = &change {
                self.member.shards.outlast(name).await?;
            }
            outcome(self.member.root.change(change.clone(), self.request).await?)?
                .map_err(status)?;
            tracing::info!(?change, "changed a namespace");
        }
        match &change {
            Change::Drop(name) => self.member.shards.outlast(name).await,
            _ => Ok(()),
        }
    }

    async fn commit_here(
        self,
        request: &v1::BatchRequest,
        held: Held,
    ) -> Result<tierkv::Result<u64>, Status> {
        let Self { service, member, .. } = self;
        let snapshot = service.snapshot_of(request);
        let build =
            || service.batch_of(request, snapshot.as_ref().map_err(Status::clone)?.as_ref());
        let mut batch = build();
        // A missing namespace or snapshot says something about the data, which may be out of date.
        let is_doubtful = batch.as_ref().is_err_and(|it| it.code() != Code::InvalidArgument);
        if let Some(sequence) = self.earlier_attempt(is_doubtful).await? {
            return Ok(Ok(sequence));
        } else if is_doubtful {
            let _reading = member.root.barrier().await?;
            batch = if member.root.lead() == Lead::Me { build() } else { Err(not_leader()) };
        }
        outcome(member.root.write(batch?, None, self.request, held).await?)
    }

    /// The sequence number of an earlier attempt, if one was applied. After `None`, none will be, so
    /// this attempt may fail for any reason without the caller being misled.
    async fn earlier_attempt(self, even_if_first: bool) -> Result<Option<u64>, Status> {
        match self.request.filter(|request| request.is_repeat() || even_if_first) {
            Some(request) => Ok(self.member.root.settle(request, None).await?.map(|it| it.0)),
            None => Ok(None),
        }
    }
}
