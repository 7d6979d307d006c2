use std::time::Duration;

use tokio::{task::JoinSet, time::Instant};
use tonic::{Code, Status, Streaming, transport::Channel};

use super::{
    Client, KeyRange, Repeat, Route,
    attempts::{FIRST_PAUSE, is_transient},
    call::{fail_over, stub, time_left},
};
use crate::{Error, Result, v1};

type Changes = Streaming<v1::WatchResponse>;
/// A watch that is in place, and its first message.
type Opened = (Changes, v1::WatchResponse);

/// The changes to a range, in commit order. Dropping it ends the watch.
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
    received_up_to: u64,
    taken_up_to: u64,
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
        self.start_watch(range, None).await
    }

    /// Watches a range for the changes after `sequence`.
    /// Fails with `OutOfRange` if the server no longer has them all.
    pub async fn watch_after(&self, range: KeyRange, sequence: u64) -> Result<Watcher> {
        self.start_watch(range, Some(sequence)).await
    }

    async fn start_watch(&self, range: KeyRange, after_sequence: Option<u64>) -> Result<Watcher> {
        let KeyRange { start, end, prefix, .. } = range;
        let namespace = self.namespace.clone();
        let request = v1::WatchRequest { start, end, prefix, namespace, after_sequence };
        let source = Source { client: self.clone(), request, deadline: self.deadline() };
        let (stream, v1::WatchResponse { events, sequence }) = source.open().await?;
        Ok(Watcher {
            source,
            stream: Some(stream),
            resuming: JoinSet::new(),
            received: events.into_iter(),
            received_up_to: sequence,
            taken_up_to: sequence,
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
        let attempt = |choice, _| async move {
            let mut outcome = open_on(members.channel(choice)).await;
            // A member that has restarted has lost history that another may still have.
            if outcome.as_ref().is_err_and(|status| status.code() == Code::OutOfRange) {
                for channel in members.prober.others(choice).await {
                    match open_on(channel).await {
                        Ok(opened) => return Ok(opened),
                        Err(status) if is_transient(&status) => outcome = Err(status),
                        Err(_) => {}
                    }
                }
            }
            outcome
        };
        fail_over(members, Repeat::Freely, self.deadline, attempt).await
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
    /// then watch after the snapshot's sequence number.
    pub async fn next(&mut self) -> Result<v1::Event> {
        loop {
            let event = self.received.next();
            if self.received.as_slice().is_empty() {
                self.taken_up_to = self.received_up_to;
            }
            if let Some(event) = event {
                return Ok(event);
            }
            let message = self.next_message().await?;
            self.received = message.events.into_iter();
            // A member that lags may begin below the point from which it was asked to resume.
            self.received_up_to = self.received_up_to.max(message.sequence);
        }
    }

    /// Where to resume with [`Client::watch_after`]. That skips no change, but may repeat the
    /// last few that were taken.
    pub fn sequence(&self) -> u64 {
        self.taken_up_to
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
            source.request.after_sequence = Some(self.received_up_to);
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
