//! Sends the messages of a call, each charged until its last byte has left.

use std::{
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use h2::{Reason, SendStream, server::SendResponse};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header::CONTENT_TYPE};
use parking_lot::Mutex;
use prost::Message;
use tonic::{Code, Status};

use super::{PREFIX, compression, encode, faults::client_gone};
use crate::admission::{Allowance, Charge, Lane, Patience};

/// The most that one stream queues for the socket.
pub(super) const SEND_BUFFER: usize = 256 << 10;
/// What HTTP/2 keeps for a queued message beside its bytes: frames, headers and the stream.
const MESSAGE_COST: usize = 1024;

const ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");

/// Part of a message in HTTP/2's queue.
pub struct Piece {
    bytes: Bytes,
    _charge: Arc<Charge>,
}

impl Buf for Piece {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}

/// The server's half of a call.
pub struct Replies {
    allowance: Allowance,
    /// Locked only so that one task can both send and watch for cancellation.
    stream: Mutex<Stream>,
}

struct Stream {
    head: SendResponse<Piece>,
    /// Present once the headers have been sent.
    body: Option<SendStream<Piece>>,
    /// What is left of a message whose sender was stopped part of the way through.
    unfinished: Option<Unfinished>,
}

struct Unfinished {
    parts: Vec<Bytes>,
    charge: Arc<Charge>,
}

/// A message on its way out.
struct Sending<'a, P: Iterator<Item = Bytes>> {
    stream: &'a Mutex<Stream>,
    part: Bytes,
    later_parts: P,
    unsent: usize,
    has_begun: bool,
    charge: Arc<Charge>,
}

impl Replies {
    pub(super) fn new(head: SendResponse<Piece>, allowance: Allowance) -> Self {
        Self { allowance, stream: Mutex::new(Stream { head, body: None, unfinished: None }) }
    }

    pub fn allowance(&self) -> &Allowance {
        &self.allowance
    }

    /// Sends the headers, for a client that waits for them before it sends anything.
    pub fn begin(&self) -> Result<(), Status> {
        self.stream.lock().body().map(drop)
    }

    /// Waits until the client will take more, and says how much. A message that fits leaves at
    /// once, so a stream that asks first holds nothing while its client stalls.
    pub async fn room(&self) -> Result<usize, Status> {
        let room = poll_fn(|cx| self.stream.lock().poll_room(SEND_BUFFER, cx)).await?;
        // The caller may now wait for long, and other streams share the connection's window.
        self.stream.lock().body()?.reserve_capacity(0);
        Ok(room)
    }

    /// Sends a message of small, fixed size. A committed write must never be reported as refused,
    /// so this does not wait for memory, and a stall is `Unavailable`.
    pub async fn send_small(&self, message: impl Message) -> Result<(), Status> {
        let sent = self.send(message, self.allowance.empty(Lane::Replies)).await;
        sent.map_err(|status| match status.code() {
            Code::ResourceExhausted => Status::unavailable(status.message()),
            _ => status,
        })
    }

    /// Sends a message whose contents `charge` admitted.
    pub fn send(
        &self,
        message: impl Message,
        charge: Charge,
    ) -> impl Future<Output = Result<(), Status>> {
        self.send_holding(message, charge, || false)
    }

    /// Like [`send`](Self::send), for a call that holds more memory, which may be wanted too.
    pub async fn send_holding(
        &self,
        message: impl Message,
        mut charge: Charge,
        is_wanted: impl Fn() -> bool,
    ) -> Result<(), Status> {
        let len = message.encoded_len();
        charge.resize(len + MESSAGE_COST);
        let charge = Arc::new(charge);
        let wire_len = u32::try_from(len).map_err(|_| Status::internal("a reply is over 4 GiB"))?;

        let parts = encode::frame(message, wire_len);
        Sending::new(&self.stream, parts, PREFIX + len, charge).complete(is_wanted).await
    }

    /// Returns when the client has cancelled the call or gone away.
    pub async fn cancelled(&self) -> Status {
        poll_fn(|cx| self.stream.lock().poll_reset(cx)).await;
        client_gone()
    }

    /// Ends a request that has not become a call.
    pub(super) fn refuse(self, http_status: StatusCode, status: &Status) {
        let mut response = response_head();
        *response.status_mut() = http_status;
        add_status(&Err(status.clone()), response.headers_mut());
        let _ = self.stream.into_inner().head.send_response(response, true);
    }

    /// Ends the call. Failures are ignored, since they mean that nobody is listening.
    pub fn finish(mut self, outcome: &Result<(), Status>) {
        let Some(Unfinished { parts, charge }) = self.stream.get_mut().unfinished.take() else {
            return self.stream.get_mut().send_status(outcome);
        };
        // Clients would take a status after half a message for a damaged stream. A reset can stand
        // for only a few codes, so for the others the message is completed first.
        match outcome.as_ref().map_err(Status::code) {
            Err(Code::ResourceExhausted) => self.stream.get_mut().reset(Reason::ENHANCE_YOUR_CALM),
            Err(Code::Cancelled | Code::DeadlineExceeded) => {
                self.stream.get_mut().reset(Reason::CANCEL)
            }
            _ => {
                let (outcome, unsent) = (outcome.clone(), parts.iter().map(Bytes::len).sum());
                tokio::spawn(async move {
                    let rest = Sending::new(&self.stream, parts.into_iter(), unsent, charge);
                    match rest.complete(|| false).await {
                        Ok(()) => self.stream.lock().send_status(&outcome),
                        Err(_) => self.stream.lock().reset(Reason::CANCEL),
                    }
                });
            }
        }
    }
}

impl<'a, P: Iterator<Item = Bytes>> Sending<'a, P> {
    fn new(stream: &'a Mutex<Stream>, parts: P, unsent: usize, charge: Arc<Charge>) -> Self {
        Self { stream, part: Bytes::new(), later_parts: parts, unsent, has_begun: false, charge }
    }

    async fn complete(mut self, is_wanted: impl Fn() -> bool) -> Result<(), Status> {
        let mut patience = Patience::default();
        while let Some(part) = self.later_parts.next() {
            self.part = part;
            while !self.part.is_empty() {
                let (stream, part, charge) = (self.stream, &mut self.part, &self.charge);
                let step = poll_fn(|cx| stream.lock().poll_send(part, self.unsent, charge, cx));
                let sent = patience.wait(|| charge.is_wanted() || is_wanted(), step).await??;
                patience.note_progress(sent);
                (self.unsent, self.has_begun) = (self.unsent - sent, true);
            }
        }
        Ok(())
    }
}

impl<P: Iterator<Item = Bytes>> Drop for Sending<'_, P> {
    fn drop(&mut self) {
        if self.has_begun && self.unsent > 0 {
            let parts = [std::mem::take(&mut self.part)].into_iter().chain(&mut self.later_parts);
            let rest = Unfinished { parts: parts.collect(), charge: self.charge.clone() };
            self.stream.lock().unfinished = Some(rest);
        }
    }
}

impl Stream {
    fn body(&mut self) -> Result<&mut SendStream<Piece>, Status> {
        let body = match self.body.take() {
            Some(body) => body,
            None => self.head.send_response(response_head(), false).map_err(|_| client_gone())?,
        };
        Ok(self.body.insert(body))
    }

    fn send_status(&mut self, outcome: &Result<(), Status>) {
        if let Some(body) = &mut self.body {
            let mut trailers = HeaderMap::with_capacity(1);
            add_status(outcome, &mut trailers);
            let _ = body.send_trailers(trailers);
        } else {
            let mut response = response_head();
            add_status(outcome, response.headers_mut());
            let _ = self.head.send_response(response, true);
        }
    }

    fn reset(&mut self, reason: Reason) {
        self.head.send_reset(reason);
    }

    fn poll_reset(&mut self, cx: &mut Context) -> Poll<()> {
        match &mut self.body {
            Some(body) => body.poll_reset(cx).map(drop),
            None => self.head.poll_reset(cx).map(drop),
        }
    }

    fn poll_room(&mut self, wanted: usize, cx: &mut Context) -> Poll<Result<usize, Status>> {
        let body = self.body()?;
        body.reserve_capacity(wanted.min(SEND_BUFFER));
        loop {
            match body.capacity() {
                0 => ready!(body.poll_capacity(cx)).and_then(Result::ok).ok_or_else(client_gone)?,
                room => return Poll::Ready(Ok(room)),
            };
        }
    }

    /// Queues as much of `part` as the client will take. `unsent` is the rest of its message.
    fn poll_send(
        &mut self,
        part: &mut Bytes,
        unsent: usize,
        charge: &Arc<Charge>,
        cx: &mut Context,
    ) -> Poll<Result<usize, Status>> {
        let count = ready!(self.poll_room(unsent, cx))?.min(part.len());
        let piece = Piece { bytes: part.split_to(count), _charge: charge.clone() };
        self.body()?.send_data(piece, false).map_err(|_| client_gone())?;
        Poll::Ready(Ok(count))
    }
}

fn response_head() -> Response<()> {
    let mut response = Response::new(());
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert(ACCEPT_ENCODING, const { HeaderValue::from_static(compression::ACCEPTED) });
    response
}

fn add_status(outcome: &Result<(), Status>, headers: &mut HeaderMap) {
    match outcome {
        Ok(()) => drop(headers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"))),
        // The code is added first, and the message is percent-encoded, so this cannot fail.
        Err(status) => drop(status.add_header(headers)),
    }
}
