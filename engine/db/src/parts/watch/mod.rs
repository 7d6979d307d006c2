//! Following changes as they are committed.
//!
//! Writers append to one bounded history that all watchers share, so nothing is queued for a
//! watcher and a stalled one costs nothing. A watcher that has read everything goes idle; the
//! next matching commit tells it where to read on. So it cannot fall behind on others' traffic.

mod encoding;
mod feed;
mod history;
mod index;
mod interest;

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;

pub(crate) use self::feed::Feed;
use self::interest::Interest;
use crate::base::error::{Error, Result};
use crate::base::mutation::FamilyId;
use crate::base::range::KeyRange;

/// One change that a [`Watcher`] reports. A key's expiry is not a change.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// A value was stored.
    #[non_exhaustive]
    Put {
        /// The key.
        key: Bytes,
        /// Its new value.
        value: Bytes,
        /// When it expires, if it does.
        expires_at: Option<SystemTime>,
    },
    /// A key was removed, whether or not it existed.
    #[non_exhaustive]
    Delete {
        /// The key.
        key: Bytes,
    },
    /// Every key in a range was removed. The range is cut to the watched one.
    #[non_exhaustive]
    DeleteRange {
        /// The first key of the range.
        start: Bytes,
        /// The first key past it.
        end: Bytes,
    },
}

/// The changes that one write or batch made to the watched range, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit {
    /// The sequence number that the write returned. Watch after it to resume.
    pub sequence: u64,
    /// At least one change.
    pub changes: Vec<Change>,
}

/// Receives the commits that touch a range, in order and with none left out.
///
/// Recent changes are kept in memory, up to
/// [`Options::watch_history`](crate::Options::watch_history) and not across a restart. A watcher
/// that needs older ones fails with [`FellBehind`](crate::ErrorKind::FellBehind). It also fails once
/// its namespace is dropped or the database is closed, after delivering what came before.
///
/// ```
/// use tierkv::{Change, KeyRange};
///
/// # let dir = tempfile::tempdir()?;
/// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
/// let mut watcher = db.watch(KeyRange::prefix("config/"), None)?;
/// db.put("other", "unseen")?;
/// let sequence = db.put("config/colour", "red")?;
///
/// let commit = watcher.recv()?;
/// assert_eq!(commit.sequence, sequence);
/// assert!(matches!(&commit.changes[0], Change::Put { value, .. } if value == "red"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Watcher {
    feed: Arc<Feed>,
    interest: Arc<Interest>,
}

/// Commits taken from the history under its lock, to be filtered outside it.
type Unread = Vec<(u64, Bytes)>;

impl Watcher {
    /// Also gives the number that it starts after.
    pub(crate) fn new(
        feed: &Arc<Feed>,
        family: FamilyId,
        range: KeyRange,
        after: Option<u64>,
    ) -> Result<(Self, u64)> {
        let (interest, start) = feed.register(family, range, after)?;
        let watcher = Self { interest, feed: feed.clone() };
        // If nothing has matched since `after`, this makes it idle. `recv` meets any error again.
        let _ = watcher.peek(Waker::noop());
        Ok((watcher, start))
    }

    /// Waits for the next commit.
    ///
    /// # Errors
    /// [`FellBehind`](crate::ErrorKind::FellBehind) if the commit is no longer kept,
    /// [`NotFound`](crate::ErrorKind::NotFound) once the namespace is dropped, and
    /// [`Closed`](crate::ErrorKind::Closed) once the database is.
    pub fn recv(&mut self) -> Result<Commit> {
        loop {
            if let Some(commit) = self.recv_timeout(Duration::from_secs(3600))? {
                return Ok(commit);
            }
        }
    }

    /// Waits at most `timeout` for the next commit. With a zero timeout it does not wait.
    ///
    /// # Errors
    /// As for [`recv`](Self::recv).
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Option<Commit>> {
        let started = Instant::now();
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            if let Poll::Ready(outcome) = self.poll_recv(&mut Context::from_waker(&waker)) {
                return outcome.map(Some);
            }
            match timeout.checked_sub(started.elapsed()) {
                Some(left) => thread::park_timeout(left),
                None => return Ok(None),
            }
        }
    }

    /// Awaits the next commit. Dropping the future loses nothing.
    ///
    /// # Errors
    /// As for [`recv`](Self::recv).
    pub async fn recv_async(&mut self) -> Result<Commit> {
        poll_fn(|context| self.poll_recv(context)).await
    }

    /// Polls for the next commit, to build a stream on.
    ///
    /// # Errors
    /// As for [`recv`](Self::recv).
    pub fn poll_recv(&mut self, context: &mut Context<'_>) -> Poll<Result<Commit>> {
        let Some(commit) = self.peek(context.waker())? else { return Poll::Pending };
        self.interest.mark_delivered(commit.sequence);
        Poll::Ready(Ok(commit))
    }

    /// Moves up to the next commit that matches. If there is none, `waker` hears of the next.
    fn peek(&self, waker: &Waker) -> Result<Option<Commit>> {
        // Reading one commit at first spares a busy watcher copies that it would throw away.
        let mut count = 1;
        loop {
            let unread = self.feed.read(&self.interest, count, waker)?;
            if unread.is_empty() {
                return Ok(None);
            }
            for (sequence, encoded) in unread {
                let Interest { family, range, .. } = &*self.interest;
                let changes = encoding::decode(encoded, *family, range, &self.feed.clock)
                    .ok_or_else(|| Error::fell_behind(sequence))?;
                if !changes.is_empty() {
                    let is_hidden = self.feed.holds_back(&self.interest, sequence, waker)?;
                    return Ok((!is_hidden).then_some(Commit { sequence, changes }));
                }
                self.interest.mark_delivered(sequence);
            }
            count = (count * 2).min(64);
        }
    }

    /// The sequence number to resume after. It advances even while nothing matches.
    pub fn position(&self) -> u64 {
        self.feed.position(&self.interest)
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.feed.unregister(&self.interest);
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").field("position", &self.position()).finish_non_exhaustive()
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
