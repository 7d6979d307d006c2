//! The replicas of shards that a node has: how each begins and ends.

use std::io;

use bytes::Bytes;
use tierkv::replica::{Edit, Record, Replica, Slice};

use super::keys::{SEATS, shard_answer};
use super::{Keys, State, load, put};
use crate::base::{ROOT, codec, pb};

/// That of a namespace's first shard, before anything has changed it.
pub const FIRST_EPOCH: u64 = 1;

/// All of them, as they were at one moment.
pub fn seats(replica: &Replica) -> io::Result<Vec<pb::Seat>> {
    let mut values = Vec::new();
    let take = |value: &[u8]| {
        values.push(Bytes::copy_from_slice(value));
        true
    };
    replica.records(SEATS, false, take).map_err(io::Error::other)?;
    values.into_iter().map(codec::decode).collect()
}

/// Those of a replica that begins in `state`, with every entry so far trimmed away. So a later replica
/// starts from a snapshot, and cannot miss the keys that were there before the log.
pub fn first_records(group: u64, replica: u64, state: &State) -> Vec<Record> {
    let (keys, first) = (Keys(group), state.progress.applied.unwrap_or_default());
    let seat =
        pb::Seat { group, replica, epoch: state.makeup.epoch, extent: state.makeup.extent.clone() };
    let ballot = pb::Ballot { term: first.term + 1, node: 0, is_won: false };
    let mut records =
        vec![put(keys.seat(), &seat), put(keys.vote(), &ballot), put(keys.purged(), &first)];
    records.extend(state.records(keys));
    records
}

/// Removes a replica that has stopped, with its keys unless their namespace has gone.
pub fn erase(replica: &Replica, group: u64, slice: Option<&Slice>) -> io::Result<()> {
    let (keys, seat) = (Keys(group), load::<pb::Seat>(replica, &Keys(group).seat())?);
    let erased = match slice.zip(seat.and_then(|it| it.extent)) {
        Some((slice, extent)) => slice.clear(&extent.range(), &keys.delete_all()),
        None => replica.write(&keys.delete_all()),
    };
    erased.map_err(io::Error::other)
}

/// Removes the records of all shards, and leaves their keys.
pub fn erase_all() -> [Record; 3] {
    let groups = (
        Keys(ROOT + 1).delete_all()[0].0.clone(),
        Edit::DeleteUpTo(Keys(u64::MAX).entry(u64::MAX)),
    );
    let answers = (shard_answer(0, &[]), Edit::DeleteUpTo(shard_answer(u64::MAX, &[])));
    [groups, answers, (Bytes::from_static(SEATS.0), Edit::DeleteUpTo(Bytes::from_static(SEATS.1)))]
}
