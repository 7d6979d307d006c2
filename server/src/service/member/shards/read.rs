//! Point reads, and snapshots of one prefix.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use futures_util::future::try_join_all;
use tierkv_cluster::{Group, Spot, not_leader};
use tierkv_proto::v1;
use tonic::Status;

use super::{Source, Space};
use crate::{
    admission::{Charge, SMALL_MESSAGE},
    grpc::Admitted,
    limits::SizeLimit,
    service::{
        Method,
        member::{relay::Broken, seat::no_reply},
        read::{Read, TYPICAL_VALUE, too_large},
        reply_room::ReplyRoom,
    },
};

type Values = Vec<Option<Bytes>>;

impl Space<'_> {
    pub async fn get(
        &self,
        key: &Bytes,
        stale: bool,
        room: ReplyRoom<'_>,
    ) -> Result<(v1::GetResponse, Charge), Status> {
        let service = self.seat.service;
        service.check_key(key)?;
        let attempt = || async move {
            match self.source(Spot::At(key), stale).await? {
                Source::Here(view) => {
                    let (value, charge) = service.read_value(view.reader, key, room).await?;
                    Ok((v1::GetResponse { value }, charge))
                }
                Source::Node(node) => {
                    let request = v1::GetRequest {
                        key: key.clone(),
                        namespace: self.name(),
                        snapshot: 0,
                        stale,
                    };
                    let ask = async {
                        self.seat.call(node, Method::Get, request).await?.next(Some(room)).await
                    };
                    let (reply, charge) =
                        ask.await.map_err(Broken::of_read)?.ok_or_else(no_reply)?;
                    Ok((reply, charge.unwrap_or_else(|| room.empty())))
                }
            }
        };
        self.persist(true, attempt).await
    }

    pub async fn multi_get(&self, request: Admitted<v1::MultiGetRequest>) -> Result<(), Status> {
        let (service, replies) = (self.seat.service, self.seat.replies);
        request.keys.iter().try_for_each(|key| service.check_key(key))?;
        let limit = SizeLimit::multi_get_reply(service.db.memory(), &service.db.limits());
        let (room, mut allowed) = (
            ReplyRoom::unary(&request, replies),
            (request.keys.len() * TYPICAL_VALUE).min(SMALL_MESSAGE),
        );
        let (values, charge) = loop {
            let charge = room.charge(allowed).await?;
            match self.gather(&request.keys, request.stale, allowed).await? {
                Read::Done(values) => break (values, charge),
                Read::Needs(bytes) if allowed >= limit.bytes => {
                    return Err(too_large(bytes, limit));
                }
                Read::Needs(bytes) => allowed = bytes.max(4 * allowed).min(limit.bytes),
            }
        };
        drop(request);
        let values = values.into_iter().map(|value| v1::GetResponse { value }).collect();
        replies.send(v1::MultiGetResponse { values }, charge).await
    }

    /// The values of `keys`, from one view of each shard, unless they take more than `allowed` bytes.
    pub async fn gather(
        &self,
        keys: &[Bytes],
        stale: bool,
        allowed: usize,
    ) -> Result<Read<Values>, Status> {
        self.persist(true, || self.try_gather(keys, stale, allowed)).await
    }

    async fn try_gather(
        &self,
        keys: &[Bytes],
        stale: bool,
        allowed: usize,
    ) -> Result<Read<Values>, Status> {
        let mut by_shard = BTreeMap::<u64, Vec<usize>>::new();
        for (at, key) in keys.iter().enumerate() {
            by_shard.entry(self.route(Spot::At(key))?.group).or_default().push(at);
        }
        let sources: Vec<_> = by_shard
            .values()
            .map(|places| self.source(Spot::At(&keys[places[0]]), stale))
            .collect();
        let (mut views, mut by_node) = (Vec::new(), BTreeMap::<u64, Vec<usize>>::new());
        for (source, places) in try_join_all(sources).await?.into_iter().zip(by_shard.values()) {
            match source {
                Source::Here(view) if places.iter().all(|&at| view.range.contains(&keys[at])) => {
                    views.push((view, places))
                }
                Source::Here(_) => return Err(not_leader()),
                Source::Node(node) => by_node.entry(node).or_default().extend(places),
            }
        }
        let pick = |places: &[usize]| places.iter().map(|&at| keys[at].clone()).collect::<Vec<_>>();
        // All nodes work at once, and their replies are taken in one by one.
        let mut calls = Vec::new();
        for (&node, places) in &by_node {
            let request = v1::MultiGetRequest {
                keys: pick(places),
                namespace: self.name(),
                snapshot: 0,
                stale,
            };
            calls.push((
                self.seat.call(node, Method::MultiGet, request).await.map_err(Broken::of_read)?,
                places,
            ));
        }
        let (mut values, mut used) = (vec![None; keys.len()], 0);
        let mut keep = |places: &[usize], found: Values| {
            let bytes: usize = found.iter().flatten().map(Bytes::len).sum();
            places.iter().zip(found).for_each(|(&at, value)| values[at] = value);
            bytes
        };
        for (view, places) in views {
            let reader = view.reader.max_bytes(allowed.saturating_sub(used) as u64);
            match Read::of(reader.multi_get_async(&pick(places)).await)? {
                Read::Done(found) => used += keep(places, found),
                Read::Needs(bytes) => return Ok(Read::Needs(used + bytes)),
            }
        }
        for (mut call, places) in calls {
            let length = call.next_length().await.map_err(Broken::of_read)?.ok_or_else(no_reply)?;
            // Each value has a few bytes of framing.
            let bytes = length.saturating_sub(12 * places.len());
            if used + bytes > allowed {
                return Ok(Read::Needs(used + bytes));
            }
            let reply = call.next::<v1::MultiGetResponse>(None).await.map_err(Broken::of_read)?;
            used += keep(
                places,
                reply.ok_or_else(no_reply)?.0.values.into_iter().map(|it| it.value).collect(),
            );
        }
        Ok(Read::Done(values))
    }

    /// On the shard's leader, which alone can check a transaction against it.
    pub async fn create_snapshot(
        &self,
        request: &v1::CreateSnapshotRequest,
    ) -> Result<v1::CreateSnapshotResponse, Status> {
        let (service, me) = (self.seat.service, self.seat.member.id());
        let scope = &service.scope_of(request)?;
        let here = |group: Arc<Group>| async move {
            service.lease(group.snapshot(&request.key).await?, scope.clone(), request.lease_ms, me)
        };
        self.persist(true, || self.on_leader(&request.key, Method::CreateSnapshot, request, here))
            .await
    }
}
