//! Drives one HTTP/2 connection and starts its calls.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use h2::server::{Connection, SendResponse};
use http::Request;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    Call, Replies, Requests,
    compression::Encoding,
    cork::{Corked, RATION},
    head::{self, MAX_HEADERS},
    inbox::{Gatherer, Inbox},
    mute::MutingWaker,
    replies::{Piece, SEND_BUFFER},
};
use crate::admission::{Allowance, Patience};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Clients queue their calls beyond this many on one connection.
const STREAMS_PER_CONNECTION: u32 = 1024;
/// Each stream's window is what bounds memory. Were the connection's window to run out, requests
/// that wait for admission would block the admitted ones behind them.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
/// What `h2` may spend on tiny frames until they are gathered. It counts up to 256 bytes for a
/// frame, which takes 10 or more on the wire, and the last read may overrun the ration.
const TINY_FRAME_BUDGET: usize = 4 * RATION / 10 * 256;

/// Answers the calls of a connection.
pub trait Handler {
    fn handle(&self, call: Call) -> impl Future<Output = ()> + Send + 'static + use<Self>;
}

/// Serves calls until the client leaves. Once `stop` returns, only those in progress are served.
pub async fn serve_connection(
    socket: impl AsyncRead + AsyncWrite + Unpin,
    allowance: Allowance,
    stream_window: u32,
    handler: impl Handler,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let socket = Corked::new(socket);
    let handshake = h2::server::Builder::new()
        .initial_window_size(stream_window)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .data_frame_budget(TINY_FRAME_BUDGET)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .max_concurrent_reset_streams(STREAMS_PER_CONNECTION as usize)
        .max_pending_accept_reset_streams(STREAMS_PER_CONNECTION as usize)
        .max_header_list_size(MAX_HEADERS)
        .max_send_buffer_size(SEND_BUFFER)
        .handshake(socket.clone());
    let http2 = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await?;
    let http2 = http2.map_err(io::Error::other)?;
    let window = stream_window as usize;
    // A tokio task keeps one waker for its life.
    let waker = MutingWaker::new(poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
    let inboxes = Vec::new();
    let mut driver =
        Driver { http2, socket, allowance, window, handler, waker, inboxes, stall: None };

    let mut stop = pin!(stop);
    let mut stopping = false;
    poll_fn(|cx| {
        if !stopping && stop.as_mut().poll(cx).is_ready() {
            stopping = true;
            driver.http2.graceful_shutdown();
        }
        driver.poll(&mut Context::from_waker(&driver.waker.clone().into()))
    })
    .await
}

struct Driver<S, H> {
    http2: Connection<Corked<S>, Piece>,
    socket: Corked<S>,
    allowance: Allowance,
    window: usize,
    handler: H,
    waker: Arc<MutingWaker>,
    /// Of the calls that have had to wait.
    inboxes: Vec<Gatherer>,
    /// Runs while the socket takes nothing, and ends when others need what is queued behind it.
    stall: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

impl<S: AsyncRead + AsyncWrite + Unpin, H: Handler> Driver<S, H> {
    fn poll(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        loop {
            while let Poll::Ready(accepted) = self.http2.poll_accept(cx) {
                let Some(accepted) = accepted else { return Poll::Ready(Ok(())) };
                let (request, head) = accepted.map_err(io::Error::other)?;
                let waiting = self.waker.muted(|| self.start(request, head));
                self.inboxes.extend(waiting);
            }
            if !self.socket.renew_ration() {
                break;
            }
            self.inboxes.retain(Gatherer::gather);
        }
        let blocked = self.socket.poll_uncork(cx)?.is_pending();
        if self.socket.take_progress() > 0 || !blocked {
            self.stall = None;
        }
        if !blocked {
            return Poll::Pending;
        }
        let stall = self.stall.get_or_insert_with(|| {
            let allowance = self.allowance.clone();
            Box::pin(async move { Patience::default().run_out(|| allowance.is_wanted()).await })
        });
        stall.as_mut().poll(cx).map(|()| {
            Err(io::Error::other("the client stopped reading while others needed its memory"))
        })
    }

    /// Runs a call here as far as it goes without waiting, which for a cached read is to its end.
    /// Returns the inbox of one that goes on.
    fn start(
        &self,
        request: Request<h2::RecvStream>,
        head: SendResponse<Piece>,
    ) -> Option<Gatherer> {
        let (parts, body) = request.into_parts();
        let replies = Replies::new(head, self.allowance.clone());
        if let Err((http_status, status)) = head::check(&parts) {
            replies.refuse(http_status, &status);
            return None;
        }
        let (inbox, encoding) = (Inbox::new(body), Encoding::of(&parts.headers));
        let gatherer = inbox.gatherer();
        let mut call = Box::pin(self.handler.handle(Call {
            uri: parts.uri,
            headers: parts.headers,
            requests: Requests::new(inbox, encoding, self.allowance.clone(), self.window),
            replies,
        }));
        // A spawned task is polled at once, and then registers its own waker.
        call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending().then(|| {
            tokio::spawn(call);
            gatherer
        })
    }
}
