//! Transactions: reads on a leased snapshot, and one batch that names what was read.

mod entries;
mod footprint;

use std::{
    fmt,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use tokio::sync::OnceCell;
use tonic::Code;

pub use self::entries::TransactionEntries;
use self::footprint::{Footprint, Written};
use super::{Client, Route, Scan, Snapshot, copy, milliseconds};
use crate::{Error, Result, v1};

/// A snapshot that its client has abandoned lasts this long, and so can a transaction.
const LEASE: Duration = Duration::from_secs(60);
const MOST_ATTEMPTS: u32 = 32;
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Reads and writes that take effect together, as if nothing else happened meanwhile.
///
/// It reads one snapshot, and sees its own writes. Those stay on this side until
/// [`commit`](Self::commit). Clones are handles on the same transaction, and dropping the last one
/// discards it. It lasts for a minute.
///
/// In a sharded namespace it covers one prefix: that of its first read, which takes its snapshot.
/// A read or a commit that goes beyond it fails with `FailedPrecondition`.
///
/// ```no_run
/// # async fn example(client: tierkv_proto::Client) -> tierkv_proto::Result<()> {
/// client
///     .transact(|transaction| async move {
///         if let Some(job) = transaction.get("waiting/1").await? {
///             transaction.delete("waiting/1")?;
///             transaction.put("running/1", job)?;
///         }
///         Ok::<_, tierkv_proto::Error>(())
///     })
///     .await?;
/// # Ok(())
/// # }
/// ```
///
/// # Errors
/// A transaction may read 32,768 keys and ranges, and write 32,768 keys. Past that, or once it has
/// ended, calls fail with `InvalidArgument`.
#[derive(Clone)]
#[must_use = "a transaction writes nothing until it is committed"]
pub struct Transaction {
    /// The one that it began with, in this handle's namespace.
    snapshot: Snapshot,
    shared: Arc<Shared>,
}

struct Shared {
    first: Snapshot,
    /// What all reads come from, set by the first of them: `first`, or a snapshot of one prefix.
    chosen: OnceCell<Snapshot>,
    /// `None` once it has ended.
    footprint: Mutex<Option<Footprint>>,
    is_released: AtomicBool,
    /// Whether a read failed because a member of a cluster did.
    is_lost: AtomicBool,
}

impl Client {
    /// Begins a transaction, with this client's namespace, TTL and choice of syncing.
    pub async fn transaction(&self) -> Result<Transaction> {
        let snapshot = self.snapshot(LEASE).await?;
        let shared = Shared {
            first: snapshot.clone(),
            chosen: OnceCell::new(),
            footprint: Mutex::new(Some(Footprint::default())),
            is_released: false.into(),
            is_lost: false.into(),
        };
        Ok(Transaction { snapshot, shared: Arc::new(shared) })
    }

    /// Runs `work` in a transaction and commits it. After a conflict it starts afresh, up to 32 times
    /// in all, with random pauses that grow to 200 ms. So `work` should have no other effects.
    /// With several endpoints, it also starts afresh if `work` fails after its snapshot was lost.
    ///
    /// # Errors
    /// An error from `work`, which discards the transaction. Otherwise that of the last
    /// [`commit`](Transaction::commit). One whose outcome is unknown is never repeated.
    pub async fn transact<T, E: From<Error>, F: Future<Output = std::result::Result<T, E>>>(
        &self,
        mut work: impl FnMut(Transaction) -> F,
    ) -> std::result::Result<T, E> {
        let (mut attempts, mut pause) = (0, FIRST_PAUSE);
        loop {
            let transaction = self.transaction().await?;
            attempts += 1;
            let may_repeat = attempts < MOST_ATTEMPTS;
            // `E` may not be `Send`, so no error is held while this waits.
            let outcome = match work(transaction.clone()).await {
                Ok(outcome) => Some(outcome),
                Err(_) if may_repeat && transaction.shared.is_lost.load(SeqCst) => None,
                Err(error) => return Err(error),
            };
            if let Some(outcome) = outcome {
                match transaction.commit().await {
                    Err(error)
                        if matches!(error.code(), Code::Aborted | Code::OutOfRange)
                            && may_repeat => {}
                    committed => return committed.map(|_| outcome).map_err(E::from),
                }
            }
            tokio::time::sleep(pause.mul_f64(fastrand::f64())).await;
            pause = (2 * pause).min(LONGEST_PAUSE);
        }
    }
}

impl Transaction {
    /// A handle on the same transaction whose calls go to the namespace `name`.
    pub fn with_namespace(&self, name: impl Into<String>) -> Self {
        Self { snapshot: self.snapshot.with_namespace(name), shared: self.shared.clone() }
    }

    /// The sequence number of the last write of others that it sees.
    pub fn sequence(&self) -> u64 {
        self.shared.snapshot().sequence()
    }

    /// Reads one key.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let key = &copy(key);
        match self.with(|it| it.read(self.namespace(), key.clone()))? {
            Some(own) => Ok(own),
            None => self.read(key, |snapshot| async move { snapshot.get(key).await }).await,
        }
    }

    /// Reads many keys. The values come in the order of the keys.
    pub async fn multi_get(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        let keys: Vec<_> = keys.into_iter().map(copy).collect();
        let own: Vec<_> = self
            .with(|it| keys.iter().map(|key| it.read(self.namespace(), key.clone())).collect())?;
        let others: Vec<_> =
            keys.into_iter().zip(&own).filter(|it| it.1.is_none()).map(|it| it.0).collect();
        let stored = match others.first() {
            Some(key) => {
                let read = |snapshot: Snapshot| {
                    let others = others.clone();
                    async move { snapshot.multi_get(others).await }
                };
                self.read(key, read).await?
            }
            None => Vec::new(),
        };
        let mut stored = stored.into_iter();
        Ok(own.into_iter().map(|own| own.or_else(|| stored.next()).flatten()).collect())
    }

    /// Reads a range. Only the part of it that is gone through counts as read.
    pub fn scan(&self, scan: Scan) -> TransactionEntries {
        TransactionEntries::new(self.clone(), scan)
    }

    /// Stores one key.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<()> {
        self.write(key, Written { value: Some(value.into()), ttl_ms: self.snapshot.reader.ttl_ms })
    }

    /// Stores one key that expires `ttl` after the commit.
    pub fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
        ttl: Duration,
    ) -> Result<()> {
        self.write(key, Written { value: Some(value.into()), ttl_ms: milliseconds(ttl) })
    }

    /// Removes one key.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(key, Written { value: None, ttl_ms: 0 })
    }

    /// Applies its writes atomically, and returns their sequence number. A transaction that wrote
    /// nothing always succeeds, and returns [`sequence`](Self::sequence).
    ///
    /// # Errors
    /// `Aborted` if something that it read has changed, and `OutOfRange` if it is too old to be
    /// checked. Nothing was written then.
    pub async fn commit(self) -> Result<u64> {
        let (conditions, mutations) = self.shared.end().ok_or_else(ended)?.into_batch();
        let snapshot = self.shared.snapshot();
        if mutations.is_empty() {
            self.shared.is_released.store(snapshot.clone().release().await.is_ok(), SeqCst);
            return Ok(self.sequence());
        }
        let client @ Client { snapshot, sync, .. } = &snapshot.reader;
        let batch = v1::BatchRequest {
            mutations,
            conditions,
            sync: *sync,
            snapshot: *snapshot,
            release_snapshot: true,
        };
        // With no reads it needs no snapshot, and the first one does not cover a sharded namespace.
        let blind = (batch.conditions.is_empty()).then(|| v1::BatchRequest {
            snapshot: 0,
            release_snapshot: false,
            ..batch.clone()
        });
        let outcome = client.send_batch(batch).await;
        if let Some(blind) = blind
            && outcome.as_ref().is_err_and(Error::is_sharding_refusal)
        {
            return Ok(client.send_batch(blind).await?.sequence);
        }
        // Other refusals may come before the server has looked at the batch.
        let was_judged = outcome.as_ref().map_or_else(|it| it.code() == Code::Aborted, |_| true);
        self.shared.is_released.store(was_judged, SeqCst);
        Ok(outcome?.sequence)
    }

    /// Runs `read`, which begins at `key`, on the transaction's snapshot. If that is not yet chosen
    /// and the namespace proves to be sharded, a snapshot of that key's prefix takes its place.
    async fn read<T, F: Future<Output = Result<T>>>(
        &self,
        key: &Bytes,
        read: impl Fn(Snapshot) -> F,
    ) -> Result<T> {
        let Shared { first, chosen, .. } = &*self.shared;
        if !chosen.initialized() {
            let outcome = read(self.snapshot.clone()).await;
            match &outcome {
                Ok(_) => _ = chosen.get_or_init(|| async { first.clone() }).await,
                Err(error) if error.is_sharding_refusal() => {
                    chosen.get_or_try_init(|| self.swap_snapshot(key)).await?;
                }
                Err(_) => {}
            }
            // Otherwise this read has swapped the snapshot, or one beside it has.
            if self.shared.snapshot().reader.snapshot == first.reader.snapshot {
                return outcome.inspect_err(|error| self.note_expiry(error));
            }
        }
        let snapshot = self.shared.snapshot().with_namespace(&self.snapshot.reader.namespace);
        read(snapshot).await.inspect_err(|error| self.note_expiry(error))
    }

    async fn swap_snapshot(&self, key: &Bytes) -> Result<Snapshot> {
        let snapshot = self.snapshot.reader.prefix_snapshot(key, LEASE).await?;
        release_in_background(&self.shared.first);
        Ok(snapshot)
    }

    /// A cluster's snapshot lives on one node, and is gone when that node is.
    fn note_expiry(&self, error: &Error) {
        if error.code() == Code::NotFound && error.message().contains("the snapshot has expired") {
            self.note_loss();
        }
    }

    fn note_loss(&self) {
        let has_failover = matches!(self.snapshot.reader.route, Route::Cluster(_));
        self.shared.is_lost.store(has_failover, SeqCst);
    }

    fn namespace(&self) -> &str {
        match &*self.snapshot.reader.namespace {
            "default" => "",
            name => name,
        }
    }

    fn write(&self, key: impl AsRef<[u8]>, written: Written) -> Result<()> {
        self.with(|it| it.write(self.namespace(), copy(key), written))
    }

    fn with<T>(&self, change: impl FnOnce(&mut Footprint) -> Result<T>) -> Result<T> {
        change(
            self.shared
                .footprint
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .as_mut()
                .ok_or_else(ended)?,
        )
    }
}

impl Shared {
    fn snapshot(&self) -> &Snapshot {
        self.chosen.get().unwrap_or(&self.first)
    }

    fn end(&self) -> Option<Footprint> {
        self.footprint.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if !*self.is_released.get_mut() {
            release_in_background(self.snapshot());
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("sequence", &self.sequence()).finish_non_exhaustive()
    }
}

fn release_in_background(snapshot: &Snapshot) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(snapshot.clone().release());
    }
}

fn ended() -> Error {
    Error::new(Code::InvalidArgument, "the transaction has ended")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::KeyRange;

    /// The compiler makes this check, so the future is never run.
    #[test]
    fn transactions_and_routed_calls_can_move_between_threads() {
        let _ = |client: Client| {
            tokio::spawn(async move {
                let work = |transaction: Transaction| async move {
                    transaction.get("a").await?;
                    transaction.multi_get(["a", "b"]).await?;
                    transaction.scan(Scan::all()).collect().await
                };
                client.transact(work).await?;
                client.batch().put("a", "b").commit().await?;
                client.prefix_snapshot("a", LEASE).await?.scan(Scan::all()).await?;
                client.create_sharded_namespace("n", false, Default::default()).await?;
                client.split_shard("a").await?;
                client.pipeline().await?.round_trip().await?;
                client.watch_from(KeyRange::all(), "cursor").await?.next().await
            })
        };
    }
}
