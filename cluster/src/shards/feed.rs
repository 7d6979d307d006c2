//! One watch over many shards.
//!
//! It waits on all of them with calls that bring no data, and then fetches from one at a time, once
//! its caller has room. A child is followed only once its parent's log has been read up to the split,
//! which keeps each key's changes in order.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tierkv_proto::v1::{self, event::Kind};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

use super::{RETRY_PAUSE, Shards};
use crate::base::cursor::Cursor;
use crate::base::pb::{self, effect::Edit};
use crate::base::status::no_leader;
use crate::group::{PATIENCE, QUIET_TIME};

/// The changes after a cursor.
pub struct Feed {
    shards: Arc<Shards>,
    /// Its bookmarks are kept apart, by group.
    cursor: Cursor,
    bookmarks: BTreeMap<u64, pb::Bookmark>,
    waiting: FuturesUnordered<BoxFuture<'static, Result<pb::ChangesResponse, Status>>>,
    /// The group that has changes to fetch.
    ready: Option<u64>,
}

impl Feed {
    /// Begins after `cursor`.
    pub fn new(shards: Arc<Shards>, mut cursor: Cursor) -> Self {
        let bookmarks = std::mem::take(&mut cursor.bookmarks);
        let mut feed = Self {
            shards,
            cursor,
            bookmarks: BTreeMap::new(),
            waiting: FuturesUnordered::new(),
            ready: None,
        };
        let (directory, Cursor { space, range, .. }) =
            (feed.shards.directory(), feed.cursor.clone());
        let extent = |it: &pb::Bookmark| directory.places.get(&it.group)?.shard.extent.as_ref();
        // A wider cursor has shards that never held a key of this range. A shard's start is fixed.
        let first = bookmarks
            .iter()
            .filter_map(extent)
            .map(|it| &it.start)
            .filter(|it| ***it <= *range.start())
            .max();
        let matters = |it: &pb::Extent| {
            it.space == space && (Some(&it.start) == first || range.contains(&it.start))
        };
        for bookmark in
            bookmarks.iter().filter(|it| !range.is_empty() && extent(it).is_none_or(matters))
        {
            if !feed.bookmarks.contains_key(&bookmark.group) {
                feed.follow(*bookmark);
            }
        }
        feed
    }

    /// Covers all that [`fetch`](Self::fetch) has returned.
    pub fn cursor(&self) -> Cursor {
        Cursor { bookmarks: self.bookmarks.values().copied().collect(), ..self.cursor.clone() }
    }

    /// Waits for a change, and says how many bytes it needs. Dropping the future loses nothing.
    pub async fn wait(&mut self) -> Result<u64, Status> {
        loop {
            let Some(reply) = self.waiting.next().await else {
                return std::future::pending().await;
            };
            let reply = reply?;
            if let Some(at) = reply.reached.filter(|_| reply.needed_bytes > 0) {
                self.bookmarks.insert(at.group, at);
                self.ready = Some(at.group);
                return Ok(reply.needed_bytes);
            }
            self.go_on(&reply);
        }
    }

    /// Follows each [`wait`](Self::wait). It returns whole commits of one shard, of at most `bytes`.
    pub async fn fetch(&mut self, bytes: u64) -> Result<Vec<v1::Event>, Status> {
        let Some(at) = self.ready.take().map(|group| self.bookmarks[&group]) else {
            return Ok(Vec::new());
        };
        let reply = self.shards.clone().ask(self.request(at, bytes)).await?;
        self.go_on(&reply);
        let events = reply.commits.into_iter().flat_map(|commit| {
            commit.effects.into_iter().map(move |it| event(commit.sequence, it))
        });
        Ok(events.collect())
    }

    fn go_on(&mut self, reply: &pb::ChangesResponse) {
        let at = reply.reached.unwrap_or_default();
        let Some(pb::Split { key, child }) = &reply.split else { return self.follow(at) };
        if self.cursor.range.end().is_none_or(|end| **key < *end) {
            self.follow(pb::Bookmark { group: *child, ..at });
        }
        match self.cursor.range.start() < &key[..] {
            true => self.follow(at),
            false => _ = self.bookmarks.remove(&at.group),
        }
    }

    fn follow(&mut self, at: pb::Bookmark) {
        self.bookmarks.insert(at.group, at);
        self.waiting.push(Box::pin(self.shards.clone().ask(self.request(at, 0))));
    }

    fn request(&self, after: pb::Bookmark, most_bytes: u64) -> pb::ChangesRequest {
        let extent = Some(pb::Extent::new(self.cursor.space, &self.cursor.range));
        pb::ChangesRequest { after: Some(after), extent, most_bytes }
    }
}

impl Shards {
    /// Tries each replica, since one that is new has less of the log.
    async fn ask(
        self: Arc<Self>,
        request: pb::ChangesRequest,
    ) -> Result<pb::ChangesResponse, Status> {
        let (group, space) = (
            request.after.unwrap_or_default().group,
            request.extent.as_ref().map_or(0, |it| it.space),
        );
        let mut deadline = None;
        loop {
            if !self.root.shared.state.borrow().makeup.spaces.contains_key(&space) {
                return Err(Status::not_found("the namespace was dropped"));
            }
            let (leader, place) = (
                self.route_to(group).and_then(|it| it.leader),
                self.directory().places.get(&group).cloned(),
            );
            let mut nodes = place.map(|it| it.shard.voting_nodes()).unwrap_or_default();
            let voters = nodes.len();
            nodes.retain(|&node| self.peers.is_sound(node));
            nodes.sort_by_key(|&node| (node != self.peers.me, Some(node) != leader));
            let mut refusals = Vec::new();
            for &node in &nodes {
                match self.ask_node(node, group, request.clone()).await {
                    Ok(reply) => return Ok(reply),
                    Err(status) => {
                        refusals.extend((status.code() == Code::OutOfRange).then_some(status))
                    }
                }
            }
            let is_lost = leader.is_some() && refusals.len() == voters;
            if let Some(refusal) = refusals.pop().filter(|_| is_lost) {
                return Err(refusal);
            } else if Instant::now() > *deadline.get_or_insert(Instant::now() + PATIENCE) {
                return Err(no_leader());
            }
            sleep(5 * RETRY_PAUSE).await;
        }
    }

    async fn ask_node(
        &self,
        node: u64,
        group: u64,
        request: pb::ChangesRequest,
    ) -> Result<pb::ChangesResponse, Status> {
        if node == self.peers.me {
            return self.group(group)?.changes(request).await;
        }
        let mut client = self.peers.bulk(node)?;
        Ok(timeout(QUIET_TIME + PATIENCE, client.changes(request))
            .await
            .map_err(|_| no_leader())??
            .into_inner())
    }
}

fn event(sequence: u64, effect: pb::Effect) -> v1::Event {
    let of = |kind: Kind| v1::Event {
        kind: kind.into(),
        key: effect.key,
        sequence,
        ..Default::default()
    };
    match effect.edit {
        Some(Edit::Value(value)) => {
            v1::Event { value, expires_at_ms: effect.expiry_ms.unwrap_or(0), ..of(Kind::Put) }
        }
        Some(Edit::DeleteUpTo(end)) => v1::Event { end, ..of(Kind::DeleteRange) },
        None => of(Kind::Delete),
    }
}
