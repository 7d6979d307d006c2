//! Many operations in each message.
//!
//! Neighbouring reads become one MultiGet, so their misses go to the disks together, and
//! neighbouring writes become one batch, so they share a log record and a sync.

use std::sync::Arc;

use tierkv::Batch;
use tierkv_proto::v1::{
    self, Operation, Outcome, PipelineRequest, PipelineResponse, mutation::Kind as Changed,
    operation::Kind as Asked, outcome::Kind as Answered,
};
use tonic::{Code, Status};

use super::{Method, Service, convert::status, member::Seat, reply_room::ReplyRoom};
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
            let runs = request.operations.chunk_by(go_together).flat_map(|run| run.chunks(MAX_RUN));
            // Collected, because the closures above are not provably `Send` across an await.
            for run in runs.collect::<Vec<_>>() {
                answer.run(run).await?;
            }
            answer.send(false).await?;
            // A client that never pauses must not keep this thread from other calls.
            tokio::task::coop::consume_budget().await;
        }
    }
}

fn go_together(first: &Operation, second: &Operation) -> bool {
    match (&first.kind, &second.kind) {
        (Some(Asked::Get(a)), Some(Asked::Get(b))) => {
            a.namespace == b.namespace && a.snapshot == b.snapshot && a.stale == b.stale
        }
        (Some(Asked::Put(_) | Asked::Delete(_)), Some(Asked::Put(_) | Asked::Delete(_))) => true,
        _ => false,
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

impl Answer<'_> {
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
        let keys: Vec<&[u8]> = (run.iter())
            .filter_map(|operation| match &operation.kind {
                Some(Asked::Get(get)) if is_plain(&get.key) => Some(&*get.key),
                _ => None,
            })
            .collect();
        match self.catch_up(first).await {
            Ok(None) => {}
            Ok(Some(_)) => return Ok(false),
            Err(status) => {
                run.iter().for_each(|_| self.push(Err(status.clone())));
                return Ok(true);
            }
        }
        let reader = match self.service.reader(&first.namespace, first.snapshot) {
            Ok(reader) if keys.len() == run.len() => reader.max_bytes(PART as u64),
            _ => return Ok(false),
        };
        match &mut self.charge {
            Some(charge) => charge.resize(self.bytes + PART),
            None => self.charge = Some(self.room.charge(PART).await?),
        }
        let Ok(values) = reader.multi_get_async(&keys).await else { return Ok(false) };
        self.outcomes.reserve(values.len());
        for value in values {
            self.bytes += value.as_ref().map_or(0, |value| value.len());
            self.push(Ok(Answered::Get(v1::GetResponse { value })));
        }
        Ok(true)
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
                Box::pin(seat.mutate(mutations, self.request.clone())).await
            }
        };
        let is_refusal = |it: &&Status| matches!(it.code(), Code::InvalidArgument | Code::NotFound);
        committed.as_ref().err().filter(is_refusal).map_or(Ok(()), |it| Err(it.clone()))?;
        for operation in run {
            self.push(committed.clone().map(|sequence| match operation.kind {
                Some(Asked::Put(_)) => Answered::Put(v1::PutResponse { sequence }),
                _ => Answered::Delete(v1::DeleteResponse { sequence }),
            }));
        }
        Ok(())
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

    /// In a cluster, makes the replica fit to answer `get`, or else names the node that has its snapshot.
    async fn catch_up(&mut self, get: &v1::GetRequest) -> Result<Option<u64>, Status> {
        let Some(seat) = self.seat else { return Ok(None) };
        if get.snapshot == 0 && !get.stale && !self.is_current {
            Box::pin(seat.member.root.barrier()).await?;
            self.is_current = true;
        }
        Ok(seat.holder(get.snapshot))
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
                if let Some((node, seat)) = self.catch_up(get).await?.zip(self.seat) {
                    let (reply, charge) =
                        Box::pin(seat.ask_holder(node, Method::Get, get, self.room)).await?;
                    (Answered::Get(reply), charge)
                } else {
                    let reader = self.service.reader(&get.namespace, get.snapshot)?;
                    let (value, charge) =
                        self.service.read_value(reader, &get.key, self.room).await?;
                    (Answered::Get(v1::GetResponse { value }), charge)
                }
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
