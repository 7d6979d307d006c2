//! Point reads.
//!
//! The size of a reply is known only once it has been read. If there is no room for it then, it is
//! dropped, and read again after its bytes have been admitted.

use bytes::Bytes;
use tierkv::Reader;
use tierkv_proto::v1::{GetRequest, GetResponse, MultiGetRequest, MultiGetResponse};
use tonic::Status;

use super::{
    Service,
    convert::{needed_bytes, status},
    reply_room::ReplyRoom,
};
use crate::{
    admission::{Charge, SMALL_MESSAGE},
    grpc::{Admitted, Replies},
    limits::SizeLimit,
};

/// What a value of a MultiGet is taken to need, until it is known.
pub const TYPICAL_VALUE: usize = 2 << 10;

impl Service {
    pub(super) async fn get(
        &self,
        request: Admitted<GetRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let reader = self.reader(&request.namespace, request.snapshot, &[&request.key])?;
        let room = ReplyRoom::unary(&request, replies);
        let (value, charge) = self.read_value(reader, &request.key, room).await?;
        drop(request);
        replies.send(GetResponse { value }, charge).await
    }

    /// The value of `key`, and the charge for it.
    pub(super) async fn read_value(
        &self,
        reader: Reader,
        key: &Bytes,
        room: ReplyRoom<'_>,
    ) -> Result<(Option<Bytes>, Charge), Status> {
        self.check_key(key)?;
        let needed = match self.read_small(&reader, key).await? {
            Read::Done(value) => match room.try_charge(size(&value)) {
                Some(charge) => return Ok((value, charge)),
                None => size(&value),
            },
            Read::Needs(bytes) => bytes,
        };
        let (owned, limit) = (key.clone(), SizeLimit::value_reply(&self.db.limits()));
        let read = self.read_admitted(reader, needed, limit, room, move |it| it.get(&owned));
        let (value, charge) = Box::pin(read).await?;
        self.large_values.note(key, size(&value));
        Ok((value, charge))
    }

    /// Reads on this thread, unless the value is large.
    pub(super) async fn read_small(
        &self,
        reader: &Reader,
        key: &[u8],
    ) -> Result<Read<Option<Bytes>>, Status> {
        if let Some(bytes) = self.large_values.size(key) {
            return Ok(Read::Needs(bytes));
        }
        let read = Read::of(reader.max_bytes(SMALL_MESSAGE as u64).get_async(key).await)?;
        if let Read::Needs(bytes) = read {
            self.large_values.note(key, bytes);
        }
        Ok(read)
    }

    pub(super) async fn multi_get(
        &self,
        request: Admitted<MultiGetRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        request.keys.iter().try_for_each(|key| self.check_key(key))?;
        let reader = self.reader(&request.namespace, request.snapshot, &request.keys)?;
        let room = ReplyRoom::unary(&request, replies);

        let known: usize = request.keys.iter().filter_map(|key| self.large_values.size(key)).sum();
        // Charged first, because values pile up while others are awaited.
        let charge = room.charge((request.keys.len() * TYPICAL_VALUE).min(SMALL_MESSAGE)).await?;
        let allowed = (8 * charge.bytes()).min(SMALL_MESSAGE) as u64;
        let attempt = match known {
            0 => Read::of(reader.max_bytes(allowed).multi_get_async(&request.keys).await)?,
            _ => Read::Needs(known),
        };
        let (values, charge) = match attempt {
            Read::Done(values) => (values, charge),
            Read::Needs(needed) => {
                drop(charge);
                let keys = request.keys.clone();
                let read = move |reader: &Reader| reader.multi_get(&keys);
                let limit = SizeLimit::multi_get_reply(self.db.memory(), &self.db.limits());
                let (values, charge) =
                    self.read_admitted(reader, needed, limit, room, read).await?;
                for (key, value) in request.keys.iter().zip(&values) {
                    self.large_values.note(key, size(value));
                }
                (values, charge)
            }
        };
        drop(request);
        let values = values.into_iter().map(|value| GetResponse { value }).collect();
        replies.send(MultiGetResponse { values }, charge).await
    }

    /// Waits for `needed` bytes and reads, again if the data has grown meanwhile. This is done on
    /// another thread, since even copying so much would stall the runtime.
    async fn read_admitted<T: Send + 'static>(
        &self,
        reader: Reader,
        mut needed: usize,
        SizeLimit { bytes: limit, cause }: SizeLimit,
        room: ReplyRoom<'_>,
        read: impl Fn(&Reader) -> tierkv::Result<T> + Clone + Send + 'static,
    ) -> Result<(T, Charge), Status> {
        // The first figure may be an estimate, so it alone refuses nothing.
        needed = needed.min(limit);
        while needed <= limit {
            let charge = room.charge(needed).await?;
            let (db, reader, read) =
                (self.db.clone(), reader.max_bytes(needed as u64), read.clone());
            let work = move || {
                // For a moment, RocksDB has a copy too.
                let _copy = (needed > SMALL_MESSAGE).then(|| db.reserve_memory(needed as u64));
                (read(&reader), charge)
            };
            let (outcome, charge) = self.workers.reads.run(work).await?;
            match Read::of(outcome)? {
                Read::Done(found) => return Ok((found, charge)),
                // Growing by an eighth at least ends a chase after a value that keeps growing.
                Read::Needs(more) => {
                    needed = more.max((needed + needed / 8).min(limit)).max(needed + 1)
                }
            }
        }
        Err(too_large(needed, SizeLimit { bytes: limit, cause }))
    }
}

pub fn too_large(needed: usize, SizeLimit { bytes, cause }: SizeLimit) -> Status {
    Status::resource_exhausted(format!(
        "the reply would take {needed} bytes or more, and the limit is {bytes} ({cause})"
    ))
}

/// The outcome of a read that was allowed only so many bytes.
pub enum Read<T> {
    Done(T),
    Needs(usize),
}

impl<T> Read<T> {
    pub fn of(outcome: tierkv::Result<T>) -> Result<Self, Status> {
        let refused = |error| needed_bytes(&error).map(Self::Needs).ok_or_else(|| status(error));
        outcome.map(Self::Done).or_else(refused)
    }
}

fn size(value: &Option<Bytes>) -> usize {
    value.as_ref().map_or(0, Bytes::len)
}
