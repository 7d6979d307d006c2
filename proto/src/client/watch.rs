use tonic::{Code, Streaming};

use super::{Client, KeyRange};
use crate::{Error, Result, v1};

/// The changes to a range, in commit order. Dropping it ends the watch.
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
    stream: Streaming<v1::WatchResponse>,
    received: std::vec::IntoIter<v1::Event>,
    /// The resume point once all of `received` has been taken.
    received_up_to: u64,
    taken_up_to: u64,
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
        let mut stream = self.stub().watch(self.request(request)).await?.into_inner();
        let v1::WatchResponse { events, sequence } = stream.message().await?.ok_or_else(ended)?;
        let received = events.into_iter();
        Ok(Watcher { stream, received, received_up_to: sequence, taken_up_to: sequence })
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
            let message = self.stream.message().await?.ok_or_else(ended)?;
            self.received = message.events.into_iter();
            self.received_up_to = message.sequence;
        }
    }

    /// Where to resume with [`Client::watch_after`]. That skips no change, but may repeat the
    /// last few that were taken.
    pub fn sequence(&self) -> u64 {
        self.taken_up_to
    }
}

fn ended() -> Error {
    Error::new(Code::Unavailable, "the server ended the watch")
}
