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
use http::{Request, Response, StatusCode, header::CONTENT_TYPE};
use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    Call, Replies, Requests,
    cork::Corked,
    mute::MutingWaker,
    replies::{Piece, SEND_BUFFER},
};
use crate::admission::{Allowance, Patience};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Clients queue their calls beyond this many on one connection.
const STREAMS_PER_CONNECTION: u32 = 1024;
const MAX_HEADERS: u32 = 16 << 10;
/// Each stream's window is what bounds memory. Were the connection's window to run out, requests
/// that wait for admission would block the admitted ones behind them.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
/// What `h2` may spend on tiny frames, in stream windows: enough for a few pipelines full of them.
const TINY_FRAME_WINDOWS: usize = 32;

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
        .data_frame_budget(TINY_FRAME_WINDOWS * stream_window as usize)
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
    let mut driver = Driver { http2, socket, allowance, window, handler, waker, stall: None };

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
    /// Runs while the socket takes nothing, and ends when others need what is queued behind it.
    stall: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

impl<S: AsyncRead + AsyncWrite + Unpin, H: Handler> Driver<S, H> {
    fn poll(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while let Poll::Ready(accepted) = self.http2.poll_accept(cx) {
            let Some(accepted) = accepted else { return Poll::Ready(Ok(())) };
            let (request, head) = accepted.map_err(io::Error::other)?;
            self.waker.muted(|| self.start(request, head));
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
    fn start(&self, request: Request<h2::RecvStream>, mut head: SendResponse<Piece>) {
        let (parts, body) = request.into_parts();
        let content_type = parts.headers.get(CONTENT_TYPE).map(|value| value.as_bytes());
        if !content_type.is_some_and(|value| value.starts_with(b"application/grpc")) {
            let mut response = Response::new(());
            *response.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
            let _ = head.send_response(response, true);
            return;
        }
        let mut call = Box::pin(self.handler.handle(Call {
            uri: parts.uri,
            headers: parts.headers,
            requests: Requests::new(body, self.allowance.clone(), self.window),
            replies: Replies::new(head, self.allowance.clone()),
        }));
        // A spawned task is polled at once, and then registers its own waker.
        if call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            tokio::spawn(call);
        }
    }
}
