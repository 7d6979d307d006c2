//! Chooses the lane in which a reply is charged.

use tonic::Status;

use crate::{
    admission::{Allowance, Charge, Lane, SMALL_MESSAGE},
    grpc::{Admitted, Replies},
};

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
