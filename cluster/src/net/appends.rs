//! Between openraft's appends and ours.

use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult};

use crate::base::pb::append_response::Outcome;
use crate::base::types::Types;
use crate::base::{codec, pb};

impl pb::AppendRequest {
    pub(super) fn of(group: u64, replica: u64, request: AppendEntriesRequest<Types>) -> Self {
        Self {
            group,
            replica,
            ballot: Some(request.vote.into()),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            committed: request.leader_commit.map(Into::into),
        }
    }
}

impl From<pb::AppendRequest> for AppendEntriesRequest<Types> {
    fn from(request: pb::AppendRequest) -> Self {
        Self {
            vote: codec::vote(request.ballot),
            prev_log_id: request.previous.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            leader_commit: request.committed.map(Into::into),
        }
    }
}

pub fn answer(result: StreamAppendResult<Types>) -> pb::AppendResponse {
    let outcome = match result {
        Ok(matched) => matched.map(|id| Outcome::Matched(id.into())),
        Err(StreamAppendError::Conflict(id)) => Some(Outcome::Conflict(id.into())),
        Err(StreamAppendError::HigherVote(vote)) => Some(Outcome::Higher(vote.into())),
    };
    pb::AppendResponse { outcome }
}

pub(super) fn result_of(response: pb::AppendResponse) -> StreamAppendResult<Types> {
    match response.outcome {
        None => Ok(None),
        Some(Outcome::Matched(id)) => Ok(Some(id.into())),
        Some(Outcome::Conflict(id)) => Err(StreamAppendError::Conflict(id.into())),
        Some(Outcome::Higher(ballot)) => {
            Err(StreamAppendError::HigherVote(codec::vote(Some(ballot))))
        }
    }
}
