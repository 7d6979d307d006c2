//! Writes and splits, which the leader of a shard decides.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use futures_util::future::join_all;
use tierkv::{Batch, KeyRange};
use tierkv_cluster::{Deleted, Group, Spot, Verdict, is_not_leader, not_leader, unknown_outcome};
use tierkv_proto::v1::{self, mutation::Kind};
use tonic::{Code, Status};

use super::Space;
use crate::service::{
    Method,
    convert::status,
    leases,
    member::seat::{Held, Seat},
    reply_room::ReplyRoom,
    sharding::{self, has_reads, target},
    write::batch_answer,
};

impl Space<'_> {
    /// `keys` holds all that the batch touches.
    pub async fn commit(
        &self,
        request: &v1::BatchRequest,
        keys: &KeyRange,
        held: Held,
    ) -> Result<v1::BatchResponse, Status> {
        let without_snapshot;
        let request = match request.snapshot {
            0 => request,
            snapshot if !has_reads(request) => {
                // It is not needed, and may be on another node than the leader.
                if request.release_snapshot {
                    self.release(snapshot).await;
                }
                without_snapshot = v1::BatchRequest { snapshot: 0, ..request.clone() };
                &without_snapshot
            }
            snapshot if leases::is_scoped(snapshot) => request,
            _ => return Err(sharding::needs_own_snapshot(self.namespace.name())),
        };
        self.persist(false, || self.try_commit(request, keys, held.clone())).await
    }

    async fn release(&self, snapshot: u64) {
        let Seat { service, replies, .. } = self.seat;
        match self.seat.holder(snapshot) {
            Some(node) => {
                let (request, room) =
                    (v1::ReleaseSnapshotRequest { snapshot }, ReplyRoom::stream_alone(replies));
                let _ =
                    self.seat.ask_holder::<()>(node, Method::ReleaseSnapshot, &request, room).await;
            }
            None => drop(service.leases.for_commit(snapshot, true)),
        }
    }

    async fn try_commit(
        &self,
        request: &v1::BatchRequest,
        keys: &KeyRange,
        held: Held,
    ) -> Result<v1::BatchResponse, Status> {
        let Seat { service, request: id, .. } = self.seat;
        let here = |group: Arc<Group>| async move {
            let batch = service
                .snapshot_of(request)
                .and_then(|snapshot| service.batch_of(request, snapshot.as_ref()));
            // After that no earlier attempt is applied, so this one may fail for any reason.
            if let Some(id) = id.filter(|id| id.is_repeat() || batch.is_err())
                && let Some((sequence, _)) = group.settle(id, Some(keys.start())).await?
            {
                return batch_answer(request)(Ok(sequence));
            }
            batch_answer(request)(outcome(
                group.write(batch?, Some(keys.clone()), id, held).await?,
            )?)
        };
        self.on_leader(keys.start(), Method::Batch, request, here).await
    }

    /// Shard by shard. Each part has an id of its own and is remembered with its end, so that a repeat
    /// goes by the same parts however the shards have split.
    pub async fn delete_range(&self, range: KeyRange) -> Result<Deleted, Status> {
        if range.is_empty() {
            return Ok(Deleted::default());
        }
        let (mut start, end) = (
            Bytes::copy_from_slice(range.start()),
            Bytes::copy_from_slice(range.end().unwrap_or_default()),
        );
        loop {
            let request = v1::DeleteRangeRequest {
                start,
                end: end.clone(),
                namespace: self.name(),
                all: true,
                ..Default::default()
            };
            let attempt = || {
                self.on_leader(&request.start, Method::DeleteRange, &request, |group| {
                    self.delete_in(group, &request)
                })
            };
            let deleted =
                self.persist(false, attempt).await.map_err(|status| match status.code() {
                    Code::NotFound | Code::Unknown => status,
                    _ if request.start == range.start() => status,
                    _ => unknown_outcome(&format!(
                        "only a part of the range was deleted: {}",
                        status.message()
                    )),
                })?;
            if self.seat.is_forwarded() {
                return Ok(deleted);
            } else if deleted.end == end {
                return Ok(Deleted { end: Bytes::new(), ..deleted });
            }
            start = deleted.end;
        }
    }

    async fn delete_in(
        &self,
        group: Arc<Group>,
        request: &v1::DeleteRangeRequest,
    ) -> Result<Deleted, Status> {
        let (rest, id) = (
            self.seat.service.deleted_range(request)?,
            self.seat.request.map(|id| id.part(&request.start)),
        );
        let deleted = |sequence, keys: Option<KeyRange>| Deleted {
            sequence,
            end: Bytes::copy_from_slice(keys.as_ref().and_then(KeyRange::end).unwrap_or_default()),
        };
        if let Some(id) = id.filter(|id| id.is_repeat())
            && let Some((sequence, keys)) = group.settle(id, Some(rest.start())).await?
        {
            return Ok(deleted(sequence, keys));
        }
        let part = group
            .range()
            .filter(|own| own.contains(rest.start()))
            .ok_or_else(not_leader)?
            .intersect(&rest);
        let mut batch = Batch::new();
        batch.namespace(&self.namespace).delete_range(part.clone());
        match group.write(batch, Some(part), id, ()).await? {
            Verdict::Applied(sequence, keys) => Ok(deleted(sequence, keys)),
            other => outcome(other)?.map(|_| Deleted::default()).map_err(status),
        }
    }

    pub async fn split(&self, request: &v1::SplitShardRequest) -> Result<(), Status> {
        let shards = &self.seat.member.shards;
        let here = |group: Arc<Group>| async move { shards.split(&group, &request.key).await };
        self.persist(false, || self.on_leader(&request.key, Method::SplitShard, request, here))
            .await
    }

    /// Writes to each shard side by side. The writes to one key stay in order, since they stay together.
    pub async fn scatter(&self, mutations: &[Kind], held: &Held) -> Vec<Result<u64, Status>> {
        let (deadline, mut left) = (Group::patience(), Vec::from_iter(0..mutations.len()));
        let mut outcomes = vec![Ok(0); mutations.len()];
        loop {
            let mut parts = BTreeMap::<Option<u64>, Vec<usize>>::new();
            for at in left.drain(..) {
                let route = self.route(Spot::At(target(&mutations[at]).1));
                parts.entry(route.ok().map(|it| it.group)).or_default().push(at);
            }
            let writes: Vec<_> =
                parts.values().map(|part| self.try_part(mutations, part, held)).collect();
            for (written, part) in join_all(writes).await.into_iter().zip(parts.values()) {
                match written {
                    Err(status) if is_not_leader(&status) => left.extend(part),
                    // One of them is not acceptable, and none has been written.
                    Err(status) if status.code() == Code::InvalidArgument && part.len() > 1 => {
                        for at in part.chunks(1) {
                            outcomes[at[0]] =
                                self.persist(false, || self.try_part(mutations, at, held)).await;
                        }
                    }
                    written => part.iter().for_each(|&at| outcomes[at] = written.clone()),
                }
            }
            left.sort_unstable();
            if left.is_empty() {
                return outcomes;
            } else if let Err(status) = self.pause(deadline, not_leader()).await {
                left.into_iter().for_each(|at| outcomes[at] = Err(status.clone()));
                return outcomes;
            }
        }
    }

    async fn try_part(&self, all: &[Kind], part: &[usize], held: &Held) -> Result<u64, Status> {
        let mutations =
            part.iter().map(|&at| v1::Mutation { kind: Some(all[at].clone()) }).collect();
        let request = v1::BatchRequest { mutations, ..Default::default() };
        let scope = self.seat.service.footprint(&request, true)?.ok_or_else(not_leader)?;
        Ok(self.try_commit(&request, &scope.keys, held.clone()).await?.sequence)
    }
}

pub fn outcome(verdict: Verdict) -> Result<tierkv::Result<u64>, Status> {
    match verdict {
        Verdict::Applied(sequence, _) => Ok(Ok(sequence)),
        Verdict::Refused(error) => Ok(Err(error)),
        Verdict::Nothing => Err(Status::internal("the leader made nothing of a write")),
    }
}
