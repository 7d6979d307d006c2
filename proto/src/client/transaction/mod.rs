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
use tonic::Code;

pub use self::entries::TransactionEntries;
use self::footprint::{Footprint, Written};
use super::{Client, Repeat, Route, Scan, Snapshot, copy, kv, milliseconds};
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
    snapshot: Snapshot,
    shared: Arc<Shared>,
}

struct Shared {
    snapshot: Snapshot,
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
            snapshot: snapshot.clone(),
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
        self.snapshot.sequence()
    }

    /// Reads one key.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        match self.with(|it| it.read(self.namespace(), copy(&key)))? {
            Some(own) => Ok(own),
            None => self.snapshot.get(key).await.inspect_err(|error| self.note_expiry(error)),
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
        let stored = self.snapshot.multi_get(others).await;
        let mut stored = stored.inspect_err(|error| self.note_expiry(error))?.into_iter();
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
        if mutations.is_empty() {
            self.shared.is_released.store(self.snapshot.clone().release().await.is_ok(), SeqCst);
            return Ok(self.sequence());
        }
        let client @ Client { snapshot, sync, .. } = &self.snapshot.reader;
        let batch = v1::BatchRequest {
            mutations,
            conditions,
            sync: *sync,
            snapshot: *snapshot,
            release_snapshot: true,
        };
        let outcome = client.call(Repeat::UnderOneId, batch, kv!(batch)).await;
        // Other refusals may come before the server has looked at the batch.
        let was_judged = outcome.as_ref().map_or_else(|it| it.code() == Code::Aborted, |_| true);
        self.shared.is_released.store(was_judged, SeqCst);
        Ok(outcome?.sequence)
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
    fn end(&self) -> Option<Footprint> {
        self.footprint.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if !*self.is_released.get_mut()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(self.snapshot.clone().release());
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("sequence", &self.sequence()).finish_non_exhaustive()
    }
}

fn ended() -> Error {
    Error::new(Code::InvalidArgument, "the transaction has ended")
}
