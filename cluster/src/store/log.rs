//! One group's vote and log. The newest entries are in memory too, and none leaves it unwritten.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};
use parking_lot::Mutex;
use tierkv::replica::Replica;
use tokio::sync::watch;

use super::{Keys, LogWriter, load, off_runtime, put};
use crate::base::types::{Entry, LogId, Types, Vote};
use crate::base::{ROOT, codec, pb};

/// What stays in memory of entries that have been written, for followers and for applying.
const TAIL_BYTES: u64 = 2 << 20;
/// A read ends with the entry that passes this.
const READ_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub struct Log {
    replica: Replica,
    keys: Keys,
    writer: Arc<LogWriter>,
    state: Arc<Mutex<State>>,
    end: watch::Sender<u64>,
}

struct State {
    vote: Option<Vote>,
    purged: Option<LogId>,
    last: Option<LogId>,
    /// The running sum of sizes after `purged`, and after `last`.
    start_offset: u64,
    end_offset: u64,
    /// It ends with `last`.
    tail: VecDeque<Recent>,
}

struct Recent {
    entry: Entry,
    offset: u64,
    ticket: u64,
}

impl Log {
    pub fn open(replica: Replica, keys: Keys, writer: Arc<LogWriter>) -> io::Result<Self> {
        let vote = load(&replica, &keys.vote())?.map(|ballot| codec::vote(Some(ballot)));
        let purged = load::<pb::LogId>(&replica, &keys.purged())?.map(LogId::from);
        let last = read(&replica, keys, purged.next_index()..u64::MAX, true, 0)?.pop();
        let end_offset = last.as_ref().map_or(0, |(it, offset)| offset + codec::weight(it) as u64);
        let last = last.map(|(entry, _)| entry.log_id).or(purged);
        let first = read(&replica, keys, purged.next_index()..u64::MAX, false, 0)?.pop();
        let start_offset = first.map_or(end_offset, |(_, offset)| offset);
        let state = State { vote, purged, last, start_offset, end_offset, tail: VecDeque::new() };
        let end = watch::Sender::new(last.next_index());
        Ok(Self { replica, keys, writer, state: Arc::new(state.into()), end })
    }

    /// The indexes that it has.
    pub fn span(&self) -> Range<u64> {
        let state = self.state.lock();
        state.purged.next_index()..state.last.next_index()
    }

    /// The index after the last entry that was appended.
    pub fn end(&self) -> watch::Receiver<u64> {
        self.end.subscribe()
    }

    /// The size of all its entries.
    pub fn bytes(&self) -> u64 {
        let state = self.state.lock();
        state.end_offset - state.start_offset
    }

    /// The size of the entries from `index` on.
    pub async fn bytes_from(&self, index: u64) -> io::Result<u64> {
        let offset = self.find(index..u64::MAX, 0).await?.first().map(|&(_, offset)| offset);
        Ok(offset.map_or(0, |offset| self.state.lock().end_offset.saturating_sub(offset)))
    }

    /// The size for a buffer of this group's that takes `most` in the root group.
    pub fn buffer(&self, most: u64) -> u64 {
        if self.keys.0 == ROOT { most } else { self.writer.commons.buffer(most) }
    }

    /// Frees what a large entry, or a burst, has left in memory.
    pub fn trim_tail(&self) {
        self.trim_tail_to(self.buffer(TAIL_BYTES));
    }

    pub fn trim_tail_to(&self, bytes: u64) {
        let State { tail, end_offset, .. } = &mut *self.state.lock();
        let is_spare =
            |it: &mut Recent| *end_offset - it.offset > bytes && self.writer.has_written(it.ticket);
        while tail.pop_front_if(is_spare).is_some() {}
        if tail.is_empty() {
            tail.shrink_to_fit();
        }
    }

    /// The first entries that it has of `range`, with their offsets, until they pass `bytes`.
    async fn find(&self, mut range: Range<u64>, bytes: usize) -> io::Result<Vec<(Entry, u64)>> {
        loop {
            let stored = {
                let state = self.state.lock();
                let start = range.start.max(state.purged.next_index());
                let end = range.end.min(state.last.next_index());
                let in_tail = state.tail.front().map_or(end, |it| it.entry.log_id.index);
                if start >= in_tail.min(end) {
                    let place =
                        |index| state.tail.partition_point(|it| it.entry.log_id.index < index);
                    let mut wanted = state.tail.range(place(start.min(end))..place(end)).peekable();
                    let limit = wanted.peek().map_or(0, |first| first.offset) + bytes as u64;
                    let wanted = wanted.take_while(|it| it.offset <= limit);
                    return Ok(wanted.map(|it| (it.entry.clone(), it.offset)).collect());
                }
                start..end.min(in_tail)
            };
            range.start = stored.end;
            let (replica, keys) = (self.replica.clone(), self.keys);
            let found = off_runtime(move || read(&replica, keys, stored, false, bytes)).await?;
            // They may have been trimmed meanwhile.
            if !found.is_empty() {
                return Ok(found);
            }
        }
    }

    /// Every entry that it has of `range`, a few in memory at a time.
    fn all(&self, range: Range<u64>) -> impl Stream<Item = io::Result<Entry>> + Send + use<> {
        let parts = stream::try_unfold((self.clone(), range), |(mut log, range)| async move {
            let entries = log.limited_get_log_entries(range.start, range.end).await?;
            let next = entries.last().map(|entry| entry.log_id.index + 1);
            Ok(next.map(|next| (entries, (log, next..range.end))))
        });
        parts.flat_map(|part: io::Result<Vec<Entry>>| match part {
            Ok(entries) => stream::iter(entries).map(Ok).left_stream(),
            Err(error) => stream::iter([Err(error)]).right_stream(),
        })
    }
}

fn read(
    replica: &Replica,
    keys: Keys,
    range: Range<u64>,
    reverse: bool,
    bytes: usize,
) -> io::Result<Vec<(Entry, u64)>> {
    let (mut values, mut size) = (Vec::new(), 0);
    let take = |value: &[u8]| {
        values.push(Bytes::copy_from_slice(value));
        size += value.len() + size_of::<Entry>();
        size <= bytes
    };
    let bounds = (keys.entry(range.start), keys.entry(range.end));
    replica.records((&bounds.0, &bounds.1), reverse, take).map_err(io::Error::other)?;
    let decode = |value| {
        let pb::StoredEntry { entry, offset } = codec::decode(value)?;
        Ok((entry.unwrap_or_default().into(), offset))
    };
    values.into_iter().map(decode).collect()
}

fn range_of(bounds: impl RangeBounds<u64>) -> Range<u64> {
    let start = match bounds.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    start..match bounds.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        futures_util::TryStreamExt::try_collect(self.all(range_of(range))).await
    }

    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.all(range_of(range)).boxed()
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        Ok(self
            .find(start..end, self.buffer(READ_BYTES) as usize)
            .await?
            .into_iter()
            .map(|it| it.0)
            .collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.state.lock().vote)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let state = self.state.lock();
        Ok(LogState { last_purged_log_id: state.purged, last_log_id: state.last })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.state.lock().vote = Some(*vote);
        self.writer.write(vec![put(self.keys.vote(), &pb::Ballot::from(*vote))]).await
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let mut state = self.state.lock();
        let (mut records, mut added) = (Vec::new(), Vec::new());
        for entry in entries {
            let offset = state.end_offset;
            let stored = pb::StoredEntry { entry: Some(entry.clone().into()), offset };
            records.push(put(self.keys.entry(entry.log_id.index), &stored));
            state.end_offset += codec::weight(&entry) as u64;
            state.last = Some(entry.log_id);
            added.push((entry, offset));
        }
        let ticket = self.writer.queue(records, Some(Box::new(|it| callback.io_completed(it))));
        state.tail.extend(added.into_iter().map(|(entry, offset)| Recent {
            entry,
            offset,
            ticket,
        }));
        self.end.send_replace(state.last.next_index());
        drop(state);
        self.trim_tail();
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let first = last.next_index();
        let Some(&(_, offset)) = self.find(first..u64::MAX, 0).await?.first() else {
            return Ok(());
        };
        {
            let mut state = self.state.lock();
            state.tail.retain(|it| it.entry.log_id.index < first);
            (state.last, state.end_offset) = (last.max(state.purged), offset);
        }
        // Entries are applied from memory. If one of the next reached the disk first, a crash would leave
        // it applied beside the entry that it replaces.
        self.writer.write(vec![self.keys.delete_entries(first, u64::MAX)]).await
    }

    /// What was applied has been written before this, to the same write-ahead log.
    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        let kept = self.bytes_from(last.index + 1).await?;
        let mut state = self.state.lock();
        let first = state.purged.next_index();
        if last.index < first {
            return Ok(());
        }
        while state.tail.pop_front_if(|it| it.entry.log_id.index <= last.index).is_some() {}
        (state.purged, state.start_offset) = (Some(last), state.end_offset - kept);
        if state.last.next_index() <= last.index + 1 {
            state.last = Some(last);
        }
        let marker = put(self.keys.purged(), &pb::LogId::from(last));
        self.writer.queue(vec![marker, self.keys.delete_entries(first, last.index + 1)], None);
        Ok(())
    }
}
