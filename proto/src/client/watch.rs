use std::time::Duration;

use bytes::Bytes;
use tokio::{task::JoinSet, time::Instant};
use tonic::{Code, Status, Streaming, transport::Channel};

use super::{
    Client, KeyRange, Repeat, Route,
    attempts::{FIRST_PAUSE, is_transient},
    call::{Target, fail_over, stub, time_left},
};
use crate::{Error, Result, v1};

type Changes = Streaming<v1::WatchResponse>;
/// A watch that is in place, and its first message.
type Opened = (Changes, v1::WatchResponse);

/// The changes to a range, in commit order. In a sharded namespace, that order holds within each
/// prefix. Dropping it ends the watch.
///
/// With several endpoints, it moves to another member when its own fails, with no gap or repeat.
///
/// ```no_run
/// # use tierkv_proto::{Client, KeyRange};
/// # async fn example(client: Client) -> tierkv_proto::Result<()> {
/// let mut watcher = client.watch(KeyRange::prefix("config/")).await?;
/// loop {
///     let event = watcher.next().await?;
///     println!("{:?} {:?}", event.kind(), event.key);
/// }
/// # }
/// ```
#[derive(Debug)]
pub struct Watcher {
    source: Source,
    /// `None` while a cluster's watch is between members.
    stream: Option<Changes>,
    /// At most one task, which finds the next member. It goes on if `next` is cancelled.
    resuming: JoinSet<Result<Opened>>,
    received: std::vec::IntoIter<v1::Event>,
    /// The resume point once all of `received` has been taken.
    received_up_to: Position,
    taken_up_to: Position,
}

/// Where a watch resumes: at the cursor if the server gives one, and else after the number.
#[derive(Debug, Clone)]
struct Position {
    sequence: u64,
    cursor: Bytes,
}

/// All that is needed to open a watch again.
#[derive(Debug, Clone)]
struct Source {
    client: Client,
    request: v1::WatchRequest,
    deadline: Option<Instant>,
}

impl Client {
    /// Watches a range. Every write that begins after this returns is reported.
    pub async fn watch(&self, range: KeyRange) -> Result<Watcher> {
        self.start_watch(range, None, Bytes::new()).await
    }

    /// Watches a range for the changes after `sequence`.
    /// Fails with `OutOfRange` if the server no longer has them all.
    pub async fn watch_after(&self, range: KeyRange, sequence: u64) -> Result<Watcher> {
        self.start_watch(range, Some(sequence), Bytes::new()).await
    }

    /// Watches a range of a sharded namespace from `cursor`, which comes from a scan or a watch of
    /// this range or a wider one.
    ///
    /// ```no_run
    /// # use tierkv_proto::{Client, KeyRange, Scan};
    /// # async fn example(users: Client) -> tierkv_proto::Result<()> {
    /// let mut entries = users.scan(Scan::all().with_cursor(true)).await?;
    /// while let Some(entry) = entries.next().await? {
    ///     println!("{:?} is {:?}", entry.key, entry.value);
    /// }
    /// let cursor = entries.cursor().expect("the scan was whole");
    /// let mut changes = users.watch_from(KeyRange::all(), cursor).await?;
    /// println!("then {:?} changed", changes.next().await?.key);
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// `OutOfRange` if the server no longer has all the changes. `InvalidArgument` if the cursor
    /// is damaged or does not cover the range, or if the namespace is not sharded.
    pub async fn watch_from(&self, range: KeyRange, cursor: impl Into<Bytes>) -> Result<Watcher> {
        // In either case the server would watch from now, and so skip changes.
        let cursor = cursor.into();
        if cursor.is_empty() {
            return Err(Error::new(Code::InvalidArgument, "the cursor is empty"));
        }
        let watcher = self.start_watch(range, None, cursor).await?;
        if watcher.cursor().is_none() {
            return Err(Error::new(Code::InvalidArgument, "a cursor needs a sharded namespace"));
        }
        Ok(watcher)
    }

    async fn start_watch(
        &self,
        range: KeyRange,
        after_sequence: Option<u64>,
        cursor: Bytes,
    ) -> Result<Watcher> {
        let KeyRange { start, end, prefix, .. } = range;
        let namespace = self.namespace.clone();
        let request = v1::WatchRequest { start, end, prefix, namespace, after_sequence, cursor };
        let source = Source { client: self.clone(), request, deadline: self.deadline() };
        let (stream, v1::WatchResponse { events, sequence, cursor }) = source.open().await?;
        let position = Position { sequence, cursor };
        Ok(Watcher {
            source,
            stream: Some(stream),
            resuming: JoinSet::new(),
            received: events.into_iter(),
            received_up_to: position.clone(),
            taken_up_to: position,
        })
    }
}

impl Source {
    async fn open(&self) -> Result<Opened> {
        let members = match &self.client.route {
            Route::Server(channel) => {
                return Ok(self.open_on(channel.clone(), self.client.timeout).await?);
            }
            Route::Cluster(members) => members,
        };
        let open_on = |channel| self.open_on(channel, self.deadline.map(time_left));
        let attempt = |Target { channel, member }, _| async move {
            let mut outcome = open_on(channel).await;
            // A member that has restarted has lost history that another may still have.
            if outcome.as_ref().is_err_and(|status| status.code() == Code::OutOfRange) {
                for channel in members.prober.others(member).await {
                    match open_on(channel).await {
                        Ok(opened) => return Ok(opened),
                        Err(status) if is_transient(&status) => outcome = Err(status),
                        Err(_) => {}
                    }
                }
            }
            outcome
        };
        fail_over(members, None, Repeat::Freely, self.deadline, attempt).await
    }

    async fn open_on(
        &self,
        channel: Channel,
        timeout: Option<Duration>,
    ) -> std::result::Result<Opened, Status> {
        let request = self.client.request(self.request.clone(), timeout);
        let mut stream = stub(channel).watch(request).await?.into_inner();
        let first = stream.message().await?.ok_or_else(ended)?;
        Ok((stream, first))
    }
}

impl Watcher {
    /// Waits for the next change. Safe to cancel.
    ///
    /// `OutOfRange` means that this watcher fell behind: read the range afresh from a snapshot,
    /// then watch after the snapshot's sequence number. In a sharded namespace, scan it with a
    /// cursor and watch from that.
    pub async fn next(&mut self) -> Result<v1::Event> {
        loop {
            let event = self.received.next();
            if self.received.as_slice().is_empty() {
                self.taken_up_to = self.received_up_to.clone();
            }
            if let Some(event) = event {
                return Ok(event);
            }
            let message = self.next_message().await?;
            self.received = message.events.into_iter();
            // A member that lags may begin below the point from which it was asked to resume.
            let sequence = self.received_up_to.sequence.max(message.sequence);
            self.received_up_to = Position { sequence, cursor: message.cursor };
        }
    }

    /// Where to resume with [`Client::watch_after`]. That skips no change, but may repeat the
    /// last few that were taken. It is 0 in a sharded namespace.
    pub fn sequence(&self) -> u64 {
        self.taken_up_to.sequence
    }

    /// In a sharded namespace, where to resume with [`Client::watch_from`]. That skips no change,
    /// but may repeat the last few that were taken.
    pub fn cursor(&self) -> Option<Bytes> {
        Some(self.taken_up_to.cursor.clone()).filter(|cursor| !cursor.is_empty())
    }

    /// Called only when all that was received has been taken, so resuming repeats nothing.
    async fn next_message(&mut self) -> Result<v1::WatchResponse> {
        if let Some(stream) = &mut self.stream {
            let status = match stream.message().await {
                Ok(Some(message)) => return Ok(message),
                Ok(None) => ended(),
                Err(status) => status,
            };
            let may_resume = is_transient(&status) || status.code() == Code::OutOfRange;
            if !may_resume || matches!(self.source.client.route, Route::Server(_)) {
                return Err(status.into());
            }
            self.stream = None;
        }
        if self.resuming.is_empty() {
            let mut source = self.source.clone();
            let Position { sequence, cursor } = self.received_up_to.clone();
            source.request.after_sequence = cursor.is_empty().then_some(sequence);
            source.request.cursor = cursor;
            self.resuming.spawn(async move {
                // Or a member that ends every watch at once would be asked without a break.
                tokio::time::sleep(FIRST_PAUSE).await;
                source.open().await
            });
        }
        let resumed = self.resuming.join_next().await.and_then(std::result::Result::ok);
        let (stream, first) = resumed.ok_or_else(|| Error::from(ended()))??;
        self.stream = Some(stream);
        Ok(first)
    }
}

fn ended() -> Status {
    Status::unavailable("the server ended the watch")
}
