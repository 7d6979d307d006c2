use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::{Client, KeyRange, Repeat, copy, kv};
use crate::{
    Result, v1,
    v1::{condition::Test, mutation::Kind},
};

/// Changes that are applied together or not at all. In a sharded namespace, they and their
/// conditions must stay within one prefix.
///
/// ```no_run
/// # async fn example(client: tierkv_proto::Client) -> tierkv_proto::Result<()> {
/// let outcome = client
///     .batch()
///     .if_equals("balance/ann", "100")
///     .put("balance/ann", "70")
///     .namespace("audit")
///     .put("transfer/1", "ann paid 30")
///     .commit()
///     .await?;
/// assert!(outcome.is_applied());
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch {
    client: Client,
    request: v1::BatchRequest,
}

/// The outcome of [`Batch::commit`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BatchOutcome {
    /// The batch was applied, as the write with this sequence number.
    Applied(u64),
    /// Nothing was changed, because the condition with this index did not hold.
    ConditionFailed(usize),
}

impl BatchOutcome {
    /// Whether the batch was applied. One with no conditions always is.
    pub fn is_applied(self) -> bool {
        matches!(self, Self::Applied(_))
    }
}

impl Client {
    /// Starts an atomic batch, in this client's namespace.
    pub fn batch(&self) -> Batch {
        let request = v1::BatchRequest { sync: self.sync, ..Default::default() };
        Batch { client: self.with_sync(false), request }
    }

    /// In a sharded namespace all of a batch's keys are in one shard, so the first finds it.
    pub(super) async fn send_batch(&self, batch: v1::BatchRequest) -> Result<v1::BatchResponse> {
        let leader = match batch.mutations.first().and_then(|first| first.kind.as_ref()) {
            Some(Kind::Put(it)) => self.leader_of(&it.namespace, &it.key),
            Some(Kind::Delete(it)) => self.leader_of(&it.namespace, &it.key),
            Some(Kind::DeleteRange(it)) => {
                self.leader_of(&it.namespace, (&it.start).max(&it.prefix))
            }
            None => batch.conditions.first().and_then(|it| self.leader_of(&it.namespace, &it.key)),
        };
        self.call_at(leader, Repeat::UnderOneId, batch, kv!(batch)).await
    }
}

impl Batch {
    /// Sends the changes and conditions that follow to the namespace `name`.
    pub fn namespace(mut self, name: impl Into<String>) -> Self {
        self.client.namespace = name.into();
        self
    }

    /// Stores one key.
    pub fn put(self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Self {
        let put = self.client.put_request(key, value);
        self.mutate(Kind::Put(put))
    }

    /// Stores one key that expires after `ttl`.
    pub fn put_with_ttl(
        self,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
        ttl: Duration,
    ) -> Self {
        let put = self.client.with_ttl(ttl).put_request(key, value);
        self.mutate(Kind::Put(put))
    }

    /// Stores one key that expires at `time`, which may be past.
    pub fn put_until(
        self,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
        time: SystemTime,
    ) -> Self {
        let put = self.client.put_until_request(key, value, time);
        self.mutate(Kind::Put(put))
    }

    /// Removes one key.
    pub fn delete(self, key: impl AsRef<[u8]>) -> Self {
        let delete = self.client.delete_request(key);
        self.mutate(Kind::Delete(delete))
    }

    /// Removes a range.
    pub fn delete_range(self, range: KeyRange) -> Self {
        let delete = self.client.delete_range_request(range);
        self.mutate(Kind::DeleteRange(delete))
    }

    /// Requires that `key` has exactly `value`.
    pub fn if_equals(self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Self {
        self.require(key, Test::Equals(value.into()))
    }

    /// Requires that `key` exists.
    pub fn if_exists(self, key: impl AsRef<[u8]>) -> Self {
        self.require(key, Test::Exists(true))
    }

    /// Requires that `key` does not exist.
    pub fn if_absent(self, key: impl AsRef<[u8]>) -> Self {
        self.require(key, Test::Exists(false))
    }

    /// Applies the batch if all of its conditions hold.
    pub async fn commit(self) -> Result<BatchOutcome> {
        let reply = self.client.send_batch(self.request).await?;
        Ok(if reply.applied {
            BatchOutcome::Applied(reply.sequence)
        } else {
            BatchOutcome::ConditionFailed(reply.failed_condition as usize)
        })
    }

    fn mutate(mut self, kind: Kind) -> Self {
        self.request.mutations.push(v1::Mutation { kind: Some(kind) });
        self
    }

    fn require(mut self, key: impl AsRef<[u8]>, test: Test) -> Self {
        let namespace = self.client.namespace.clone();
        self.request.conditions.push(v1::Condition { key: copy(key), namespace, test: Some(test) });
        self
    }
}
