//! Sends the messages of a call, each charged until its last byte has left.

use std::{
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use h2::{Reason, SendStream, server::SendResponse};
use http::{HeaderMap, HeaderValue, Response, header::CONTENT_TYPE};
use parking_lot::Mutex;
use prost::Message;
use tonic::{Code, Status};

use super::{PREFIX, encode};
use crate::admission::{Allowance, Charge, Lane, Patience};

/// The most that one stream queues for the socket.
pub(super) const SEND_BUFFER: usize = 256 << 10;
/// What HTTP/2 keeps for a queued message beside its bytes: frames, headers and the stream.
const MESSAGE_COST: usize = 1024;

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
    inside_message: bool,
}

impl Replies {
    pub(super) fn new(head: SendResponse<Piece>, allowance: Allowance) -> Self {
        Self { allowance, stream: Mutex::new(Stream { head, body: None, inside_message: false }) }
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

        let mut unsent = PREFIX + len;
        let mut patience = Patience::default();
        for mut part in encode::frame(message, wire_len) {
            while !part.is_empty() {
                let step =
                    poll_fn(|cx| self.stream.lock().poll_send(&mut part, unsent, &charge, cx));
                let sent = patience.wait(|| charge.is_wanted() || is_wanted(), step).await??;
                patience.note_progress(sent);
                unsent -= sent;
            }
        }
        Ok(())
    }

    /// Returns when the client has cancelled the call or gone away.
    pub async fn cancelled(&self) -> Status {
        poll_fn(|cx| self.stream.lock().poll_reset(cx)).await;
        client_gone()
    }

    /// Ends the call. Failures are ignored, since they mean that nobody is listening.
    pub fn finish(self, outcome: &Result<(), Status>) {
        let Stream { mut head, body, inside_message } = self.stream.into_inner();
        match body {
            None => {
                let mut response = response_head();
                add_status(outcome, response.headers_mut());
                let _ = head.send_response(response, true);
            }
            // Clients would take a status after half a message for a damaged stream.
            Some(mut body) if inside_message => body.send_reset(match outcome {
                Err(status) if status.code() == Code::ResourceExhausted => {
                    Reason::ENHANCE_YOUR_CALM
                }
                _ => Reason::CANCEL,
            }),
            Some(mut body) => {
                let mut trailers = HeaderMap::with_capacity(1);
                add_status(outcome, &mut trailers);
                let _ = body.send_trailers(trailers);
            }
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
        self.inside_message = count < unsent;
        Poll::Ready(Ok(count))
    }
}

fn response_head() -> Response<()> {
    let mut response = Response::new(());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

fn add_status(outcome: &Result<(), Status>, headers: &mut HeaderMap) {
    match outcome {
        Ok(()) => drop(headers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"))),
        // The code is added first, and the message is percent-encoded, so this cannot fail.
        Err(status) => drop(status.add_header(headers)),
    }
}

pub(super) fn client_gone() -> Status {
    Status::cancelled("the client cancelled the call")
}
