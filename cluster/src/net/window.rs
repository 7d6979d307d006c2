//! Streams entries to one follower, with a bounded number of bytes unanswered.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::{Stream, StreamExt, stream};
use openraft::base::BoxStream;
use openraft::raft::{AppendEntriesRequest, StreamAppendResult};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};

use super::raft::{Sent, no_answer, result_of, unreachable, within};
use super::{Client, WINDOW_BYTES};
use crate::base::types::Types;
use crate::base::{codec, pb};

/// What a request counts beside its entries, so that empty ones are bounded.
const REQUEST_BYTES: usize = 4 << 10;
/// A request gets this long, and a microsecond more for each byte.
const ANSWER_TIME: Duration = Duration::from_secs(10);

struct Window<S> {
    group: u64,
    /// With where its requests go, until it ends.
    input: Option<(S, mpsc::UnboundedSender<pb::AppendRequest>)>,
    replies: Streaming<pb::AppendResponse>,
    /// The size and the deadline of each request that has no answer yet.
    unanswered: VecDeque<(usize, Instant)>,
}

/// `input` is read only while the result is, so dropping that lets go of both.
pub async fn append_many<S>(
    mut client: Client,
    group: u64,
    input: S,
) -> Sent<BoxStream<'static, Sent<StreamAppendResult<Types>>>>
where
    S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
{
    let (requests, queue) = mpsc::unbounded_channel();
    let replies =
        within(ANSWER_TIME, client.append_many(UnboundedReceiverStream::new(queue))).await?;
    let window =
        Window { group, input: Some((input, requests)), replies, unanswered: VecDeque::new() };
    Ok(Box::pin(stream::try_unfold(window, |mut window| async {
        Ok(window.next().await.map_err(unreachable)?.map(|reply| (result_of(reply), window)))
    })))
}

impl<S: Stream<Item = AppendEntriesRequest<Types>> + Unpin> Window<S> {
    async fn next(&mut self) -> Result<Option<pb::AppendResponse>, Status> {
        while self.input.is_some() || !self.unanswered.is_empty() {
            let has_room =
                self.unanswered.iter().map(|it| it.0).sum::<usize>() < WINDOW_BYTES as usize;
            let deadline = self.unanswered.front().map(|it| it.1);
            let request = async { Some(self.input.as_mut().filter(|_| has_room)?.0.next().await) };
            tokio::select! {
                biased;
                reply = self.replies.message() => {
                    self.unanswered.pop_front();
                    return reply?.map(Some).ok_or_else(|| Status::unavailable("it ended the stream"));
                }
                Some(request) = request => self.send(request),
                () = async { sleep_until(deadline.unwrap_or_else(Instant::now)).await }, if deadline.is_some() => return Err(no_answer()),
            }
        }
        Ok(None)
    }

    fn send(&mut self, request: Option<AppendEntriesRequest<Types>>) {
        let (Some(request), Some((_, requests))) = (request, &self.input) else {
            return self.input = None;
        };
        let bytes = REQUEST_BYTES + request.entries.iter().map(codec::weight).sum::<usize>();
        let deadline = Instant::now() + ANSWER_TIME + Duration::from_micros(bytes as u64);
        self.unanswered.push_back((bytes, deadline));
        // If the call has failed, its replies say why.
        let _ = requests.send(pb::AppendRequest::of(self.group, request));
    }
}
