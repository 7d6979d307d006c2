//! The failures that only a cluster has.

use tonic::{Code, Status};

const NOT_LEADER: &str = "this node does not lead the cluster. Nothing was written";

/// The call has had no effect, and may go to another node.
pub fn not_leader() -> Status {
    Status::unavailable(NOT_LEADER)
}

/// Recognises [`not_leader`], also from another node.
pub fn is_not_leader(status: &Status) -> bool {
    status.code() == Code::Unavailable && status.message() == NOT_LEADER
}

/// Not `UNAVAILABLE`, which proxies and gRPC's own retry policies take as leave to repeat a call.
pub fn unknown_outcome(why: &str) -> Status {
    Status::unknown(format!("the write may or may not have been applied: {why}"))
}

/// The call has had no effect, and waited in vain.
pub fn no_leader() -> Status {
    Status::unavailable("this node cannot reach a leader that has a majority")
}

pub fn stopped(error: impl std::fmt::Display) -> Status {
    Status::unavailable(format!("this node has stopped replicating: {error}"))
}
