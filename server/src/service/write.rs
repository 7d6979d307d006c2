//! Writes. Small ones are applied on the runtime when that needs no waiting.

use std::{sync::Arc, time::UNIX_EPOCH};

use tierkv::{Batch, Condition, ErrorKind, KeyRange, Reader, Snapshot, Swap, WriteOptions};
use tierkv_cluster::covers;
use tierkv_proto::v1::{self, condition::Test, mutation::Kind};
use tonic::{Code, Status};

use super::{
    Service,
    convert::{duration, status},
    read::Read,
    reply_room::ReplyRoom,
    sharding::{self, has_reads},
};
use crate::{
    admission::Charge,
    grpc::{Admitted, Replies},
};

impl Service {
    pub(super) async fn put(
        &self,
        request: Admitted<v1::PutRequest>,
    ) -> Result<v1::PutResponse, Status> {
        let mut batch = Batch::new();
        self.add_put(&mut batch, &request)?;
        Ok(v1::PutResponse { sequence: self.commit(batch, request).await?.map_err(status)? })
    }

    pub(super) async fn delete(
        &self,
        request: Admitted<v1::DeleteRequest>,
    ) -> Result<v1::DeleteResponse, Status> {
        let mut batch = Batch::new();
        self.add_delete(&mut batch, &request)?;
        Ok(v1::DeleteResponse { sequence: self.commit(batch, request).await?.map_err(status)? })
    }

    pub(super) async fn delete_range(
        &self,
        request: Admitted<v1::DeleteRangeRequest>,
    ) -> Result<v1::DeleteRangeResponse, Status> {
        let mut batch = Batch::new();
        self.add_delete_range(&mut batch, &request)?;
        Ok(v1::DeleteRangeResponse {
            sequence: self.commit(batch, request).await?.map_err(status)?,
        })
    }

    pub(super) async fn batch(
        &self,
        request: Admitted<v1::BatchRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let snapshot = self.snapshot_of(&request);
        self.footprint(&request, false)?;
        let batch = self.batch_of(&request, snapshot?.as_ref())?;
        let tested = self.admit_conditions(&request, replies).await?;
        let answer = batch_answer(&request);
        replies.send_small(answer(self.commit(batch, (request, tested)).await?)?).await
    }

    /// The snapshot that a batch's transaction has read, whose lease this may end.
    pub(super) fn snapshot_of(
        &self,
        request: &v1::BatchRequest,
    ) -> Result<Option<Snapshot>, Status> {
        let take = || self.leases.for_commit(request.snapshot, request.release_snapshot);
        let Some((snapshot, scope)) = (request.snapshot != 0).then(take).transpose()? else {
            return Ok(None);
        };
        if has_reads(request) {
            match (self.footprint(request, true)?, &scope) {
                (Some(used), _) => sharding::check_scope(
                    scope.as_ref(),
                    &self.namespace(&used.namespace)?,
                    |it| covers(it, &used.keys),
                )?,
                (None, Some(_)) => sharding::check_scope(scope.as_ref(), &self.db, |_| false)?,
                (None, None) => {}
            }
        }
        Ok(Some(snapshot))
    }

    pub(super) fn batch_of(
        &self,
        request: &v1::BatchRequest,
        since: Option<&Snapshot>,
    ) -> Result<Batch, Status> {
        let mut batch = Batch::new();
        batch.sync(request.sync);
        since.map(|snapshot| batch.since(snapshot));
        for condition in &request.conditions {
            self.add_condition(&mut batch, condition)?;
        }
        for mutation in &request.mutations {
            match &mutation.kind {
                Some(Kind::Put(put)) => self.add_put(&mut batch, put)?,
                Some(Kind::Delete(delete)) => self.add_delete(&mut batch, delete)?,
                Some(Kind::DeleteRange(delete)) => self.add_delete_range(&mut batch, delete)?,
                None => return Err(Status::invalid_argument("a mutation has no known kind")),
            }
        }
        Ok(batch)
    }

    /// Testing a condition reads its key's value, so a large one is admitted as a reply would be.
    async fn admit_conditions(
        &self,
        request: &Admitted<v1::BatchRequest>,
        replies: &Replies,
    ) -> Result<Option<Charge>, Status> {
        let mut largest = None;
        for condition in request.conditions.iter().filter(|it| tests_value(it)) {
            let namespace = self.namespace(&condition.namespace)?;
            if let Read::Needs(bytes) = self.read_small(&namespace, &condition.key).await? {
                largest = largest.max(Some(bytes));
            }
            tokio::task::coop::consume_budget().await;
        }
        let Some(largest) = largest else { return Ok(None) };
        ReplyRoom::unary(request, replies).charge(largest).await.map(Some)
    }

    pub(super) async fn compare_and_swap(
        &self,
        request: Admitted<v1::CompareAndSwapRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let request = Arc::new(request);
        let room = ReplyRoom::unary(&request, replies);
        let (reply, charge) = self.swap(&request, room, request.clone()).await?;
        drop(request);
        if reply.swapped {
            drop(charge);
            return replies.send_small(reply).await;
        }
        replies.send(reply, charge).await
    }

    /// `admitted` owns the charges for `request`.
    pub(super) async fn swap(
        &self,
        request: &v1::CompareAndSwapRequest,
        room: ReplyRoom<'_>,
        admitted: impl Send + 'static,
    ) -> Result<(v1::CompareAndSwapResponse, Charge), Status> {
        let conflict = |current| v1::CompareAndSwapResponse { current, ..Default::default() };
        let namespace = self.namespace(&request.namespace)?;
        // A conflict returns a value of any size, and reading first is how that gets admitted.
        let (current, charge) =
            self.read_value(Reader::clone(&namespace), &request.key, room).await?;
        if current != request.expected {
            return Ok((conflict(current), charge));
        }
        drop(current);

        let v1::CompareAndSwapRequest { key, expected, value, sync, ttl_ms, .. } = request.clone();
        self.large_values.note(&key, value.as_ref().map_or(0, |value| value.len()));
        let options = WriteOptions::new().sync(sync);
        let options = duration(ttl_ms).map_or(options, |ttl| options.ttl(ttl));
        let swap = move || {
            let _admitted = admitted;
            (
                namespace.compare_and_swap(key, expected.as_deref(), value.as_deref(), options),
                charge,
            )
        };
        let (outcome, charge) = self.workers.writes.run(swap).await?;
        Ok(match outcome.map_err(status)? {
            Swap::Done(sequence) => {
                (v1::CompareAndSwapResponse { swapped: true, current: None, sequence }, charge)
            }
            Swap::Mismatch(current) => (conflict(current), charge),
        })
    }

    /// Applies `batch`. `admitted` owns the charges for its bytes.
    pub(super) async fn commit(
        &self,
        batch: Batch,
        admitted: impl Send + 'static,
    ) -> Result<tierkv::Result<u64>, Status> {
        match self.db.try_write(&batch) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            outcome => return Ok(outcome),
        }
        let db = self.db.clone();
        let write = move || {
            let outcome = db.write(&batch);
            drop((batch, admitted));
            outcome
        };
        self.workers.writes.run(write).await
    }

    pub(super) fn add_put(&self, batch: &mut Batch, put: &v1::PutRequest) -> Result<(), Status> {
        let (key, value) = (put.key.clone(), put.value.clone());
        self.address(batch, &put.namespace, put.sync)?;
        self.large_values.note(&key, value.len());
        match (duration(put.expires_at_ms), duration(put.ttl_ms)) {
            (Some(since_1970), _) => batch.put_until(key, value, UNIX_EPOCH + since_1970),
            (None, Some(ttl)) => batch.put_with_ttl(key, value, ttl),
            (None, None) => batch.put(key, value),
        };
        Ok(())
    }

    pub(super) fn add_delete(
        &self,
        batch: &mut Batch,
        delete: &v1::DeleteRequest,
    ) -> Result<(), Status> {
        self.address(batch, &delete.namespace, delete.sync)?;
        batch.delete(delete.key.clone());
        Ok(())
    }

    fn add_delete_range(
        &self,
        batch: &mut Batch,
        delete: &v1::DeleteRangeRequest,
    ) -> Result<(), Status> {
        let range = self.deleted_range(delete)?;
        self.address(batch, &delete.namespace, delete.sync)?;
        batch.delete_range(range);
        Ok(())
    }

    pub(super) fn deleted_range(
        &self,
        delete: &v1::DeleteRangeRequest,
    ) -> Result<KeyRange, Status> {
        let v1::DeleteRangeRequest { start, end, prefix, .. } = delete;
        if start.is_empty() && end.is_empty() && prefix.is_empty() && !delete.all {
            return Err(Status::invalid_argument(
                "the range has no bounds: set `all` to delete every key",
            ));
        }
        if !end.is_empty() && end < start {
            return Err(Status::invalid_argument("the range ends before it starts"));
        }
        // Bounds that lie outside the prefix intersect to a range that ends before it starts.
        let range = self.range(start, end, prefix)?;
        Ok(if range.is_empty() { KeyRange::before([]) } else { range })
    }

    fn add_condition(&self, batch: &mut Batch, condition: &v1::Condition) -> Result<(), Status> {
        let test = match &condition.test {
            Some(Test::Equals(value)) => Condition::Equals(value.clone()),
            Some(Test::Exists(true)) => Condition::Exists,
            Some(Test::Exists(false)) => Condition::Absent,
            Some(Test::Unchanged(true)) => {
                return self.add_read(batch, condition, KeyRange::key(&condition.key));
            }
            Some(Test::UnchangedUntil(end)) => {
                return self.add_read(batch, condition, self.range(&condition.key, end, &[])?);
            }
            Some(Test::Unchanged(false)) | None => {
                return Err(Status::invalid_argument("a condition has no known test"));
            }
        };
        self.check_key(&condition.key)?;
        self.address(batch, &condition.namespace, false)?;
        batch.require(condition.key.clone(), test);
        Ok(())
    }

    fn add_read(
        &self,
        batch: &mut Batch,
        condition: &v1::Condition,
        range: KeyRange,
    ) -> Result<(), Status> {
        self.address(batch, &condition.namespace, false).map_err(|status| match status.code() {
            Code::NotFound => {
                Status::aborted("conflict: a namespace that the transaction read is gone")
            }
            _ => status,
        })?;
        batch.require_unchanged(range);
        Ok(())
    }

    fn address(&self, batch: &mut Batch, namespace: &str, sync: bool) -> Result<(), Status> {
        batch.namespace(&self.namespace(namespace)?);
        if sync {
            batch.sync(true);
        }
        Ok(())
    }
}

/// Gives the reply for the outcome of `request`'s commit.
pub(super) fn batch_answer(
    request: &v1::BatchRequest,
) -> impl FnOnce(tierkv::Result<u64>) -> Result<v1::BatchResponse, Status> + use<> {
    let on_values: Vec<u32> =
        (0..).zip(&request.conditions).filter(|it| tests_value(it.1)).map(|it| it.0).collect();
    move |outcome| match outcome {
        Ok(sequence) => Ok(v1::BatchResponse { applied: true, sequence, failed_condition: 0 }),
        Err(error) => {
            let failed_condition =
                on_values[error.failed_condition().ok_or_else(|| status(error))?];
            Ok(v1::BatchResponse { applied: false, sequence: 0, failed_condition })
        }
    }
}

fn tests_value(condition: &v1::Condition) -> bool {
    matches!(condition.test, Some(Test::Equals(_) | Test::Exists(_)))
}
