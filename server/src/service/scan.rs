//! Streams a range, one message at a time.
//!
//! Each message is read only when the client has room for it, and is sized to that room. Between
//! messages a scan holds a snapshot and a key, so a stalled one costs next to nothing.

use tierkv::{ErrorKind, KeyRange, Reader};
use tierkv_cluster::covers;
use tierkv_proto::v1::{Entry, ScanRequest, ScanResponse};
use tonic::Status;

use super::{
    Service,
    convert::{needed_bytes, status, unix_milliseconds},
    reply_room::ReplyRoom,
    sharding,
};
use crate::{
    admission::{Charge, SMALL_MESSAGE},
    grpc::{Admitted, Replies},
};

/// What an entry is taken to weigh until some have been read.
const TYPICAL_ENTRY: usize = 1 << 10;
/// What an entry weighs beside its key and value, in memory or on the wire.
const ENTRY_OVERHEAD: usize = 32;
/// Smaller messages would not be worth the seek that each takes.
const MIN_MESSAGE: usize = 16 << 10;

impl Service {
    pub(super) async fn scan(
        &self,
        request: Admitted<ScanRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let (mut course, namespace) = (self.course(&request)?, self.namespace(&request.namespace)?);
        sharding::check_scan(&request, namespace.sharding().is_some())?;
        let (reader, sequence) = match request.snapshot {
            0 => {
                self.check_is_all_here(&namespace)?;
                let snapshot = self.db.snapshot();
                (snapshot.namespace(&namespace).map_err(status)?, snapshot.sequence())
            }
            id => (
                self.reader_within(&request.namespace, id, |it| {
                    course.rest.is_empty() || covers(it, &course.rest)
                })?,
                0,
            ),
        };
        let (whole, with_cursor) = (course.rest.clone(), request.with_cursor);
        drop(request);

        let mut scanner = Scanner::new(reader, course.rest.clone());
        while let Some((mut message, charge)) = scanner.next(self, &mut course, replies).await? {
            message.more = course.has_more && !with_cursor;
            if message.more || !message.entries.is_empty() {
                replies.send(message, charge).await?;
            }
        }
        if with_cursor {
            let cursor =
                sharding::lone_cursor(namespace.name(), course.covered(&whole), sequence).encode();
            replies
                .send_small(ScanResponse { entries: Vec::new(), more: course.has_more, cursor })
                .await?;
        }
        Ok(())
    }

    pub(super) fn course(&self, request: &ScanRequest) -> Result<Course, Status> {
        let ScanRequest { reverse, keys_only, limit, .. } = *request;
        let (rest, remaining) = (
            self.range(&request.start, &request.end, &request.prefix)?,
            if limit == 0 { u64::MAX } else { limit },
        );
        let mut course = Course { rest, reverse, keys_only, remaining, has_more: false };
        if let Some(key) = &request.resume_after {
            self.check_key(key)?;
            course.pass(&KeyRange::key(key));
        }
        Ok(course)
    }
}

/// How far a scan has come.
pub struct Course {
    /// The keys that are still to come.
    pub rest: KeyRange,
    pub reverse: bool,
    pub keys_only: bool,
    /// How many entries the client's limit still allows.
    pub remaining: u64,
    /// Whether the limit has ended it before the range did.
    pub has_more: bool,
}

impl Course {
    /// Goes on beyond `keys`.
    pub fn pass(&mut self, keys: &KeyRange) {
        let beyond = match keys.end() {
            _ if self.reverse => KeyRange::before(keys.start()),
            Some(end) => KeyRange::starting_at(end),
            None => KeyRange::before([]),
        };
        self.rest = self.rest.intersect(&beyond);
    }

    pub fn take(&mut self, entries: &[Entry]) {
        self.remaining -= entries.len() as u64;
        entries.last().into_iter().for_each(|last| self.pass(&KeyRange::key(&last.key)));
    }

    /// The part of `whole` that a scan of it has covered, once that has ended.
    pub fn covered(&self, whole: &KeyRange) -> KeyRange {
        match self.rest.end() {
            _ if !self.has_more => whole.clone(),
            _ if !self.reverse => whole.intersect(&KeyRange::before(self.rest.start())),
            Some(end) => whole.intersect(&KeyRange::starting_at(end)),
            None => KeyRange::before([]),
        }
    }
}

/// Reads the part of a scan that one view shows.
pub struct Scanner {
    reader: Reader,
    range: KeyRange,
    entry_size: usize,
    has_ended: bool,
}

impl Scanner {
    pub fn new(reader: Reader, range: KeyRange) -> Self {
        Self { reader, range, entry_size: TYPICAL_ENTRY, has_ended: false }
    }

    /// The next message, which may be empty, once the client has room for it.
    pub async fn next(
        &mut self,
        service: &Service,
        course: &mut Course,
        replies: &Replies,
    ) -> Result<Option<(ScanResponse, Charge)>, Status> {
        if self.has_ended {
            return Ok(None);
        }
        let Course { reverse, keys_only, remaining, .. } = *course;
        let (entry_size, target) = (self.entry_size, replies.room().await?.max(MIN_MESSAGE));
        // One entry past the limit tells whether there are more.
        let wanted = remaining.saturating_add(1).min((target / entry_size).max(1) as u64);
        let charge = ReplyRoom::stream_alone(replies).charge(wanted as usize * entry_size).await?;

        let scan = self
            .reader
            .max_bytes(entry_size.max(SMALL_MESSAGE) as u64)
            .scan(self.range.intersect(&course.rest));
        let mut scan = scan.reverse(reverse).keys_only(keys_only || remaining == 0).limit(wanted);
        let mut part = Part::new(target, wanted, remaining);
        let inline = entry_size <= SMALL_MESSAGE;
        let (mut part, charge) = match inline.then(|| part.fill(|| scan.try_next())) {
            Some(Ok(())) => (part, charge),
            Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => return Err(status(error)),
            _ => {
                let fill = move || part.fill(|| scan.next()).map(|()| (part, charge));
                service.workers.reads.run(fill).await?.map_err(status)?
            }
        };
        (self.entry_size, self.has_ended) = (part.next_entry_size(), part.is_last);
        course.take(&part.message.entries);
        course.has_more = std::mem::take(&mut part.message.more);
        Ok(Some((part.message, charge)))
    }
}

/// One message in the making.
struct Part {
    message: ScanResponse,
    bytes: usize,
    target: usize,
    /// How many entries were asked of the database.
    wanted: u64,
    /// How many the client's limit still allows.
    remaining: u64,
    /// The size of a value that was too large to be read for this message.
    refused: Option<usize>,
    is_last: bool,
}

impl Part {
    fn new(target: usize, wanted: u64, remaining: u64) -> Self {
        let message = ScanResponse::default();
        Self { message, bytes: 0, target, wanted, remaining, refused: None, is_last: false }
    }

    /// Takes entries until the message is complete. After an error it can be called again.
    fn fill(
        &mut self,
        mut next: impl FnMut() -> Option<tierkv::Result<tierkv::Entry>>,
    ) -> tierkv::Result<()> {
        loop {
            let entry = match next() {
                None => {
                    self.is_last = (self.message.entries.len() as u64) < self.wanted;
                    return Ok(());
                }
                Some(Ok(entry)) => entry,
                Some(Err(error)) => {
                    self.refused = Some(needed_bytes(&error).ok_or(error)?);
                    return Ok(());
                }
            };
            if self.remaining == 0 {
                (self.message.more, self.is_last) = (true, true);
                return Ok(());
            }
            let size = entry.key.len() + entry.value.len() + ENTRY_OVERHEAD;
            if self.bytes > 0 && self.bytes + size > self.target {
                return Ok(());
            }
            self.bytes += size;
            self.remaining -= 1;
            let expires_at_ms = unix_milliseconds(entry.expires_at);
            self.message.entries.push(Entry { key: entry.key, value: entry.value, expires_at_ms });
        }
    }

    fn next_entry_size(&self) -> usize {
        match (self.refused, self.message.entries.len()) {
            _ if self.remaining == 0 => TYPICAL_ENTRY,
            (Some(size), _) => size,
            (None, 0) => TYPICAL_ENTRY,
            (None, count) => self.bytes.div_ceil(count),
        }
    }
}
