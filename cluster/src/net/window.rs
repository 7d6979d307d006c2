//! Streams entries to one follower, with a bounded number of bytes unanswered.
//!
//! openraft also makes requests without entries, only to tell of a commit. It matches answers to
//! requests by their last entry alone, so it would take the answer to one request for the answer to
//! such a later one, and count the lead as confirmed at that later time. A read could then rely on an
//! answer that was given before it began. So an answer is passed on only if no later request ends at
//! the same entry, and to make that rare, such requests wait until the stream is at rest.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::{Stream, StreamExt, stream};
use openraft::base::BoxStream;
use openraft::raft::{AppendEntriesRequest, StreamAppendResult};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Status;

use super::WINDOW_BYTES;
use super::appends::result_of;
use super::route::{Route, Sent, no_answer};
use crate::base::extent::node_of;
use crate::base::pb::append_response::Outcome;
use crate::base::types::Types;
use crate::base::{codec, pb};

/// What a request counts beside its entries, so that empty ones are bounded.
const REQUEST_BYTES: usize = 4 << 10;
/// A request gets this long, and a microsecond more for each byte.
const ANSWER_TIME: Duration = Duration::from_secs(10);
/// How long the news of a commit waits for an entry to travel with.
const NEWS_DELAY: Duration = Duration::from_millis(1);

struct Window<S, R> {
    /// The group and the replica.
    to: (u64, u64),
    bytes: usize,
    /// With where its requests go, until it ends.
    input: Option<(S, mpsc::UnboundedSender<pb::AppendRequest>)>,
    replies: R,
    unanswered: VecDeque<Unanswered>,
    /// The index after the log's last entry, and after the last that has been sent.
    log_end: watch::Receiver<u64>,
    sent_end: u64,
    answered: Option<Instant>,
}

struct Unanswered {
    bytes: usize,
    deadline: Instant,
    has_entries: bool,
}

/// `input` is read only while the result is, so dropping that lets go of both.
pub async fn append_many<S>(
    route: Route,
    input: S,
) -> Sent<BoxStream<'static, Sent<StreamAppendResult<Types>>>>
where
    S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
{
    let (requests, queue) = mpsc::unbounded_channel();
    let call = async {
        let mut client = route.network.peers.bulk(node_of(route.to))?;
        client.append_many(UnboundedReceiverStream::new(queue)).await
    };
    let replies = route.call(ANSWER_TIME, call).await?;
    let window = Window::new(
        (route.network.group, route.to),
        (input, requests),
        replies,
        route.network.log.end(),
    );
    Ok(Box::pin(stream::try_unfold((window, route), |(mut window, route)| async {
        window.bytes = route.network.log.buffer(WINDOW_BYTES.into()) as usize;
        match window.next().await {
            Ok(reply) => Ok(reply.map(|reply| (result_of(reply), (window, route)))),
            Err(status) => Err(route.failed(status).await),
        }
    })))
}

impl<S, R> Window<S, R>
where
    S: Stream<Item = AppendEntriesRequest<Types>> + Unpin,
    R: Stream<Item = Result<pb::AppendResponse, Status>> + Unpin,
{
    fn new(
        to: (u64, u64),
        input: (S, mpsc::UnboundedSender<pb::AppendRequest>),
        replies: R,
        log_end: watch::Receiver<u64>,
    ) -> Self {
        let (input, unanswered) = (Some(input), VecDeque::new());
        Self {
            to,
            bytes: WINDOW_BYTES as usize,
            input,
            replies,
            unanswered,
            log_end,
            sent_end: 0,
            answered: None,
        }
    }

    async fn next(&mut self) -> Result<Option<pb::AppendResponse>, Status> {
        while self.input.is_some() || !self.unanswered.is_empty() {
            let has_room = self.unanswered.iter().map(|it| it.bytes).sum::<usize>() < self.bytes;
            let deadline = self.unanswered.front().map(|it| it.deadline);
            let request = async {
                let (input, _) = self.input.as_mut().filter(|_| has_room)?;
                let rested = self.answered.map(|at| at + NEWS_DELAY);
                tokio::select! {
                    biased;
                    _ = self.log_end.wait_for(|&end| end > self.sent_end) => {}
                    () = until(rested), if deadline.is_none() => {}
                }
                Some(input.next().await)
            };
            tokio::select! {
                biased;
                reply = self.replies.next() => {
                    let reply = reply.ok_or_else(|| Status::unavailable("it ended the stream"))??;
                    if self.may_pass_on(&reply) {
                        return Ok(Some(reply));
                    }
                }
                Some(request) = request => self.send(request),
                () = until(deadline), if deadline.is_some() => return Err(no_answer()),
            }
        }
        Ok(None)
    }

    fn may_pass_on(&mut self, reply: &pb::AppendResponse) -> bool {
        self.unanswered.pop_front();
        self.answered = Some(Instant::now());
        !matches!(reply.outcome, None | Some(Outcome::Matched(_)))
            || self.unanswered.front().is_none_or(|next| next.has_entries)
    }

    fn send(&mut self, request: Option<AppendEntriesRequest<Types>>) {
        let (Some(request), Some((_, requests))) = (request, &self.input) else {
            return self.input = None;
        };
        let bytes = REQUEST_BYTES + request.entries.iter().map(codec::weight).sum::<usize>();
        let deadline = Instant::now() + ANSWER_TIME + Duration::from_micros(bytes as u64);
        let last = request.entries.last().map(|it| it.log_id);
        self.unanswered.push_back(Unanswered { bytes, deadline, has_entries: last.is_some() });
        self.sent_end = last.or(request.prev_log_id).map_or(0, |id| id.index + 1);
        // If the call has failed, its replies say why.
        let _ = requests.send(pb::AppendRequest::of(self.to.0, self.to.1, request));
    }
}

async fn until(time: Option<Instant>) {
    if let Some(time) = time {
        sleep_until(time).await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn an_answer_never_stands_for_a_later_request() {
        let id = pb::LogId { term: 1, node: 1, index: 7 };
        let with_entry = pb::AppendRequest {
            entries: vec![pb::Entry { id: Some(id), payload: None }],
            ..Default::default()
        };
        let only_news = pb::AppendRequest { previous: Some(id), ..Default::default() };
        let input = stream::iter([with_entry.into(), only_news.into()]).chain(stream::pending());
        let (requests, sent) = mpsc::unbounded_channel();
        let (follower, replies) = mpsc::unbounded_channel();
        // The log is further than openraft's stream has noticed.
        let (_log, log_end) = watch::channel(9);
        let replies = UnboundedReceiverStream::new(replies);
        let mut window = Window::new((0, 1), (input, requests), replies, log_end);
        assert!(window.next().now_or_never().is_none());
        assert_eq!(sent.len(), 2);

        let matched = pb::AppendResponse { outcome: Some(Outcome::Matched(id)) };
        follower.send(Ok(matched)).unwrap();
        assert!(window.next().now_or_never().is_none());
        follower.send(Ok(matched)).unwrap();
        assert_eq!(window.next().await.unwrap(), Some(matched));
    }
}
