//! Gathers HTTP/2's many small writes into few system calls.
//!
//! `h2` flushes after every data frame of 256 bytes or more. A corked socket ignores those
//! flushes, and the connection's task uncorks it when it has nothing more to answer.
//!
//! Reads are rationed too, so that the task gets a turn before `h2` has buffered many frames.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Gathered bytes are written once there are this many.
const GATHER: usize = 32 << 10;

/// Reading pauses after this many bytes, until [`Corked::renew_ration`].
pub(super) const RATION: usize = 32 << 10;

/// A shared handle on a socket. Only one task uses it, so the lock is never contended.
pub struct Corked<S>(Arc<Mutex<Inner<S>>>);

struct Inner<S> {
    socket: S,
    gathered: BytesMut,
    /// Written since [`Corked::take_progress`].
    written: usize,
    /// Read since the ration was renewed.
    read: usize,
}

impl<S> Clone for Corked<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: AsyncWrite + Unpin> Corked<S> {
    pub fn new(socket: S) -> Self {
        Self(Arc::new(Mutex::new(Inner { socket, gathered: BytesMut::new(), written: 0, read: 0 })))
    }

    /// Writes all that was gathered, and frees the buffer so that idle connections cost little.
    pub fn poll_uncork(&self, cx: &mut Context) -> Poll<io::Result<()>> {
        let mut inner = self.0.lock();
        ready!(inner.poll_drain(cx))?;
        inner.gathered = BytesMut::new();
        Pin::new(&mut inner.socket).poll_flush(cx)
    }

    /// Lets reading go on, and says whether it had to pause. Nothing wakes the task in a pause.
    pub fn renew_ration(&self) -> bool {
        let mut inner = self.0.lock();
        let is_spent = inner.read >= RATION;
        if is_spent {
            inner.read = 0;
        }
        is_spent
    }

    /// The bytes that the socket has taken since the last call.
    pub fn take_progress(&self) -> usize {
        std::mem::take(&mut self.0.lock().written)
    }
}

impl<S: AsyncWrite + Unpin> Inner<S> {
    fn poll_drain(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while !self.gathered.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(cx, &self.gathered))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => {
                    self.gathered.advance(count);
                    self.written += count;
                }
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Corked<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, to: &mut ReadBuf) -> Poll<io::Result<()>> {
        let mut inner = self.0.lock();
        if inner.read >= RATION {
            return Poll::Pending;
        }
        let before = to.filled().len();
        ready!(Pin::new(&mut inner.socket).poll_read(cx, to))?;
        inner.read += to.filled().len() - before;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Corked<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let mut inner = self.0.lock();
        if inner.gathered.len() >= GATHER {
            ready!(inner.poll_drain(cx))?;
        }
        let before = inner.gathered.len();
        for slice in slices {
            let room = 2 * GATHER - inner.gathered.len();
            inner.gathered.extend_from_slice(&slice[..slice.len().min(room)]);
        }
        Poll::Ready(Ok(inner.gathered.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_uncork(cx))?;
        Pin::new(&mut self.0.lock().socket).poll_shutdown(cx)
    }
}
