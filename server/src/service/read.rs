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
};
use crate::{
    admission::{Allowance, Charge, Lane, SMALL_MESSAGE},
    grpc::{Admitted, Replies},
};

/// What a value of a MultiGet is taken to need, until it is known.
const TYPICAL_VALUE: usize = 2 << 10;

/// Where the replies to one request are charged.
#[derive(Clone, Copy)]
pub struct ReplyRoom<'a> {
    allowance: &'a Allowance,
    small: Lane,
    large: Lane,
}

impl<'a> ReplyRoom<'a> {
    pub fn unary<M>(request: &Admitted<M>, replies: &'a Replies) -> Self {
        Self {
            allowance: replies.allowance(),
            small: Lane::Replies,
            large: request.large_reply_lane(),
        }
    }

    pub fn stream<M>(request: &Admitted<M>, replies: &'a Replies) -> Self {
        Self { small: Lane::Streams, ..Self::unary(request, replies) }
    }

    /// For a stream that has let go of its request.
    pub fn stream_alone(replies: &'a Replies) -> Self {
        Self { allowance: replies.allowance(), small: Lane::Streams, large: Lane::Large }
    }

    pub fn empty(&self) -> Charge {
        self.allowance.empty(self.small)
    }

    pub fn try_charge(&self, bytes: usize) -> Option<Charge> {
        (bytes <= SMALL_MESSAGE).then(|| self.allowance.try_charge(self.small, bytes))?
    }

    pub async fn charge(&self, bytes: usize) -> Result<Charge, Status> {
        let lane = if bytes > SMALL_MESSAGE { self.large } else { self.small };
        self.allowance.charge(lane, bytes).await
    }
}

impl Service {
    pub(super) async fn get(
        &self,
        request: Admitted<GetRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let reader = self.reader(&request.namespace, request.snapshot)?;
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
        let needed = match reader.max_bytes(SMALL_MESSAGE as u64).get_async(key).await {
            Ok(value) => {
                let bytes = value.as_ref().map_or(0, Bytes::len);
                match room.try_charge(bytes) {
                    Some(charge) => return Ok((value, charge)),
                    None => bytes,
                }
            }
            Err(error) => needed_bytes(&error).ok_or_else(|| status(error))?,
        };
        let key = key.clone();
        Box::pin(self.read_admitted(reader, needed, room, move |reader| reader.get(&key))).await
    }

    pub(super) async fn multi_get(
        &self,
        request: Admitted<MultiGetRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        request.keys.iter().try_for_each(|key| self.check_key(key))?;
        let reader = self.reader(&request.namespace, request.snapshot)?;
        let room = ReplyRoom::unary(&request, replies);

        // Charged first, because values pile up while others are awaited.
        let charge = room.charge((request.keys.len() * TYPICAL_VALUE).min(SMALL_MESSAGE)).await?;
        let allowed = (8 * charge.bytes()).min(SMALL_MESSAGE) as u64;
        let (values, charge) = match reader.max_bytes(allowed).multi_get_async(&request.keys).await
        {
            Ok(values) => (values, charge),
            Err(error) => {
                drop(charge);
                let needed = needed_bytes(&error).ok_or_else(|| status(error))?;
                let keys = request.keys.clone();
                self.read_admitted(reader, needed, room, move |reader| reader.multi_get(&keys))
                    .await?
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
        room: ReplyRoom<'_>,
        read: impl Fn(&Reader) -> tierkv::Result<T> + Clone + Send + 'static,
    ) -> Result<(T, Charge), Status> {
        let limits = self.db.limits();
        let limit = limits.batch_size.max(limits.value_size) as usize;
        while needed <= limit {
            let charge = room.charge(needed).await?;
            let (reader, read) = (reader.max_bytes(needed as u64), read.clone());
            match self.workers.reads.run(move || (read(&reader), charge)).await? {
                (Ok(found), charge) => return Ok((found, charge)),
                (Err(error), _) => {
                    let more = needed_bytes(&error).ok_or_else(|| status(error))?;
                    // Growing by an eighth at least ends a chase after a value that keeps growing.
                    needed = more.max((needed + needed / 8).min(limit)).max(needed + 1);
                }
            }
        }
        Err(Status::resource_exhausted(format!(
            "the reply would take {needed} bytes or more, and the limit is {limit}"
        )))
    }
}
