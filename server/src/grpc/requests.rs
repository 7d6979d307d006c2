//! Reads the messages of a call, each only after it has been admitted.

use std::{future::poll_fn, ops::Deref};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use prost::{
    Message,
    encoding::{DecodeContext, decode_key, skip_field},
};
use tonic::Status;

use super::{
    PREFIX,
    compression::{self, Encoding},
    faults::{malformed, not_one_request},
    inbox::Inbox,
};
use crate::{
    admission::{Allowance, Charge, Lane, Patience, SMALL_MESSAGE, overloaded},
    limits::SizeLimit,
};

/// The most keys, mutations and conditions, or operations in one request.
const MAX_ITEMS: usize = 65_536;
/// Beside its items, a request has a few fields of its own.
const OTHER_FIELDS: usize = 4;
/// What an item costs once decoded and handed to the database, beyond its bytes.
const ITEM_COST: usize = 256;
/// The decoded form of up to this many items is charged without waiting.
const FEW_ITEMS: usize = 256;

/// A request of this size never waits: it weighs less than the call that carries it.
const TINY_REQUEST: usize = 1024;
/// A compressed request that comes to no more than this is decoded on the spot.
const QUICKLY_DECODED: usize = 64 << 10;

/// A request with the charges that cover it. Work that may outlive its call must own this.
pub struct Admitted<M> {
    message: M,
    bytes: Charge,
    items: Option<Charge>,
}

impl<M> Admitted<M> {
    /// Whether some call is waiting for the memory that this holds.
    pub fn is_wanted(&self) -> bool {
        self.bytes.is_wanted() || self.items.as_ref().is_some_and(Charge::is_wanted)
    }

    /// Where a large reply to this request may wait without a deadlock.
    pub fn large_reply_lane(&self) -> Lane {
        let holds_large = self.bytes.lane() == Lane::Large || self.items.is_some();
        if holds_large { Lane::Overflow } else { Lane::Large }
    }
}

impl<M> Deref for Admitted<M> {
    type Target = M;

    fn deref(&self) -> &M {
        &self.message
    }
}

/// The client's half of a call.
pub struct Requests {
    inbox: Inbox,
    encoding: Encoding,
    allowance: Allowance,
    window: usize,
    limit: SizeLimit,
    is_stream: bool,
    /// The rest of the latest piece from the inbox.
    unread: Bytes,
}

impl Requests {
    pub(super) fn new(
        inbox: Inbox,
        encoding: Encoding,
        allowance: Allowance,
        window: usize,
    ) -> Self {
        let limit = SizeLimit::default();
        Self { inbox, encoding, allowance, window, limit, is_stream: true, unread: Bytes::new() }
    }

    pub fn set_limit(&mut self, limit: SizeLimit) {
        self.limit = limit;
    }

    /// The one message of a call that is not a client stream.
    pub async fn only<M: Message + Default>(mut self) -> Result<Admitted<M>, Status> {
        self.is_stream = false;
        let request = self.next::<M>().await?.ok_or_else(not_one_request)?;
        if Patience::default().wait(|| request.is_wanted(), self.fill()).await?? {
            return Err(not_one_request());
        }
        Ok(request)
    }

    /// The next message, or `None` after the last.
    pub async fn next<M: Message + Default>(&mut self) -> Result<Option<Admitted<M>>, Status> {
        let Some((is_compressed, len)) = self.read_prefix().await? else { return Ok(None) };
        let lane = match (is_compressed, lane_for(len)) {
            (true, Lane::Large) => Lane::LargeCompressed,
            (true, _) => Lane::Compressed,
            (false, lane) => lane,
        };
        let mut bytes = self.admit(lane, len, len).await?;
        let mut body = self.read_body(len, &bytes).await?;
        if is_compressed {
            (body, bytes) = Box::pin(self.decompress(body, bytes)).await?;
        }

        let count = count_fields(&body)?;
        let items = if count <= FEW_ITEMS {
            bytes.resize(body.len() + count * ITEM_COST);
            None
        } else {
            Some(self.allowance.charge(Lane::Lists, count * ITEM_COST).await?)
        };
        let message = M::decode(body).map_err(undecodable)?;
        Ok(Some(Admitted { message, bytes, items }))
    }

    /// Whether the next message is compressed, and its length.
    async fn read_prefix(&mut self) -> Result<Option<(bool, usize)>, Status> {
        let mut prefix = [0; PREFIX];
        for (index, byte) in prefix.iter_mut().enumerate() {
            if self.unread.is_empty() && !self.fill().await? {
                return if index == 0 { Ok(None) } else { Err(cut_short()) };
            }
            *byte = self.unread.get_u8();
        }
        let [compressed, len @ ..] = prefix;
        let len = u32::from_be_bytes(len) as usize;
        match compressed {
            0 => {}
            1 => self.encoding.check()?,
            _ => return Err(malformed("a message's compression flag is neither 0 nor 1")),
        }
        let SizeLimit { bytes, cause } = self.limit;
        if len > bytes {
            return Err(Status::resource_exhausted(format!(
                "a request of {len} bytes is over the limit of {bytes} bytes ({cause})"
            )));
        }
        Ok(Some((compressed == 1, len)))
    }

    /// Charges `len` bytes of a message, of which the client has yet to send up to `unsent`.
    async fn admit(&self, lane: Lane, len: usize, unsent: usize) -> Result<Charge, Status> {
        if len <= TINY_REQUEST {
            return Ok(self.allowance.empty(lane));
        }
        if let Some(charge) = self.allowance.try_charge(lane, len) {
            return Ok(charge);
        }
        // Meanwhile the client may fill the stream's window, and no more.
        let mut buffered = self.window;
        if !self.is_stream {
            self.inbox.expect_at_most(unsent);
            buffered = buffered.min(unsent);
        }
        let _waiting = self.allowance.try_charge(Lane::Waiting, buffered).ok_or_else(overloaded)?;
        self.allowance.charge(lane, len).await
    }

    /// The message inside `body`, which is limited and charged as if it had been sent plain.
    async fn decompress(&self, body: Bytes, held: Charge) -> Result<(Bytes, Charge), Status> {
        let (encoding, SizeLimit { bytes: most, cause }) = (self.encoding, self.limit);
        if body.len() <= QUICKLY_DECODED
            && let Some(message) =
                encoding.decode(&body, 4 * body.len(), most.min(QUICKLY_DECODED))?
            && let Some(charge) = self.allowance.try_charge(Lane::Requests, message.len())
        {
            return Ok((message, charge));
        }
        // It is decoded twice, since memory is admitted only for a known size.
        let measure = move || Ok((encoding.measure(&body, most)?, body, held));
        let (len, body, held) = compression::on_thread(measure).await?;
        if len > most {
            return Err(Status::resource_exhausted(format!(
                "a request is over the limit of {most} bytes ({cause}) once decompressed"
            )));
        }
        let charge = self.admit(lane_for(len), len, 0).await?;
        compression::on_thread(move || {
            let (_held, message) = (held, encoding.decode(&body, len, len)?);
            Ok((message.ok_or_else(|| Status::internal("a request changed its size"))?, charge))
        })
        .await
    }

    async fn read_body(&mut self, len: usize, charge: &Charge) -> Result<Bytes, Status> {
        let mut body = BytesMut::with_capacity(len);
        let mut patience = Patience::default();
        while body.len() < len {
            if self.unread.is_empty()
                && !patience.wait(|| charge.is_wanted(), self.fill()).await??
            {
                return Err(cut_short());
            }
            let count = self.unread.len().min(len - body.len());
            body.put_slice(&self.unread[..count]);
            self.unread.advance(count);
            patience.note_progress(count);
        }
        Ok(body.freeze())
    }

    /// Waits for unread bytes. Returns false at the end of the stream.
    async fn fill(&mut self) -> Result<bool, Status> {
        while self.unread.is_empty() {
            match poll_fn(|cx| self.inbox.poll_next(cx)).await? {
                Some(piece) => self.unread = piece,
                None => return Ok(false),
            }
        }
        Ok(true)
    }
}

fn lane_for(len: usize) -> Lane {
    if len > SMALL_MESSAGE { Lane::Large } else { Lane::Requests }
}

/// Two bytes on the wire can decode to hundreds in memory, so items are counted first.
/// No request has a repeated field below its top level.
fn count_fields(mut body: &[u8]) -> Result<usize, Status> {
    let mut count = 0;
    while !body.is_empty() {
        let (tag, wire_type) = decode_key(&mut body).map_err(undecodable)?;
        skip_field(wire_type, tag, &mut body, DecodeContext::default()).map_err(undecodable)?;
        count += 1;
        if count > MAX_ITEMS + OTHER_FIELDS {
            let why = format!("a request may hold at most {MAX_ITEMS} items");
            return Err(Status::invalid_argument(why));
        }
    }
    Ok(count)
}

fn undecodable(error: prost::DecodeError) -> Status {
    malformed(error.to_string())
}

fn cut_short() -> Status {
    malformed("the request ends in the middle of a message")
}
