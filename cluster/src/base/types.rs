//! openraft's types, as we fill them in.

use std::fmt;

use bytes::Bytes;
use openraft::type_config::alias;

/// An encoded `Command`.
#[derive(Clone, Debug)]
pub struct Payload(pub Bytes);

impl fmt::Display for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

openraft::declare_raft_types!(
    /// An entry's response says whether its command was valid. Addresses are in the roster.
    pub Types: D = Payload, R = bool, Node = openraft::EmptyNode
);

pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type Entry = alias::EntryOf<Types>;
pub type Membership = openraft::Membership<u64, openraft::EmptyNode>;
pub type StoredMembership = alias::StoredMembershipOf<Types>;
pub type SnapshotMeta = alias::SnapshotMetaOf<Types>;
