//! Holds what a client has sent on one stream and its call has not read yet.
//!
//! Flow control counts only a frame's payload. `h2` keeps hundreds of bytes for each frame, and
//! ends a connection that has too many. So the connection moves frames here and joins the small
//! ones. The client's window reopens only as the call reads them, which is what slows it down.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
    task::{Context, Poll, Waker},
};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tonic::Status;

use super::faults;

/// Smaller frames are copied together until they make a piece of this size.
const PIECE: usize = 4 << 10;

pub(super) struct Inbox(Arc<Mutex<State>>);

/// The connection's handle on an inbox.
pub(super) struct Gatherer(Weak<Mutex<State>>);

struct State {
    stream: h2::RecvStream,
    pieces: VecDeque<Bytes>,
    /// Follows `pieces`.
    joined: BytesMut,
    /// How many more bytes may be kept.
    room: usize,
    /// Follows `joined`.
    end: Option<End>,
    /// The size of the piece that the call is reading.
    lent: usize,
    reader: Waker,
}

#[derive(Clone, Copy)]
enum End {
    Finished,
    Reset,
    Overfull,
}

impl Inbox {
    pub fn new(stream: h2::RecvStream) -> Self {
        Self(Arc::new(Mutex::new(State {
            stream,
            pieces: VecDeque::new(),
            joined: BytesMut::new(),
            room: usize::MAX,
            end: None,
            lent: 0,
            reader: Waker::noop().clone(),
        })))
    }

    pub fn gatherer(&self) -> Gatherer {
        Gatherer(Arc::downgrade(&self.0))
    }

    /// Says that the call takes no more than this. A client that sends more is refused.
    pub fn expect_at_most(&self, bytes: usize) {
        self.0.lock().room = bytes;
    }

    /// The next bytes, or `None` at the end. The client may now replace the previous ones.
    pub fn poll_next(&self, cx: &mut Context) -> Poll<Result<Option<Bytes>, Status>> {
        let state = &mut *self.0.lock();
        if state.lent > 0 {
            // This fails only on a stream that has been reset, which is reported below.
            let _ = state.stream.flow_control().release_capacity(std::mem::take(&mut state.lent));
        }
        if state.pieces.is_empty() {
            state.close_piece();
        }
        let piece = match state.pieces.pop_front() {
            Some(piece) => Some(piece),
            None => state.receive(cx),
        };
        Poll::Ready(match (piece, state.end) {
            (Some(piece), _) => {
                state.lent = piece.len();
                Ok(Some(piece))
            }
            (None, Some(End::Finished)) => Ok(None),
            (None, Some(End::Reset)) => Err(faults::client_gone()),
            (None, Some(End::Overfull)) => Err(faults::not_one_request()),
            (None, None) => {
                state.reader.clone_from(cx.waker());
                return Poll::Pending;
            }
        })
    }
}

impl Gatherer {
    /// Takes every frame that `h2` has for the stream. Returns whether more can come.
    pub fn gather(&self) -> bool {
        let Some(state) = self.0.upgrade() else { return false };
        let state = &mut *state.lock();
        // `h2` has woken the reader for these frames, and must wake it for the next.
        let reader = state.reader.clone();
        while let Some(frame) = state.receive(&mut Context::from_waker(&reader)) {
            state.keep(frame);
        }
        matches!(state.end, None | Some(End::Overfull))
    }
}

impl State {
    fn receive(&mut self, cx: &mut Context) -> Option<Bytes> {
        while matches!(self.end, None | Some(End::Overfull)) {
            match self.stream.poll_data(cx) {
                Poll::Pending => break,
                Poll::Ready(Some(Ok(_))) if self.end.is_some() => {}
                Poll::Ready(Some(Ok(frame))) => return Some(frame),
                Poll::Ready(_) if self.end.is_some() => break,
                Poll::Ready(Some(Err(_))) => self.end = Some(End::Reset),
                Poll::Ready(None) => self.end = Some(End::Finished),
            }
        }
        None
    }

    fn keep(&mut self, frame: Bytes) {
        let Some(room) = self.room.checked_sub(frame.len()) else {
            self.end = Some(End::Overfull);
            return;
        };
        self.room = room;
        if frame.len() >= PIECE {
            self.close_piece();
            return self.pieces.push_back(frame);
        }
        self.joined.extend_from_slice(&frame);
        if self.joined.len() >= PIECE {
            self.close_piece();
        }
    }

    fn close_piece(&mut self) {
        if !self.joined.is_empty() {
            self.pieces.push_back(std::mem::take(&mut self.joined).freeze());
        }
    }
}
