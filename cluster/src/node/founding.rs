//! Starting a cluster from one node's data: for the first time, or after losing the quorum.
//!
//! The group begins with its first entry applied and trimmed away already. So every other replica
//! starts from a snapshot, and none can replay the log and miss that data.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use futures_util::StreamExt;
use openraft::RaftLogReader;
use openraft::storage::RaftStateMachine;
use ring::rand::{SecureRandom, SystemRandom};
use tierkv::Options;
use tierkv::replica::Replica;

use crate::base::{ROOT, VERSION, pb};
use crate::store::{self, IDENTITY, Keys, Log, LogWriter, Machine, State, put};

const KEYS: Keys = Keys(ROOT);

pub fn found(replica: &Replica, addresses: pb::Addresses) -> io::Result<pb::Identity> {
    let node = pb::Node { addresses: Some(addresses), ..Default::default() };
    let roster = pb::Roster { version: VERSION, next_node: 2, nodes: [(1, node)].into() };
    begin(replica, pb::LogId { term: 1, node: 1, index: 1 }, roster, pb::Progress::default())
}

/// Makes the member in `dir` the only node of a new cluster, and returns that cluster's id and the
/// node's number. It keeps every entry in its log, since any of them may have been answered.
pub fn recover(dir: &Path, options: Options) -> Result<(String, u64)> {
    let replica = Replica::open(dir, options.create_if_missing(false))?;
    ensure!(replica.is_member()?, "{dir:?} is no member of a cluster");
    let old: pb::Identity = store::load(&replica, &IDENTITY)?.ok_or_else(no_identity)?;
    let is_empty = State::load(&replica, KEYS)?.index() == 0;
    ensure!(!is_empty, "node {} never received the cluster's data. Recover another", old.node);
    replica.write(&[put(IDENTITY, &pb::Identity { is_recovering: true, ..old.clone() })])?;
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let (state, term) = runtime.block_on(apply_whole_log(&replica))?;
    let mut roster = state.roster().cloned().unwrap_or_default();

    let own = roster.nodes.remove(&old.node).unwrap_or_default();
    roster.nodes = [(old.node, pb::Node { is_leaving: false, ..own })].into();
    roster.next_node = roster.next_node.max(old.node + 1);
    let first = pb::LogId { term: term + 1, node: old.node, index: state.index() + 1 };
    let new = begin(&replica, first, roster, state.progress)?;
    drop(runtime);
    replica.close()?;
    Ok((hex::encode(new.cluster), new.node))
}

pub fn no_identity() -> io::Error {
    io::Error::other(
        "this directory is marked as a member of a cluster, but has lost its database. Remove the \
         node from the cluster, and have it join again with an empty directory",
    )
}

/// Also returns the highest term that the replica has seen.
async fn apply_whole_log(replica: &Replica) -> io::Result<(State, u64)> {
    let writer = LogWriter::start(replica.clone())?;
    writer.stop_waiting();
    let mut machine = Machine::open(replica.clone(), KEYS, writer.clone())?;
    let mut log = Log::open(replica.clone(), KEYS, writer)?;
    let (applied, voted) = (machine.0.state.borrow().index(), log.read_vote().await?);

    machine
        .apply(log.entries_stream(applied + 1..).await.map(|it| Ok((it?, None))).boxed())
        .await?;
    let state = machine.0.state.borrow().clone();
    let term = voted
        .map_or(0, |vote| vote.leader_id.term)
        .max(state.progress.applied.map_or(0, |id| id.term));
    Ok((state, term))
}

fn begin(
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
    let makeup =
        Arc::new(pb::Makeup { membership_id: Some(first), membership, roster: Some(roster) });
    let state = State { progress: pb::Progress { applied: Some(first), ..progress }, makeup };
    let ballot = pb::Ballot { term: first.term + 1, node: first.node, is_won: false };
    let mut records = vec![
        put(IDENTITY, &identity),
        put(KEYS.vote(), &ballot),
        put(KEYS.purged(), &first),
        KEYS.delete_entries(0, u64::MAX),
    ];
    records.extend(state.records(KEYS));
    replica.become_member(&records, replica.fresh_position()).map_err(io::Error::other)?;
    Ok(identity)
}
