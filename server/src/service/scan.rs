//! Streams a range, one message at a time.
//!
//! Each message is read only when the client has room for it, and is sized to that room. Between
//! messages a scan holds a snapshot and a key, so a stalled one costs next to nothing.

use bytes::Bytes;
use tierkv::ErrorKind;
use tierkv_proto::v1::{Entry, ScanRequest, ScanResponse};
use tonic::Status;

use super::{
    Service,
    convert::{needed_bytes, status, unix_milliseconds},
    reply_room::ReplyRoom,
};
use crate::{
    admission::SMALL_MESSAGE,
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
        let range = self.range(&request.start, &request.end, &request.prefix)?;
        request.resume_after.iter().try_for_each(|key| self.check_key(key))?;
        let reader = match request.snapshot {
            0 => self
                .db
                .snapshot()
                .namespace(&self.namespace(&request.namespace)?)
                .map_err(status)?,
            id => self.reader(&request.namespace, id)?,
        };
        let ScanRequest { reverse, keys_only, limit, .. } = *request;
        let mut position = request.resume_after.as_deref().map(Bytes::copy_from_slice);
        drop(request);

        let room = ReplyRoom::stream_alone(replies);
        let mut remaining = if limit == 0 { u64::MAX } else { limit };
        let mut entry_size = TYPICAL_ENTRY;
        loop {
            let target = replies.room().await?.max(MIN_MESSAGE);
            // One entry past the limit tells whether there are more.
            let wanted = remaining.saturating_add(1).min((target / entry_size).max(1) as u64);
            let charge = room.charge(wanted as usize * entry_size).await?;

            let mut scan =
                reader.max_bytes(entry_size.max(SMALL_MESSAGE) as u64).scan(range.clone());
            scan = scan.reverse(reverse).keys_only(keys_only || remaining == 0).limit(wanted);
            if let Some(key) = &position {
                scan = scan.after(key);
            }
            let mut part = Part::new(target, wanted, remaining);
            let inline = entry_size <= SMALL_MESSAGE;
            let (part, charge) = match inline.then(|| part.fill(|| scan.try_next())) {
                Some(Ok(())) => (part, charge),
                Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => {
                    return Err(status(error));
                }
                _ => {
                    let fill = move || part.fill(|| scan.next()).map(|()| (part, charge));
                    self.workers.reads.run(fill).await?.map_err(status)?
                }
            };

            remaining = part.remaining;
            entry_size = part.next_entry_size();
            if let Some(last) = part.message.entries.last() {
                position = Some(Bytes::copy_from_slice(&last.key));
            }
            if part.message.more || !part.message.entries.is_empty() {
                replies.send(part.message, charge).await?;
            }
            if part.is_last {
                return Ok(());
            }
        }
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
