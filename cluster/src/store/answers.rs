//! What became of the requests to shards.
//!
//! A node keeps the answers of all its shards together, so a split has nothing to copy. It forgets
//! them by its own clock. Each is a committed fact, so one that is left from another replica does no harm.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use tierkv::replica::{Edit, NEVER, Record, Replica};

use super::keys::{GENERATION, shard_answer};
use super::{LogWriter, load, put};
use crate::base::{codec, pb};

pub(super) fn record(writer: &LogWriter, request: &[u8], answer: &pb::Answer) -> Record {
    put(shard_answer(writer.commons.generation.load(SeqCst), request), answer)
}

pub(super) fn find(
    replica: &Replica,
    writer: &LogWriter,
    request: &[u8],
) -> io::Result<Option<pb::Answer>> {
    let generation = writer.commons.generation.load(SeqCst);
    match load(replica, &shard_answer(generation, request))? {
        None if generation > 0 => load(replica, &shard_answer(generation - 1, request)),
        answer => Ok(answer),
    }
}

/// Keeps those of a snapshot, unless this node knows better.
pub(super) fn take_in(
    replica: &Replica,
    writer: &LogWriter,
    pairs: Vec<pb::Pair>,
) -> io::Result<()> {
    let (rank, mut records) =
        (|it: &pb::Answer| (it.sequence.is_some(), it.first_attempt), Vec::new());
    for pb::Pair { key, value, .. } in pairs {
        let answer = codec::decode(value)?;
        if find(replica, writer, &key)?.is_none_or(|known| rank(&known) <= rank(&answer)) {
            records.push(record(writer, &key, &answer));
        }
    }
    replica.write(&records).map_err(io::Error::other)
}

/// Begins a generation, and removes the one before the last.
pub async fn forget_old_answers(writer: &LogWriter) -> io::Result<()> {
    let last = writer.commons.generation.load(SeqCst);
    let next = Bytes::copy_from_slice(&(last + 1).to_be_bytes());
    let mut records = vec![(GENERATION, Edit::Put(next, NEVER))];
    records.extend(
        (last > 0).then(|| (shard_answer(0, &[]), Edit::DeleteUpTo(shard_answer(last, &[])))),
    );
    writer.write(records).await?;
    writer.commons.generation.store(last + 1, SeqCst);
    Ok(())
}
