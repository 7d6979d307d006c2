//! Making a new cluster of one member, after the quorum has been lost for good.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use futures_util::StreamExt;
use openraft::RaftLogReader;
use openraft::storage::RaftStateMachine;
use tierkv::Options;
use tierkv::replica::Replica;

use super::founding::{begin, no_identity};
use crate::base::extent::tile;
use crate::base::{ROOT, pb};
use crate::store::{self, IDENTITY, Keys, Log, LogWriter, Machine, State, put};

/// Makes the member in `dir` the only node of a new cluster, and returns that cluster's id and the
/// node's number. It keeps every entry in its logs, since any of them may have been answered.
pub fn recover(
    dir: &Path,
    options: Options,
    discard_missing_shards: bool,
) -> Result<(String, u64)> {
    let replica = Replica::open(dir, options.create_if_missing(false))?;
    ensure!(replica.is_member()?, "{dir:?} is no member of a cluster");
    let old: pb::Identity = store::load(&replica, &IDENTITY)?.ok_or_else(no_identity)?;
    let writer = LogWriter::start(replica.clone())?;
    writer.stop_waiting();
    let root = Machine::open(replica.clone(), Keys(ROOT), writer.clone(), None)?;
    let state = root.0.state.borrow().clone();
    ensure!(
        state.index() > 0,
        "node {} never received the cluster's data. Recover another",
        old.node
    );
    let check = |state: &State| {
        let lacking = lacking_namespace(&replica, &state.makeup.spaces)?;
        ensure!(
            lacking.is_none() || discard_missing_shards,
            "node {} lacks some shards of namespace {:?}. Recover another node, restore a backup, or give \
             --discard-missing-shards to lose their keys",
            old.node,
            lacking.unwrap_or_default()
        );
        Ok(())
    };
    check(&state)?;
    replica.write(&[put(IDENTITY, &pb::Identity { is_recovering: true, ..old.clone() })])?;

    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let (state, term) = runtime.block_on(apply_whole_log(root))?;
    check(&state)?;
    for seat in store::seats(&replica)? {
        let Some(machine) = open_shard(&replica, &writer, &state.makeup.spaces, &seat)? else {
            continue;
        };
        match seat.is_gone(&state.makeup.spaces) {
            true => store::erase(&replica, seat.group, machine.0.slice())?,
            false if machine.0.state.borrow().index() == 0 => {}
            false => drop(runtime.block_on(apply_whole_log(machine))?),
        }
    }
    let mut roster = state.roster().cloned().unwrap_or_default();
    let own = roster.nodes.remove(&old.node).unwrap_or_default();
    roster.nodes = [(old.node, pb::Node { is_leaving: false, ..own })].into();
    roster.next_node = roster.next_node.max(old.node + 1);
    let first = pb::LogId { term: term + 1, node: old.node, index: state.index() + 1 };
    let new = begin(&replica, first, roster, state.progress)?;
    drop((runtime, writer));
    replica.close()?;
    Ok((hex::encode(new.cluster), new.node))
}

type Spaces = BTreeMap<u64, pb::Space>;

/// One of which this node does not have every key.
fn lacking_namespace(replica: &Replica, spaces: &Spaces) -> io::Result<Option<String>> {
    let mut held = Vec::new();
    for seat in store::seats(replica)?.into_iter().filter(|it| !it.is_gone(spaces)) {
        // An installation that was cut short is finished, and may leave the replica with fewer keys.
        let state = match store::load::<pb::Intent>(replica, &Keys(seat.group).intent())? {
            Some(intent) => store::state_of(&intent.summary.unwrap_or_default()),
            None => State::load(replica, Keys(seat.group))?,
        };
        held.extend(state.makeup.extent.clone());
    }
    let is_whole = |id: u64| tile(held.iter().filter(|it| it.space == id));
    Ok(spaces.iter().find(|it| !is_whole(*it.0)).map(|it| it.1.name.clone()))
}

fn open_shard(
    replica: &Replica,
    writer: &Arc<LogWriter>,
    spaces: &Spaces,
    seat: &pb::Seat,
) -> io::Result<Option<Machine>> {
    let (keys, Some(space)) = (Keys(seat.group), spaces.get(&seat.space())) else {
        return Ok(None);
    };
    let position = State::load(replica, keys)?.progress.position.unwrap_or_default();
    let slice = replica.slice(&space.name, position.into()).map_err(io::Error::other)?;
    Machine::open(replica.clone(), keys, writer.clone(), Some((slice, seat.replica))).map(Some)
}

/// Also returns the highest term that the replica has seen.
async fn apply_whole_log(mut machine: Machine) -> io::Result<(State, u64)> {
    let shared = machine.0.clone();
    let mut log = Log::open(shared.replica.clone(), shared.keys, shared.writer.clone())?;
    let applied = shared.state.borrow().index();
    let voted = log.read_vote().await?.map_or(0, |vote| vote.leader_id.term);
    machine
        .apply(log.entries_stream(applied + 1..).await.map(|it| Ok((it?, None))).boxed())
        .await?;
    let state = shared.state.borrow().clone();
    let term = voted.max(state.progress.applied.map_or(0, |id| id.term));
    Ok((state, term))
}
