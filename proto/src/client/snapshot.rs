use std::time::Duration;

use bytes::Bytes;

use super::{Client, Entries, Repeat, Scan, copy, kv, milliseconds};
use crate::{Result, v1};

/// A leased view at one moment, of all namespaces that are not sharded or of one prefix of a
/// namespace that is.
///
/// The server forgets it when the lease runs out, and reads then fail with `NotFound`.
/// [`release`](Self::release) frees it sooner; dropping it leaves that to the lease.
///
/// ```no_run
/// # async fn example(client: tierkv_proto::Client) -> tierkv_proto::Result<()> {
/// client.put("colour", "red").await?;
/// let snapshot = client.snapshot(std::time::Duration::from_secs(30)).await?;
/// client.put("colour", "blue").await?;
/// assert_eq!(snapshot.get("colour").await?.unwrap(), "red");
/// snapshot.release().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct Snapshot {
    pub(super) reader: Client,
    sequence: u64,
    lease: Duration,
}

impl Client {
    /// Takes a snapshot that lasts for `lease`, or for the longest that the server grants.
    pub async fn snapshot(&self, lease: Duration) -> Result<Snapshot> {
        self.lease_snapshot(String::new(), Bytes::new(), lease).await
    }

    /// Takes a snapshot of the keys that have the same prefix as `key`, in this client's sharded
    /// namespace. Any read beyond them fails with `FailedPrecondition`. If the namespace is not
    /// sharded, this is the same as [`snapshot`](Self::snapshot).
    ///
    /// ```no_run
    /// # async fn example(users: tierkv_proto::Client) -> tierkv_proto::Result<()> {
    /// let ann = users.prefix_snapshot("ann/", std::time::Duration::from_secs(30)).await?;
    /// println!("{:?} {:?}", ann.get("ann/city").await?, ann.get("ann/age").await?);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn prefix_snapshot(
        &self,
        key: impl AsRef<[u8]>,
        lease: Duration,
    ) -> Result<Snapshot> {
        self.lease_snapshot(self.namespace.clone(), copy(key), lease).await
    }

    async fn lease_snapshot(
        &self,
        namespace: String,
        key: Bytes,
        lease: Duration,
    ) -> Result<Snapshot> {
        let leader = self.leader_of(&namespace, &key);
        let request = v1::CreateSnapshotRequest { lease_ms: milliseconds(lease), namespace, key };
        let reply = self.call_at(leader, Repeat::Freely, request, kv!(create_snapshot)).await?;
        Ok(Snapshot {
            reader: Client { snapshot: reply.snapshot, stale: false, ..self.clone() },
            sequence: reply.sequence,
            lease: Duration::from_millis(reply.lease_ms),
        })
    }
}

impl Snapshot {
    /// The last write that it shows. Watch after this to follow on from it without a gap. A sharded
    /// namespace has [`Scan::with_cursor`] for that.
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// The lease that the server last granted.
    pub fn lease(&self) -> Duration {
        self.lease
    }

    /// The same snapshot, reading the namespace `name`.
    #[must_use]
    pub fn with_namespace(&self, name: impl Into<String>) -> Self {
        Self { reader: self.reader.with_namespace(name), ..*self }
    }

    /// Reads one key.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.reader.get(key).await
    }

    /// Reads many keys. The values come in the order of the keys.
    pub async fn multi_get(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        self.reader.multi_get(keys).await
    }

    /// Reads a range. A scan that has begun finishes even if the lease runs out.
    pub async fn scan(&self, scan: Scan) -> Result<Entries> {
        self.reader.scan(scan).await
    }

    /// Makes the snapshot last for `lease` from now.
    pub async fn renew(&mut self, lease: Duration) -> Result<()> {
        let (snapshot, lease_ms) = (self.reader.snapshot, milliseconds(lease));
        let request = v1::RenewSnapshotRequest { snapshot, lease_ms };
        let reply = self.reader.call(Repeat::Freely, request, kv!(renew_snapshot)).await?;
        self.lease = Duration::from_millis(reply.lease_ms);
        Ok(())
    }

    /// Frees the snapshot, for its clones too.
    pub async fn release(self) -> Result<()> {
        let request = v1::ReleaseSnapshotRequest { snapshot: self.reader.snapshot };
        self.reader.call(Repeat::Freely, request, kv!(release_snapshot)).await?;
        Ok(())
    }
}
