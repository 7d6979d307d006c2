//! Streams changes. They wait in the database's one shared history until the client has room.

use std::{
    task::{Context, Poll, Waker},
    time::Duration,
};

use tierkv::{Change, Commit, Watcher};
use tierkv_proto::v1::{Event, WatchRequest, WatchResponse, event::Kind};
use tonic::Status;

use super::{
    Service,
    convert::{status, unix_milliseconds},
    reply_room::ReplyRoom,
    sharding,
};
use crate::grpc::{Admitted, Replies};

/// How often a quiet watch hears that its resume point has advanced.
pub const PROGRESS_PERIOD: Duration = Duration::from_secs(5);

impl Service {
    pub(super) async fn watch(
        &self,
        request: Admitted<WatchRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let _slot = self.watchers.take()?;
        let namespace = self.namespace(&request.namespace)?;
        let range = self.range(&request.start, &request.end, &request.prefix)?;
        let open = |after| namespace.watch(range.clone(), after).map_err(status);
        self.check_is_all_here(&namespace)?;
        let cursor_at = |sequence| sharding::lone_cursor(namespace.name(), range.clone(), sequence);
        let cursor = sharding::cursor_of(&request, namespace.sharding().is_some())?;
        let cursor =
            cursor.map(|it| it.narrow(0, cursor_at(0).space, range.clone())).transpose()?;
        let mut watcher = open(
            cursor.and_then(|it| Some(it.bookmarks.first()?.sequence)).or(request.after_sequence),
        )?;
        let reply = |events, sequence| match namespace.sharding() {
            Some(_) => WatchResponse { events, sequence: 0, cursor: cursor_at(sequence).encode() },
            None => WatchResponse { events, sequence, ..Default::default() },
        };
        drop(request);

        let room = ReplyRoom::stream_alone(replies);
        let mut reported = watcher.position();
        replies.send_small(reply(Vec::new(), reported)).await?;
        loop {
            let target = replies.room().await?;
            let Ok(first) = tokio::time::timeout(PROGRESS_PERIOD, watcher.recv_async()).await
            else {
                let sequence = watcher.position();
                if std::mem::replace(&mut reported, sequence) != sequence {
                    replies.send_small(reply(Vec::new(), sequence)).await?;
                }
                continue;
            };
            let mut part = Part::default();
            part.add(first.map_err(status)?);
            let charge = match room.try_charge(part.bytes) {
                Some(charge) => charge,
                None => {
                    // Holding the commit while waiting would keep it in memory, uncounted.
                    let (needed, before) = (part.bytes, part.message.sequence - 1);
                    (watcher, part) = (open(Some(before))?, Part::default());
                    let charge = room.charge(needed).await?;
                    part.add(watcher.recv_async().await.map_err(status)?);
                    charge
                }
            };
            let end = part.top_up(&mut watcher, target);
            if matches!(end, Ok(TopUp::PutBack)) {
                watcher = open(Some(part.message.sequence))?;
            }
            reported = part.message.sequence;
            replies.send(reply(part.message.events, reported), charge).await?;
            end?;
        }
    }
}

/// One message in the making.
#[derive(Default)]
struct Part {
    message: WatchResponse,
    bytes: usize,
}

enum TopUp {
    Done,
    /// A commit was taken that does not fit, so the watcher must go back.
    PutBack,
}

impl Part {
    /// Adds the commits that are ready, up to about `target` bytes.
    fn top_up(&mut self, watcher: &mut Watcher, target: usize) -> Result<TopUp, Status> {
        while self.bytes < target {
            let Poll::Ready(commit) = watcher.poll_recv(&mut Context::from_waker(Waker::noop()))
            else {
                break;
            };
            let mut next = Self::default();
            next.add(commit.map_err(status)?);
            if next.bytes > target {
                return Ok(TopUp::PutBack);
            }
            self.bytes += next.bytes;
            self.message.sequence = next.message.sequence;
            self.message.events.append(&mut next.message.events);
        }
        Ok(TopUp::Done)
    }

    fn add(&mut self, commit: Commit) {
        self.message.sequence = commit.sequence;
        for change in commit.changes {
            let event = Event { sequence: commit.sequence, ..event(change) };
            self.bytes +=
                size_of::<Event>() + event.key.len() + event.value.len() + event.end.len();
            self.message.events.push(event);
        }
    }
}

fn event(change: Change) -> Event {
    let of = |kind: Kind, key| Event { kind: kind.into(), key, ..Event::default() };
    match change {
        Change::Put { key, value, expires_at, .. } => {
            Event { value, expires_at_ms: unix_milliseconds(expires_at), ..of(Kind::Put, key) }
        }
        Change::Delete { key, .. } => of(Kind::Delete, key),
        Change::DeleteRange { start, end, .. } => Event { end, ..of(Kind::DeleteRange, start) },
        _ => Event::default(),
    }
}
