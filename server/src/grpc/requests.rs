//! Reads the messages of a call, each only after it has been admitted.

use std::{future::poll_fn, ops::Deref};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use prost::{
    Message,
    encoding::{DecodeContext, decode_key, skip_field},
};
use tonic::Status;

use super::PREFIX;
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
    stream: h2::RecvStream,
    allowance: Allowance,
    window: usize,
    limit: SizeLimit,
    /// The rest of the latest frame, and the size that it had.
    unread: Bytes,
    frame_size: usize,
}

impl Requests {
    pub(super) fn new(stream: h2::RecvStream, allowance: Allowance, window: usize) -> Self {
        let limit = SizeLimit::default();
        Self { stream, allowance, window, limit, unread: Bytes::new(), frame_size: 0 }
    }

    pub fn set_limit(&mut self, limit: SizeLimit) {
        self.limit = limit;
    }

    /// The one message of a call that is not a client stream.
    pub async fn only<M: Message + Default>(mut self) -> Result<Admitted<M>, Status> {
        let request =
            self.next::<M>().await?.ok_or_else(|| malformed("the call has no request"))?;
        if Patience::default().wait(|| request.is_wanted(), self.fill()).await?? {
            return Err(malformed("this method takes one request"));
        }
        Ok(request)
    }

    /// The next message, or `None` after the last.
    pub async fn next<M: Message + Default>(&mut self) -> Result<Option<Admitted<M>>, Status> {
        let Some(len) = self.read_prefix().await? else { return Ok(None) };
        let mut bytes = self.admit(len).await?;
        let body = self.read_body(len, &bytes).await?;

        let count = count_fields(&body)?;
        let items = if count <= FEW_ITEMS {
            bytes.resize(len + count * ITEM_COST);
            None
        } else {
            Some(self.allowance.charge(Lane::Lists, count * ITEM_COST).await?)
        };
        let message = M::decode(body).map_err(undecodable)?;
        Ok(Some(Admitted { message, bytes, items }))
    }

    async fn read_prefix(&mut self) -> Result<Option<usize>, Status> {
        let mut prefix = [0; PREFIX];
        for (index, byte) in prefix.iter_mut().enumerate() {
            if self.unread.is_empty() && !self.fill().await? {
                return if index == 0 { Ok(None) } else { Err(cut_short()) };
            }
            *byte = self.unread.get_u8();
        }
        let [compressed, len @ ..] = prefix;
        let len = u32::from_be_bytes(len) as usize;
        if compressed != 0 {
            return Err(Status::unimplemented("compressed messages are not supported"));
        }
        let SizeLimit { bytes, cause } = self.limit;
        if len > bytes {
            return Err(Status::resource_exhausted(format!(
                "a request of {len} bytes is over the limit of {bytes} bytes ({cause})"
            )));
        }
        Ok(Some(len))
    }

    async fn admit(&self, len: usize) -> Result<Charge, Status> {
        let lane = if len > SMALL_MESSAGE { Lane::Large } else { Lane::Requests };
        if len <= TINY_REQUEST {
            return Ok(self.allowance.empty(lane));
        }
        if let Some(charge) = self.allowance.try_charge(lane, len) {
            return Ok(charge);
        }
        // Meanwhile the client may fill the stream's window, and no more.
        let waiting = self.allowance.try_charge(Lane::Waiting, self.window);
        let _waiting = waiting.ok_or_else(overloaded)?;
        self.allowance.charge(lane, len).await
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
            // This fails only on a stream that has been reset, which the next line reports.
            let _ =
                self.stream.flow_control().release_capacity(std::mem::take(&mut self.frame_size));
            let Some(frame) = poll_fn(|cx| self.stream.poll_data(cx)).await else {
                return Ok(false);
            };
            self.unread = frame.map_err(|_| super::replies::client_gone())?;
            self.frame_size = self.unread.len();
        }
        Ok(true)
    }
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
            return Err(malformed(format!("a request may hold at most {MAX_ITEMS} items")));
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

fn malformed(why: impl Into<String>) -> Status {
    Status::invalid_argument(why)
}
