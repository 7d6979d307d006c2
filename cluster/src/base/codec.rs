//! Between our formats and the terms of openraft and of the database.

use std::io;

use bytes::Bytes;
use openraft::{EntryPayload, impls::leader_id_adv::LeaderId};
use prost::Message;
use tierkv::replica::{Description, Edit, Effect, NEVER, Position, Sharding};

use super::pb;
use super::types::{Entry, LogId, Membership, Payload, Vote};

/// What an entry weighs beside its command, in memory or stored.
const ENTRY_OVERHEAD: usize = 128;

pub fn decode<M: Message + Default>(bytes: Bytes) -> io::Result<M> {
    M::decode(bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

pub fn encode(message: &impl Message) -> Bytes {
    message.encode_to_vec().into()
}

pub fn weight(entry: &Entry) -> usize {
    match &entry.payload {
        EntryPayload::Normal(Payload(command)) => ENTRY_OVERHEAD + command.len(),
        _ => ENTRY_OVERHEAD,
    }
}

impl From<LogId> for pb::LogId {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, node: id.leader_id.node_id, index: id.index }
    }
}

impl From<pb::LogId> for LogId {
    fn from(id: pb::LogId) -> Self {
        Self::new(LeaderId { term: id.term, node_id: id.node }, id.index)
    }
}

impl From<Vote> for pb::Ballot {
    fn from(vote: Vote) -> Self {
        Self { term: vote.leader_id.term, node: vote.leader_id.node_id, is_won: vote.committed }
    }
}

/// A missing one is the lowest of all.
pub fn vote(ballot: Option<pb::Ballot>) -> Vote {
    let pb::Ballot { term, node, is_won } = ballot.unwrap_or_default();
    Vote { leader_id: LeaderId { term, node_id: node }, committed: is_won }
}

impl From<&Membership> for pb::Membership {
    fn from(membership: &Membership) -> Self {
        let voters = membership.get_joint_config().iter();
        Self {
            voters: voters.map(|set| pb::Voters { nodes: set.iter().copied().collect() }).collect(),
            nodes: membership.nodes().map(|(&id, _)| id).collect(),
        }
    }
}

impl From<pb::Membership> for Membership {
    fn from(membership: pb::Membership) -> Self {
        let voters = membership.voters.into_iter().map(|set| set.nodes.into_iter().collect());
        Self::new_with_defaults(voters.collect(), membership.nodes)
    }
}

impl From<Entry> for pb::Entry {
    fn from(entry: Entry) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(Payload(command)) => Some(pb::entry::Payload::Command(command)),
            EntryPayload::Membership(it) => Some(pb::entry::Payload::Membership((&it).into())),
        };
        Self { id: Some(entry.log_id.into()), payload }
    }
}

impl From<pb::Entry> for Entry {
    fn from(entry: pb::Entry) -> Self {
        let payload = match entry.payload {
            None => EntryPayload::Blank,
            Some(pb::entry::Payload::Command(command)) => EntryPayload::Normal(Payload(command)),
            Some(pb::entry::Payload::Membership(it)) => EntryPayload::Membership(it.into()),
        };
        Self { log_id: entry.id.unwrap_or_default().into(), payload }
    }
}

impl From<Effect> for pb::Effect {
    fn from(Effect { namespace, key, edit }: Effect) -> Self {
        let (edit, expiry_ms) = match edit {
            Edit::Put(value, expiry) => (Some(pb::effect::Edit::Value(value)), finite(expiry)),
            Edit::Delete => (None, None),
            Edit::DeleteUpTo(end) => (Some(pb::effect::Edit::DeleteUpTo(end)), None),
        };
        Self { namespace, key, edit, expiry_ms }
    }
}

impl From<pb::Effect> for Effect {
    fn from(pb::Effect { namespace, key, edit, expiry_ms }: pb::Effect) -> Self {
        let edit = match edit {
            Some(pb::effect::Edit::Value(value)) => Edit::Put(value, expiry_ms.unwrap_or(NEVER)),
            None => Edit::Delete,
            Some(pb::effect::Edit::DeleteUpTo(end)) => Edit::DeleteUpTo(end),
        };
        Self { namespace, key, edit }
    }
}

pub fn finite(expiry: u64) -> Option<u64> {
    (expiry != NEVER).then_some(expiry)
}

impl From<&Description> for pb::Namespace {
    fn from(it: &Description) -> Self {
        let values = it.values.map(|values| values.to_string()).unwrap_or_default();
        let sharding = it.sharding.map(|rule| rule.to_string()).unwrap_or_default();
        Self { name: it.name.clone(), ttl: it.ttl, values, sharding }
    }
}

impl From<&pb::Namespace> for Description {
    fn from(it: &pb::Namespace) -> Self {
        Self {
            name: it.name.clone(),
            ttl: it.ttl,
            values: it.values.parse().ok(),
            sharding: Sharding::parse(&it.sharding),
        }
    }
}

impl From<Position> for pb::Position {
    fn from(Position { sequence, time, offset }: Position) -> Self {
        Self { sequence, time_ms: time, offset_ms: offset }
    }
}

impl From<pb::Position> for Position {
    fn from(it: pb::Position) -> Self {
        Self { sequence: it.sequence, time: it.time_ms, offset: it.offset_ms }
    }
}

impl pb::Roster {
    pub fn has_removed(&self, node: u64) -> bool {
        (1..self.next_node).contains(&node) && !self.nodes.contains_key(&node)
    }
}
