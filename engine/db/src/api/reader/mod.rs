//! Reads: the record cache first, then RocksDB.

mod multi;
mod scan;

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use tierkv_fs::Fetched;

use self::multi::MultiGet;
pub use self::scan::Scan;
use crate::base::error::{Error, Result};
use crate::base::mutation::Millis;
use crate::base::range::KeyRange;
use crate::engine::Engine;
use crate::engine::read::{Attempt, Moment, Source};
use crate::parts::catalog::Family;
use crate::parts::records::{Probe, Ticket};

/// A key with its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// The value. It is empty in a scan of keys only.
    pub value: Bytes,
    /// When the key expires, if it does.
    pub expires_at: Option<SystemTime>,
}

/// The reads of one namespace, as it is or as a [`Snapshot`](crate::Snapshot) sees it.
///
/// The async calls work on any runtime and do not block it. They can be dropped at any point.
///
/// # Errors
/// Any read can fail in these ways. A missing key is no error.
///
/// | kind | cause |
/// |---|---|
/// | [`NotFound`](crate::ErrorKind::NotFound) | The namespace has been dropped |
/// | [`TooLarge`](crate::ErrorKind::TooLarge) | The result is over [`max_bytes`](Self::max_bytes) |
/// | [`Corruption`](crate::ErrorKind::Corruption), [`Io`](crate::ErrorKind::Io) | The file that the message names is damaged or cannot be read |
#[derive(Clone)]
pub struct Reader {
    // Declared before the engine, which must be the last to let go of RocksDB.
    pub(crate) family: Arc<Family>,
    pub(crate) moment: Option<Arc<Moment>>,
    pub(crate) engine: Arc<Engine>,
    pub(crate) max_bytes: Option<u64>,
}

impl Reader {
    pub(crate) fn new(engine: Arc<Engine>, family: Arc<Family>) -> Self {
        Self { family, moment: None, engine, max_bytes: None }
    }

    /// The value of `key`, if it has one.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// db.put("colour", "red")?;
    /// assert_eq!(db.get("colour")?.unwrap(), "red");
    /// assert_eq!(db.get("shape")?, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [any read](Reader#errors).
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let source = self.source();
        source.value(source.stored(key.as_ref())?)
    }

    /// The value of `key` with its expiry time.
    ///
    /// # Errors
    /// As for [any read](Reader#errors).
    pub fn get_entry(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let source = self.source();
        Ok(source.decode(source.stored(key.as_ref())?)?.map(|found| Entry {
            key: Bytes::copy_from_slice(key.as_ref()),
            value: found.value,
            expires_at: self.engine.clock.to_system_time(found.expiry),
        }))
    }

    /// Like [`get`](Self::get), but fails with [`WouldBlock`](crate::ErrorKind::WouldBlock) rather
    /// than touch the disk.
    ///
    /// # Errors
    /// [`WouldBlock`](crate::ErrorKind::WouldBlock) as above, and otherwise as for [any
    /// read](Reader#errors).
    pub fn try_get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let source = self.source();
        match source.attempt(|| source.stored(key.as_ref())) {
            Attempt::Done(stored) => source.value(stored?),
            Attempt::Lacks(_) | Attempt::MustWait => Err(Error::would_block()),
        }
    }

    /// Like [`get`](Self::get), awaiting the disk. A cached value is ready at the first poll.
    ///
    /// ```
    /// async fn colour(db: &tierkv::Db) -> tierkv::Result<tierkv::Bytes> {
    ///     Ok(db.get_async("colour").await?.unwrap_or_default())
    /// }
    /// # let _ = colour;
    /// ```
    ///
    /// # Errors
    /// As for [any read](Reader#errors).
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let source = self.source();
        let ticket = match source.cached(key.as_ref())? {
            Probe::Hit(stored, _) => return source.value(stored),
            Probe::Miss(ticket) => ticket,
        };
        let mut fetched = Fetched::default();
        for _ in 0..multi::MAX_ROUNDS {
            let load = || source.load(key.as_ref(), ticket);
            let misses = match source.attempt_given(&mut fetched, load) {
                Attempt::Done(stored) => return source.value(stored?),
                Attempt::Lacks(misses) => misses,
                Attempt::MustWait => break,
            };
            // The waiting read reports a failure, with the name of the file.
            let Ok(more) = self.engine.fs.fetch_for_repeat(misses).await else { break };
            fetched.merge(more);
        }
        source.value(self.clone().load_on_read_thread(key.as_ref(), ticket, source.time).await?)
    }

    /// The values of `keys`, in their order, all from one consistent view.
    ///
    /// What the caches lack is read from the disks in batches, so this is much faster than a loop
    /// of `get`. The values together may take [`Limits::batch_size`](crate::Limits::batch_size).
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// db.put("a", "1")?;
    /// assert_eq!(db.multi_get(&["a", "b"])?, [Some("1".into()), None]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`TooLarge`](crate::ErrorKind::TooLarge) if the values take more than that, and otherwise as
    /// for [any read](Reader#errors).
    pub fn multi_get<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        MultiGet::start(self, keys)?.finish(keys)
    }

    /// Like [`multi_get`](Self::multi_get), awaiting the disk.
    ///
    /// # Errors
    /// As for [`multi_get`](Self::multi_get).
    pub async fn multi_get_async<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        MultiGet::start(self, keys)?.finish_async(keys).await
    }

    /// The entries in `range`, in order of key, as they are now.
    ///
    /// ```
    /// use tierkv::KeyRange;
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// for key in ["log/1", "log/2", "log/3"] {
    ///     db.put(key, "")?;
    /// }
    /// let newest = db.scan(KeyRange::prefix("log/")).reverse(true).limit(2);
    /// let keys = newest.map(|entry| Ok(entry?.key)).collect::<tierkv::Result<Vec<_>>>()?;
    /// assert_eq!(keys, ["log/3", "log/2"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn scan(&self, range: KeyRange) -> Scan {
        Scan::new(self, range)
    }

    /// A reader that refuses to return more than `bytes` of values from one `get` or `multi_get`,
    /// or as one entry of a scan. It fails with [`TooLarge`](crate::ErrorKind::TooLarge) and
    /// [`Error::needed_bytes`], so that a caller can make room and ask again.
    ///
    /// A large read is refused before it is made, by its length. So a value that has expired, or a
    /// block of over 1 MiB that stock RocksDB wrote, can need room too.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// db.put("large", vec![0; 1000])?;
    /// let error = db.max_bytes(100).get("large").unwrap_err();
    /// assert_eq!(error.needed_bytes(), Some(1000));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn max_bytes(&self, bytes: u64) -> Self {
        Self { max_bytes: Some(bytes), ..self.clone() }
    }

    async fn load_on_read_thread(
        self,
        key: &[u8],
        ticket: Option<Ticket>,
        time: Millis,
    ) -> Result<Option<Bytes>> {
        let (engine, key) = (self.engine.clone(), key.to_vec());
        engine.read_threads.run(move || self.source_at(time).load(&key, ticket)).await
    }

    /// The time at which a read that starts now judges expiry.
    fn time(&self) -> Millis {
        if !self.family.ttl {
            return 0;
        }
        let held = self.moment.as_deref().and_then(Moment::time);
        held.unwrap_or_else(|| self.engine.clock.now())
    }

    fn source(&self) -> Source<'_> {
        self.source_at(self.time())
    }

    fn source_at(&self, time: Millis) -> Source<'_> {
        Source {
            engine: &self.engine,
            family: &self.family,
            moment: self.moment.as_deref(),
            sees_hidden: false,
            max_bytes: self.max_bytes.unwrap_or(u64::MAX),
            time,
        }
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("namespace", &self.family.name).finish_non_exhaustive()
    }
}
