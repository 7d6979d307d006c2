//! Many operations in each message.
//!
//! Neighbouring reads become one MultiGet, so their misses go to the disks together, and
//! neighbouring writes become one batch, so they share a log record and a sync.

use std::sync::Arc;

use bytes::Bytes;
use tierkv::Batch;
use tierkv_proto::v1::{
    self, Operation, Outcome, PipelineRequest, PipelineResponse, mutation::Kind as Changed,
    operation::Kind as Asked, outcome::Kind as Answered,
};
use tonic::{Code, Status};

use super::{
    Method, Service,
    convert::status,
    member::{Seat, Space},
    read::Read,
    reply_room::ReplyRoom,
    sharding,
};
use crate::{
    admission::Charge,
    auth::Role,
    grpc::{Admitted, Replies, Requests},
};

/// The most operations that are done as one.
const MAX_RUN: usize = 128;
/// An answer is sent on once it weighs this much, and one run of reads may add as much again.
const PART: usize = 256 << 10;

impl Service {
    pub(super) async fn pipeline(
        &self,
        role: Role,
        seat: Option<Seat<'_>>,
        mut requests: Requests,
        replies: &Replies,
    ) -> Result<(), Status> {
        let _slot = self.pipelines.take()?;
        replies.begin()?;
        loop {
            replies.room().await?;
            // A pipeline may outlast the budget that it began under.
            requests.set_limit(self.request_limit());
            let Some(request) = requests.next::<PipelineRequest>().await? else { return Ok(()) };
            let request = Arc::new(request);
            let room = ReplyRoom::stream(&request, replies);
            let mut answer = Answer {
                service: self,
                request: &request,
                role,
                seat,
                is_current: false,
                replies,
                room,
                outcomes: Vec::new(),
                bytes: 0,
                charge: None,
            };
            let runs = request
                .operations
                .chunk_by(|a, b| self.go_together(a, b))
                .flat_map(|run| run.chunks(MAX_RUN));
            // Collected, because the closures above are not provably `Send` across an await.
            for run in runs.collect::<Vec<_>>() {
                answer.run(run).await?;
            }
            answer.send(false).await?;
            // A client that never pauses must not keep this thread from other calls.
            tokio::task::coop::consume_budget().await;
        }
    }

    fn go_together(&self, first: &Operation, second: &Operation) -> bool {
        let is_plain = |name| self.db.namespace(name).is_ok_and(|it| it.sharding().is_none());
        match (&first.kind, &second.kind, written_namespace(first).zip(written_namespace(second))) {
            (Some(Asked::Get(a)), Some(Asked::Get(b)), _) => {
                a.namespace == b.namespace && a.snapshot == b.snapshot && a.stale == b.stale
            }
            (.., Some((a, b))) => a == b || is_plain(a) && is_plain(b),
            _ => false,
        }
    }
}

fn written_namespace(operation: &Operation) -> Option<&str> {
    match operation.kind.as_ref()? {
        Asked::Put(put) => Some(&put.namespace),
        Asked::Delete(delete) => Some(&delete.namespace),
        _ => None,
    }
}

/// The answer to one request, as far as it has been worked out and not yet sent.
struct Answer<'a> {
    service: &'a Service,
    request: &'a Arc<Admitted<PipelineRequest>>,
    role: Role,
    /// Set in a cluster.
    seat: Option<Seat<'a>>,
    /// Whether the replica is known to have every write that came before the next operation.
    is_current: bool,
    replies: &'a Replies,
    room: ReplyRoom<'a>,
    outcomes: Vec<Outcome>,
    bytes: usize,
    /// Covers the values in `outcomes`. While it is held, no other charge may be waited for.
    charge: Option<Charge>,
}

/// Who answers a read.
enum Source<'a> {
    Here,
    /// The node that has its snapshot.
    Holder(Seat<'a>, u64),
    Shards(Space<'a>),
}

impl<'a> Answer<'a> {
    async fn run(&mut self, run: &[Operation]) -> Result<(), Status> {
        if self.bytes >= PART {
            self.send(true).await?;
        }
        let done = match &run[0].kind {
            Some(Asked::Get(first)) => self.read_together(first, run).await?,
            Some(Asked::Put(_) | Asked::Delete(_)) => self.write_together(run).await.is_ok(),
            _ => false,
        };
        if !done {
            for operation in run {
                self.run_alone(operation).await?;
            }
        }
        Ok(())
    }

    /// Returns false, having answered none, if some read is large or fails.
    async fn read_together(
        &mut self,
        first: &v1::GetRequest,
        run: &[Operation],
    ) -> Result<bool, Status> {
        let Self { service, .. } = *self;
        let is_plain =
            |key| service.check_key(key).is_ok() && service.large_values.size(key).is_none();
        let keys: Vec<Bytes> = (run.iter())
            .filter_map(|operation| match &operation.kind {
                Some(Asked::Get(get)) if is_plain(&get.key) => Some(get.key.clone()),
                _ => None,
            })
            .collect();
        match &mut self.charge {
            Some(charge) => charge.resize(self.bytes + PART),
            None => self.charge = Some(self.room.charge(PART).await?),
        }
        let values = match self.catch_up(first).await {
            _ if keys.len() < run.len() => None,
            Ok(Source::Here) => match service.reader(&first.namespace, first.snapshot, &keys) {
                Ok(reader) => reader.max_bytes(PART as u64).multi_get_async(&keys).await.ok(),
                Err(_) => None,
            },
            Ok(Source::Shards(space)) => {
                match Box::pin(space.gather(&keys, first.stale, PART)).await {
                    Ok(Read::Done(values)) => Some(values),
                    Err(status) if status.code() == Code::Unavailable => {
                        return Ok(self.refuse(run, &status));
                    }
                    _ => None,
                }
            }
            Ok(Source::Holder(..)) => None,
            Err(status) => return Ok(self.refuse(run, &status)),
        };
        let Some(values) = values else { return Ok(false) };
        self.outcomes.reserve(values.len());
        for value in values {
            self.bytes += value.as_ref().map_or(0, |value| value.len());
            self.push(Ok(Answered::Get(v1::GetResponse { value })));
        }
        Ok(true)
    }

    fn refuse(&mut self, run: &[Operation], status: &Status) -> bool {
        run.iter().for_each(|_| self.push(Err(status.clone())));
        true
    }

    /// Fails, having written and answered none, if some write is not acceptable.
    async fn write_together(&mut self, run: &[Operation]) -> Result<(), Status> {
        self.role.require(Role::ReadWrite)?;
        if let Some(charge) = &mut self.charge {
            charge.resize(self.bytes);
        }
        let committed = match self.seat {
            None => self.commit(run).await?.map_err(status),
            Some(seat) => {
                self.is_current = false;
                let mutations =
                    run.iter().filter_map(|operation| match operation.kind.clone()? {
                        Asked::Put(put) => Some(Changed::Put(put)),
                        Asked::Delete(delete) => Some(Changed::Delete(delete)),
                        _ => None,
                    });
                let mutations: Vec<_> = mutations.collect();
                let name = mutations.first().map_or("", |it| sharding::target(it).0);
                if let Some(space) = Box::pin(seat.space(name, false)).await? {
                    let outcomes =
                        Box::pin(space.scatter(&mutations, &(self.request.clone() as _))).await;
                    run.iter()
                        .zip(outcomes)
                        .for_each(|(operation, outcome)| self.push_write(operation, outcome));
                    return Ok(());
                }
                Box::pin(seat.mutate(mutations.into_iter(), self.request.clone())).await
            }
        };
        let is_refusal = |it: &&Status| matches!(it.code(), Code::InvalidArgument | Code::NotFound);
        committed.as_ref().err().filter(is_refusal).map_or(Ok(()), |it| Err(it.clone()))?;
        run.iter().for_each(|operation| self.push_write(operation, committed.clone()));
        Ok(())
    }

    fn push_write(&mut self, operation: &Operation, committed: Result<u64, Status>) {
        self.push(committed.map(|sequence| match operation.kind {
            Some(Asked::Put(_)) => Answered::Put(v1::PutResponse { sequence }),
            _ => Answered::Delete(v1::DeleteResponse { sequence }),
        }));
    }

    async fn commit(&self, run: &[Operation]) -> Result<tierkv::Result<u64>, Status> {
        let mut batch = Batch::new();
        for operation in run {
            match &operation.kind {
                Some(Asked::Put(put)) => self.service.add_put(&mut batch, put)?,
                Some(Asked::Delete(delete)) => self.service.add_delete(&mut batch, delete)?,
                _ => {}
            }
        }
        self.service.commit(batch, self.request.clone()).await
    }

    /// In a cluster, makes the replica fit to answer `get`, unless others have to.
    async fn catch_up(&mut self, get: &v1::GetRequest) -> Result<Source<'a>, Status> {
        let Some(seat) = self.seat else { return Ok(Source::Here) };
        if get.snapshot != 0 {
            return Ok(seat
                .holder(get.snapshot)
                .map_or(Source::Here, |node| Source::Holder(seat, node)));
        } else if let Some(space) = Box::pin(seat.space(&get.namespace, get.stale)).await? {
            return Ok(Source::Shards(space));
        } else if !get.stale && !self.is_current {
            Box::pin(seat.member.root.barrier()).await?;
            self.is_current = true;
        }
        Ok(Source::Here)
    }

    async fn run_alone(&mut self, operation: &Operation) -> Result<(), Status> {
        let returns_value =
            matches!(operation.kind, Some(Asked::Get(_) | Asked::CompareAndSwap(_)));
        if (returns_value && self.charge.is_some()) || self.bytes >= PART {
            self.send(true).await?;
        }
        if let Err(refusal) = self.try_alone(operation).await {
            self.push(Err(refusal));
        }
        Ok(())
    }

    async fn try_alone(&mut self, operation: &Operation) -> Result<(), Status> {
        let (answered, charge) = match &operation.kind {
            Some(Asked::Put(_) | Asked::Delete(_)) => {
                return self.write_together(std::slice::from_ref(operation)).await;
            }
            Some(Asked::Get(get)) => {
                let (reply, charge) = match self.catch_up(get).await? {
                    Source::Holder(seat, node) => {
                        Box::pin(seat.ask_holder(node, Method::Get, get, self.room)).await?
                    }
                    Source::Shards(space) => {
                        Box::pin(space.get(&get.key, get.stale, self.room)).await?
                    }
                    Source::Here => {
                        let reader =
                            self.service.reader(&get.namespace, get.snapshot, &[&get.key])?;
                        let (value, charge) =
                            self.service.read_value(reader, &get.key, self.room).await?;
                        (v1::GetResponse { value }, charge)
                    }
                };
                (Answered::Get(reply), charge)
            }
            Some(Asked::CompareAndSwap(swap)) => {
                self.role.require(Role::ReadWrite)?;
                self.is_current = false;
                let (reply, charge) = match self.seat {
                    None => self.service.swap(swap, self.room, self.request.clone()).await?,
                    Some(seat) => {
                        Box::pin(seat.swap(swap, self.room, self.request.clone())).await?
                    }
                };
                (Answered::CompareAndSwap(reply), charge)
            }
            None => return Err(Status::invalid_argument("the operation has no known kind")),
        };
        self.bytes += charge.bytes();
        self.charge = Some(charge);
        self.push(Ok(answered));
        Ok(())
    }

    fn push(&mut self, outcome: Result<Answered, Status>) {
        self.bytes += size_of::<Outcome>();
        let kind = outcome.unwrap_or_else(|status| {
            self.bytes += status.message().len();
            Answered::Failure(v1::Failure {
                code: status.code().into(),
                message: status.message().into(),
            })
        });
        self.outcomes.push(Outcome { kind: Some(kind) });
    }

    async fn send(&mut self, more: bool) -> Result<(), Status> {
        let (charge, outcomes) = (self.charge.take(), std::mem::take(&mut self.outcomes));
        self.bytes = 0;
        if more && outcomes.is_empty() {
            return Ok(());
        }
        let charge = charge.unwrap_or_else(|| self.room.empty());
        let message = PipelineResponse { outcomes, more };
        self.replies.send_holding(message, charge, || self.request.is_wanted()).await
    }
}
