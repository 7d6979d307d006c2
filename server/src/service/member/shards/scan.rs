//! Scans, one shard after another.

use bytes::Bytes;
use tierkv::KeyRange;
use tierkv_cluster::{Bookmark, Cursor, Spot};
use tierkv_proto::v1;
use tonic::Status;

use super::{Source, Space};
use crate::{
    admission::Charge,
    grpc::Admitted,
    service::{
        Method,
        member::{
            relay::{Broken, Relayed},
            seat::no_reply,
        },
        reply_room::ReplyRoom,
        scan::{Course, Scanner},
        sharding,
    },
};

/// A scan in progress. Each shard says itself where it ends, so no key is passed over or met twice.
pub struct Walk<'a> {
    space: Space<'a>,
    course: Course,
    whole: KeyRange,
    stale: bool,
    leg: Option<Leg<'a>>,
    bookmarks: Vec<Bookmark>,
}

/// The part of it in one shard.
enum Leg<'a> {
    Here(Scanner, KeyRange, Bookmark),
    /// The other node ends with a cursor, which says what it has covered.
    There(Relayed<'a>),
}

impl<'a> Space<'a> {
    pub async fn scan(&self, request: Admitted<v1::ScanRequest>) -> Result<(), Status> {
        let (replies, is_forwarded) = (self.seat.replies, self.seat.is_forwarded());
        sharding::check_scan(&request, true)?;
        let (mut walk, with_cursor) = (self.walk(&request)?, request.with_cursor || is_forwarded);
        drop(request);
        while let Some((entries, charge)) = walk.next().await? {
            replies.send(v1::ScanResponse { entries, ..Default::default() }, charge).await?;
        }
        let cursor = if with_cursor { walk.cursor().encode() } else { Bytes::new() };
        if with_cursor || walk.course.has_more {
            let charge = ReplyRoom::stream_alone(replies).charge(cursor.len()).await?;
            replies
                .send(
                    v1::ScanResponse { entries: Vec::new(), more: walk.course.has_more, cursor },
                    charge,
                )
                .await?;
        }
        Ok(())
    }

    pub(super) fn walk(&self, request: &v1::ScanRequest) -> Result<Walk<'a>, Status> {
        let course = self.seat.service.course(request)?;
        Ok(Walk {
            space: self.clone(),
            whole: course.rest.clone(),
            course,
            stale: request.stale,
            leg: None,
            bookmarks: Vec::new(),
        })
    }

    /// Where a watch of `range` begins that is to report the changes from now on.
    pub(super) async fn cursor_now(&self, range: KeyRange) -> Result<Cursor, Status> {
        let (mut course, mut bookmarks) =
            (self.seat.service.course(&v1::ScanRequest::default())?, Vec::new());
        (course.rest, course.remaining) = (range.clone(), 0);
        while !course.rest.is_empty() {
            let (shard, bookmark) = match self.persist(true, || self.begin(&course, false)).await? {
                Leg::Here(_, shard, bookmark) => (shard, vec![bookmark]),
                Leg::There(mut call) => loop {
                    let part =
                        call.next::<v1::ScanResponse>(None).await.map_err(Broken::of_read)?;
                    let cursor = part.ok_or_else(no_reply)?.0.cursor;
                    if !cursor.is_empty() {
                        break Cursor::decode(&cursor).map(|it| (it.range, it.bookmarks))?;
                    }
                },
            };
            course.pass(&shard);
            bookmarks.extend(bookmark);
        }
        Ok(Cursor { cluster: self.seat.member.shards.cluster(), space: self.id, range, bookmarks })
    }

    async fn begin(&self, course: &Course, stale: bool) -> Result<Leg<'a>, Status> {
        let Course { rest, reverse, keys_only, remaining, .. } = course;
        let spot = if *reverse { Spot::Before(rest.end()) } else { Spot::At(rest.start()) };
        match self.source(spot, stale).await? {
            Source::Here(view) => Ok(Leg::Here(
                Scanner::new(view.reader, view.range.clone()),
                view.range,
                view.bookmark,
            )),
            Source::Node(node) => {
                let request = v1::ScanRequest {
                    start: Bytes::copy_from_slice(rest.start()),
                    end: Bytes::copy_from_slice(rest.end().unwrap_or_default()),
                    // With none remaining, one key tells whether there are more.
                    limit: *remaining.max(&1),
                    keys_only: *keys_only || *remaining == 0,
                    reverse: *reverse,
                    namespace: self.name(),
                    stale,
                    ..Default::default()
                };
                let mut call =
                    self.seat.call(node, Method::Scan, request).await.map_err(Broken::of_read)?;
                call.next_length().await.map_err(Broken::of_read)?;
                Ok(Leg::There(call))
            }
        }
    }
}

impl Walk<'_> {
    /// The next entries, of which there is one at least.
    pub async fn next(&mut self) -> Result<Option<(Vec<v1::Entry>, Charge)>, Status> {
        let Self { space, course, stale, bookmarks, .. } = self;
        let (replies, room) = (space.seat.replies, ReplyRoom::stream_alone(space.seat.replies));
        loop {
            let Some(leg) = &mut self.leg else {
                if course.has_more
                    || course.rest.is_empty()
                    || space.seat.is_forwarded() && !bookmarks.is_empty()
                {
                    return Ok(None);
                }
                let begun = &*course;
                self.leg = Some(space.persist(true, || space.begin(begun, *stale)).await?);
                continue;
            };
            let (shard, marks) = match leg {
                Leg::Here(scanner, shard, bookmark) => {
                    match scanner.next(space.seat.service, course, replies).await? {
                        Some((part, _)) if part.entries.is_empty() => continue,
                        Some((part, charge)) => return Ok(Some((part.entries, charge))),
                        None => (shard.clone(), vec![*bookmark]),
                    }
                }
                Leg::There(call) => {
                    replies.room().await?;
                    let part =
                        call.next::<v1::ScanResponse>(Some(room)).await.map_err(Broken::of_read)?;
                    let (part, charge) = part.ok_or_else(no_reply)?;
                    course.has_more |=
                        part.more || course.remaining == 0 && !part.entries.is_empty();
                    if part.cursor.is_empty() && course.has_more {
                        continue;
                    } else if part.cursor.is_empty() {
                        course.take(&part.entries);
                        return Ok(Some((part.entries, charge.unwrap_or_else(|| room.empty()))));
                    }
                    Cursor::decode(&part.cursor).map(|it| (it.range, it.bookmarks))?
                }
            };
            if space.seat.is_forwarded() {
                self.whole = shard.clone();
            }
            if !course.has_more {
                course.pass(&shard);
            }
            bookmarks.extend(marks);
            self.leg = None;
        }
    }

    /// For another node it names the whole shard.
    fn cursor(&mut self) -> Cursor {
        let seat = self.space.seat;
        let range =
            if seat.is_forwarded() { self.whole.clone() } else { self.course.covered(&self.whole) };
        Cursor {
            cluster: seat.member.shards.cluster(),
            space: self.space.id,
            range,
            bookmarks: std::mem::take(&mut self.bookmarks),
        }
    }
}
