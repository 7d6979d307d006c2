//! The client: one connection, and the namespace and options that its calls use.

mod admin;
mod attempts;
mod batch;
mod builder;
mod call;
mod cluster;
mod members;
mod pipeline;
mod probe;
mod range;
mod routing;
mod scan;
mod shards;
mod snapshot;
mod transaction;
mod watch;

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use tonic::{metadata::AsciiMetadataValue, transport::Channel};

pub use self::{
    admin::Backup,
    batch::{Batch, BatchOutcome},
    builder::ClientBuilder,
    pipeline::{Pipeline, PipelineReceiver, PipelineSender},
    range::KeyRange,
    scan::{Entries, Scan},
    snapshot::Snapshot,
    transaction::{Transaction, TransactionEntries},
    watch::Watcher,
};
use self::{
    attempts::Repeat,
    call::{Route, kv},
};
use crate::{Result, v1};

/// A connection to a server, or to the members of a cluster.
///
/// Clones are cheap and share the connection, which carries many calls at once and is made again
/// after it breaks. Writes return their sequence number.
///
/// ```no_run
/// # async fn example() -> tierkv_proto::Result<()> {
/// let client = tierkv_proto::Client::connect("127.0.0.1:7420").await?;
/// let orders = client.with_namespace("orders").with_sync(true);
/// orders.put("1001", "paid").await?;
/// # Ok(())
/// # }
/// ```
///
/// # Clusters
/// With several endpoints, as in `"a:7420,b:7420,c:7420"`, calls go to the leader, or else to
/// another member. Reads and writes that get no answer are repeated for up to 30 seconds, within
/// the [timeout](Self::with_timeout), and a write is applied at most once. Watches resume by
/// themselves. Pipelines, scans that have begun and calls that act on one node are not repeated.
/// With one endpoint, no call is repeated.
///
/// # Sharded namespaces
/// With several endpoints, the client learns in the background which node leads each shard, and
/// calls that node directly. It goes through its endpoints whenever it cannot. Such a namespace
/// promises less than the methods here say: see [`v1::Sharding`].
///
/// # Errors
/// Every call returns an [`Error`](crate::Error) whose [`Code`](crate::Code) says what to do.
///
/// | code | cause |
/// |---|---|
/// | `InvalidArgument` | A key or value is too large, or the request makes no sense |
/// | `NotFound`, `AlreadyExists` | About a namespace, snapshot or backup. A missing key is no error |
/// | `Unauthenticated`, `PermissionDenied` | The token is wrong, or its role is too weak |
/// | `ResourceExhausted` | A limit was met, or a disk is full. The message says which |
/// | `FailedPrecondition` | A batch or snapshot goes beyond one prefix of a sharded namespace |
/// | `Aborted` | A transaction met a conflict. Repeat it |
/// | `OutOfRange` | A watcher needs changes that are no longer kept, or a transaction is too old |
/// | `Unavailable`, `DeadlineExceeded`, `Cancelled` | No answer came. A write may have been applied |
/// | `Unknown` | A cluster may or may not have applied the write |
/// | `DataLoss`, `Internal` | The server met damaged data or an I/O error |
#[derive(Clone)]
pub struct Client {
    route: Route,
    authorization: Option<AsciiMetadataValue>,
    namespace: String,
    sync: bool,
    stale: bool,
    ttl_ms: u64,
    timeout: Option<Duration>,
    snapshot: u64,
}

/// The outcome of [`Client::compare_and_swap`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use = "the key may not have been changed"]
pub enum Swap {
    /// The key was changed, by the write with this sequence number.
    Done(u64),
    /// Nothing was changed, because the key had this value instead.
    Mismatch(Option<Bytes>),
}

impl Client {
    /// Connects to `HOST:PORT`, or to several with commas between them, with no TLS and no token.
    pub async fn connect(endpoint: impl Into<String>) -> Result<Self> {
        Self::builder(endpoint).connect().await
    }

    /// Prepares a connection to `HOST:PORT` or `https://HOST:PORT`, or to several members of one
    /// cluster with commas between them.
    pub fn builder(endpoint: impl Into<String>) -> ClientBuilder {
        ClientBuilder::new(endpoint.into())
    }

    /// A client on the same connection whose calls go to the namespace `name`.
    #[must_use]
    pub fn with_namespace(&self, name: impl Into<String>) -> Self {
        Self { namespace: name.into(), ..self.clone() }
    }

    /// A client on the same connection whose writes wait until they would survive a power loss.
    #[must_use]
    pub fn with_sync(&self, sync: bool) -> Self {
        Self { sync, ..self.clone() }
    }

    /// A client on the same connection whose puts and swaps store keys that expire after `ttl`.
    /// Their namespace must have been created with TTL.
    #[must_use]
    pub fn with_ttl(&self, ttl: Duration) -> Self {
        Self { ttl_ms: milliseconds(ttl), ..self.clone() }
    }

    /// A client on the same connection whose calls, whole streams included, end after `timeout`.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self.clone() }
    }

    /// A client on the same connection whose gets and scans read a cluster member's data as it is.
    /// That is faster and needs no quorum, but may miss recent writes.
    #[must_use]
    pub fn with_stale_reads(&self, stale: bool) -> Self {
        Self { stale, ..self.clone() }
    }

    /// The connection, for the generated stubs and for the standard health service. With several
    /// endpoints, it leads to the member that was last chosen, and does not fail over.
    pub fn channel(&self) -> Channel {
        match &self.route {
            Route::Server(channel) => channel.clone(),
            Route::Cluster(members) => members.target(members.last_choice()).channel,
        }
    }

    /// Reads one key.
    ///
    /// ```no_run
    /// # async fn example(client: tierkv_proto::Client) -> tierkv_proto::Result<()> {
    /// if let Some(colour) = client.get("fruit/apple").await? {
    ///     println!("{colour:?}");
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let request = self.get_request(key);
        let leader = self.leader_of(&self.namespace, &request.key);
        Ok(self.call_at(leader, Repeat::Freely, request, kv!(get)).await?.value)
    }

    /// Reads many keys from one consistent view. The values come in the order of the keys.
    pub async fn multi_get(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        let request = v1::MultiGetRequest {
            keys: keys.into_iter().map(copy).collect(),
            namespace: self.namespace.clone(),
            snapshot: self.snapshot,
            stale: self.stale,
        };
        let leader = request.keys.first().and_then(|key| self.leader_of(&self.namespace, key));
        let values = self.call_at(leader, Repeat::Freely, request, kv!(multi_get)).await?.values;
        Ok(values.into_iter().map(|found| found.value).collect())
    }

    /// Stores one key.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<u64> {
        let request = self.put_request(key, value);
        let leader = self.leader_of(&self.namespace, &request.key);
        Ok(self.call_at(leader, Repeat::UnderOneId, request, kv!(put)).await?.sequence)
    }

    /// Removes one key, whether or not it exists.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<u64> {
        let request = self.delete_request(key);
        let leader = self.leader_of(&self.namespace, &request.key);
        Ok(self.call_at(leader, Repeat::UnderOneId, request, kv!(delete)).await?.sequence)
    }

    /// Removes a range atomically.
    ///
    /// ```no_run
    /// # async fn example(client: tierkv_proto::Client) -> tierkv_proto::Result<()> {
    /// client.delete_range(tierkv_proto::KeyRange::prefix("log/")).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn delete_range(&self, range: KeyRange) -> Result<u64> {
        let request = self.delete_range_request(range);
        Ok(self.call(Repeat::UnderOneId, request, kv!(delete_range)).await?.sequence)
    }

    /// Gives `key` the new `value` if it has the `expected` one. `None` stands for an absent key.
    ///
    /// ```no_run
    /// # use tierkv_proto::{Client, Swap};
    /// # async fn example(client: Client) -> tierkv_proto::Result<()> {
    /// match client.compare_and_swap("leader", None, Some("node-1".into())).await? {
    ///     Swap::Done(_) => println!("elected"),
    ///     Swap::Mismatch(leader) => println!("following {leader:?}"),
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<Bytes>,
        value: Option<Bytes>,
    ) -> Result<Swap> {
        let request = self.swap_request(key, expected, value);
        let leader = self.leader_of(&self.namespace, &request.key);
        let reply =
            self.call_at(leader, Repeat::UnderOneId, request, kv!(compare_and_swap)).await?;
        Ok(if reply.swapped { Swap::Done(reply.sequence) } else { Swap::Mismatch(reply.current) })
    }

    fn get_request(&self, key: impl AsRef<[u8]>) -> v1::GetRequest {
        v1::GetRequest {
            key: copy(key),
            namespace: self.namespace.clone(),
            snapshot: self.snapshot,
            stale: self.stale,
        }
    }

    fn put_request(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> v1::PutRequest {
        v1::PutRequest {
            key: copy(key),
            value: value.into(),
            sync: self.sync,
            namespace: self.namespace.clone(),
            ttl_ms: self.ttl_ms,
            expires_at_ms: 0,
        }
    }

    fn put_until_request(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
        time: SystemTime,
    ) -> v1::PutRequest {
        let since = |start| milliseconds(time.duration_since(start).unwrap_or_default());
        v1::PutRequest {
            expires_at_ms: since(SystemTime::UNIX_EPOCH),
            // For a server that is too old to know the other field.
            ttl_ms: since(SystemTime::now()),
            ..self.put_request(key, value)
        }
    }

    fn delete_request(&self, key: impl AsRef<[u8]>) -> v1::DeleteRequest {
        v1::DeleteRequest { key: copy(key), sync: self.sync, namespace: self.namespace.clone() }
    }

    fn delete_range_request(&self, range: KeyRange) -> v1::DeleteRangeRequest {
        let KeyRange { start, end, prefix, all } = range;
        let namespace = self.namespace.clone();
        v1::DeleteRangeRequest { start, end, prefix, all, sync: self.sync, namespace }
    }

    fn swap_request(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<Bytes>,
        value: Option<Bytes>,
    ) -> v1::CompareAndSwapRequest {
        v1::CompareAndSwapRequest {
            key: copy(key),
            expected,
            value,
            sync: self.sync,
            namespace: self.namespace.clone(),
            ttl_ms: self.ttl_ms,
        }
    }
}

/// The `grpc-timeout` header holds eight digits, and tonic panics on what does not fit.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(99_999_999);

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("namespace", &self.namespace)
            .field("sync", &self.sync)
            .finish_non_exhaustive()
    }
}

fn copy(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

/// At least 1, because 0 means "none" or "the default" on the wire.
fn milliseconds(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX).max(1)
}
