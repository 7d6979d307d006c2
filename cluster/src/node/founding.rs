//! Starting a cluster from one node's data: for the first time, or after losing the quorum.
//!
//! The group begins with its first entry applied and trimmed away already. So every other replica
//! starts from a snapshot, and none can replay the log and miss that data.

use std::io;
use std::sync::Arc;

use ring::rand::{SecureRandom, SystemRandom};
use tierkv::replica::Replica;

use crate::base::{ROOT, VERSION, pb};
use crate::group::new_space;
use crate::store::{self, IDENTITY, Keys, State, put};

const KEYS: Keys = Keys(ROOT);

pub fn found(replica: &Replica, addresses: pb::Addresses) -> io::Result<pb::Identity> {
    let node = pb::Node { addresses: Some(addresses), ..Default::default() };
    let roster = pb::Roster { version: VERSION, next_node: 2, nodes: [(1, node)].into() };
    begin(replica, pb::LogId { term: 1, node: 1, index: 1 }, roster, pb::Progress::default())
}

pub fn no_identity() -> io::Error {
    io::Error::other(
        "this directory is marked as a member of a cluster, but has lost its database. Remove the \
         node from the cluster, and have it join again with an empty directory",
    )
}

/// Each sharded namespace begins as one shard, with the keys that it has here.
pub fn begin(
    replica: &Replica,
    first: pb::LogId,
    roster: pb::Roster,
    progress: pb::Progress,
) -> io::Result<pb::Identity> {
    let mut cluster = vec![0; 16];
    SystemRandom::new().fill(&mut cluster).map_err(|_| io::Error::other("no random numbers"))?;
    let identity = pb::Identity { cluster: cluster.into(), node: first.node, ..Default::default() };
    let nodes = vec![first.node];
    let membership =
        Some(pb::Membership { voters: vec![pb::Voters { nodes: nodes.clone() }], nodes });
    let (position, namespaces) = (replica.fresh_position(), replica.db().namespaces());
    let sharded = namespaces.iter().filter(|it| it.sharding().is_some());
    let spaces =
        sharded.map(|it| new_space(it.name(), position.into(), vec![first.node])).collect();
    let makeup = Arc::new(pb::Makeup {
        membership_id: Some(first),
        membership,
        roster: Some(roster),
        spaces,
        ..Default::default()
    });
    let state = State { progress: pb::Progress { applied: Some(first), ..progress }, makeup };
    let ballot = pb::Ballot { term: first.term + 1, node: first.node, is_won: false };
    let mut records = vec![
        put(IDENTITY, &identity),
        put(KEYS.vote(), &ballot),
        put(KEYS.purged(), &first),
        KEYS.delete_entries(0, u64::MAX),
    ];
    records.extend(state.records(KEYS));
    records.extend(store::erase_all());
    replica.become_member(&records, position).map_err(io::Error::other)?;
    Ok(identity)
}
