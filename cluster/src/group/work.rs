//! What can be asked of a leader, and what it answers.

use bytes::Bytes;
use tierkv::replica::Sharding;
use tierkv::{Batch, KeyRange, ValuePlacement};
use tokio::sync::oneshot;
use tonic::Status;

use crate::base::pb;
use crate::base::request::Request;

/// A change to the namespaces.
#[derive(Clone, Debug)]
pub enum Change {
    /// Creates one, with TTL if the flag is set.
    Create(String, bool, Option<Sharding>),
    /// Places one's values.
    Place(String, ValuePlacement),
    /// Drops one.
    Drop(String),
}

/// What became of a write.
#[derive(Debug)]
pub enum Verdict {
    /// It is durable on a majority, with this sequence number. A shard says for which keys.
    Applied(u64, Option<KeyRange>),
    /// It has had no effect, for the reason that a single database would give.
    Refused(tierkv::Error),
    /// It has had no effect.
    Nothing,
}

pub type RosterEdit = Box<dyn FnOnce(&mut pb::Roster) -> Result<(), Status> + Send>;

pub enum Work {
    Write(Batch),
    /// Looks a request up, and voids its earlier attempts.
    Settle,
    /// Only commits the time.
    Tick,
    Change(Change),
    Roster(RosterEdit),
    Mark,
    Report(pb::Report),
    Split(Bytes),
    Measured(pb::Size),
    /// Hands the lead to this replica.
    Transfer(u64),
}

impl Work {
    /// Whether nothing else may be in flight beside it.
    pub fn goes_alone(&self) -> bool {
        !matches!(self, Self::Write(_) | Self::Settle | Self::Tick)
    }
}

pub struct Decided {
    pub verdict: Verdict,
    pub index: u64,
}

pub type Reply = oneshot::Sender<Result<Decided, Status>>;

pub struct Proposal {
    pub work: Work,
    /// Those that a shard must have.
    pub keys: Option<KeyRange>,
    pub request: Option<Request>,
    pub reply: Reply,
    pub held: Box<dyn Send>,
}
