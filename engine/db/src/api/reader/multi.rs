//! Many keys from one view, with their disk reads in flight together. Each key is read again as
//! soon as its own bytes are in, while the devices work on the others.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use tierkv_fs::{Fetched, Misses};

use super::Reader;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::Millis;
use crate::engine::read::{Attempt, Moment, Source};
use crate::parts::records::{Probe, Ticket};

/// A read needs a filter, an index and a data block from each table that it tries, and a small
/// cache may lose them again before it is repeated. After this many fetches it simply waits.
pub(super) const MAX_ROUNDS: usize = 8;

/// Keys that wait for the disk at one time: enough to fill the devices' queues.
const WINDOW: usize = 64;

struct Wanted {
    index: usize,
    ticket: Option<Ticket>,
    rounds: usize,
    fetched: Fetched,
}

impl Wanted {
    fn new(index: usize, ticket: Option<Ticket>) -> Self {
        Self { index, ticket, rounds: 0, fetched: Fetched::default() }
    }

    fn after(mut self, fetch: tierkv_fs::Result<Fetched>) -> Self {
        self.rounds += 1;
        match fetch {
            Ok(fetched) => self.fetched.merge(fetched),
            // The waiting read reports the failure, with the name of the file.
            Err(_) => self.rounds = MAX_ROUNDS,
        }
        self
    }
}

/// What a key needs after an attempt.
enum Need {
    Nothing,
    Fetch(Misses),
    WaitingRead,
}

pub(super) struct MultiGet<'r> {
    reader: &'r Reader,
    /// Taken only if the reader has none and the record cache cannot answer alone.
    moment: Option<Arc<Moment>>,
    time: Millis,
    values: Vec<Option<Bytes>>,
    wanted: Vec<Wanted>,
    bytes: u64,
    max_bytes: u64,
}

impl<'r> MultiGet<'r> {
    /// Fixes the view, and takes what the record cache holds of it.
    pub fn start<K: AsRef<[u8]>>(reader: &'r Reader, keys: &[K]) -> Result<Self> {
        reader.family.check_alive()?;
        let engine = &*reader.engine;
        let mut this = Self {
            reader,
            moment: None,
            time: 0,
            values: vec![None; keys.len()],
            wanted: Vec::new(),
            bytes: 0,
            max_bytes: reader.max_bytes.unwrap_or(engine.limits.batch_size),
        };
        if reader.moment.is_some() {
            engine.memory.note_table_reads(keys.len() as u64);
            this.time = reader.time();
            this.wanted.extend((0..keys.len()).map(|index| Wanted::new(index, None)));
            return Ok(this);
        }

        // A hit whose ticket is still good was current from its probe until that check. The view
        // is any instant between the last probe and the first check, so the snapshot goes there.
        let partition = &reader.family.records;
        let mut probes: Vec<_> =
            keys.iter().map(|key| engine.records.probe(partition, key.as_ref())).collect();
        this.time = reader.time();
        let current = |probe: &Probe| match probe {
            Probe::Hit(_, ticket) => engine.records.is_current(partition, ticket),
            Probe::Miss(_) => false,
        };
        if !probes.iter().all(current) {
            let moment = this.moment.insert(Arc::new(Moment::now(engine, reader.family.ttl)));
            this.time = moment.time().unwrap_or(this.time);
            for probe in &mut probes {
                if matches!(probe, Probe::Hit(..)) && !current(probe) {
                    *probe = Probe::Miss(None);
                }
            }
        }
        for (index, probe) in probes.into_iter().enumerate() {
            match probe {
                Probe::Hit(stored, _) => this.accept(index, Ok(stored))?,
                Probe::Miss(ticket) => this.wanted.push(Wanted::new(index, ticket)),
            }
        }
        Ok(this)
    }

    pub fn finish<K: AsRef<[u8]>>(mut self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        let mut untried = std::mem::take(&mut self.wanted).into_iter();
        let mut queue = self.reader.engine.fs.fetch_queue::<Wanted>();
        loop {
            let next = if queue.pending() < WINDOW { untried.next() } else { None };
            let next = next.or_else(|| queue.pop().map(|(wanted, fetch)| wanted.after(fetch)));
            let Some(mut wanted) = next else { return self.into_values() };
            let key = keys[wanted.index].as_ref();
            match self.attempt(key, &mut wanted)? {
                Need::Nothing => {}
                Need::Fetch(misses) => queue.push(wanted, misses),
                Need::WaitingRead => {
                    self.accept(wanted.index, self.source().load(key, wanted.ticket))?;
                }
            }
        }
    }

    pub async fn finish_async<K: AsRef<[u8]>>(mut self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        let mut untried = std::mem::take(&mut self.wanted).into_iter();
        let (fs, mut fetches) = (&self.reader.engine.fs, Vec::new());
        loop {
            let next = if fetches.len() < WINDOW { untried.next() } else { None };
            let mut wanted = match next {
                Some(wanted) => wanted,
                None if fetches.is_empty() => return self.into_values(),
                None => first_fetched(&mut fetches).await,
            };
            match self.attempt(keys[wanted.index].as_ref(), &mut wanted)? {
                Need::Nothing => {}
                Need::Fetch(misses) => fetches.push((wanted, fs.fetch_for_repeat(misses))),
                Need::WaitingRead => {
                    let mut reader = self.reader.max_bytes(self.room());
                    reader.moment = reader.moment.or(self.moment.clone());
                    let key = keys[wanted.index].as_ref();
                    let stored = reader.load_on_read_thread(key, wanted.ticket, self.time).await;
                    self.accept(wanted.index, stored)?;
                }
            }
        }
    }

    /// Reads the key if that takes no waiting.
    fn attempt(&mut self, key: &[u8], wanted: &mut Wanted) -> Result<Need> {
        let source = self.source();
        Ok(match source.attempt_given(&mut wanted.fetched, || source.load(key, wanted.ticket)) {
            Attempt::Done(stored) => self.accept(wanted.index, stored).map(|()| Need::Nothing)?,
            Attempt::Lacks(misses) if wanted.rounds < MAX_ROUNDS => Need::Fetch(misses),
            Attempt::Lacks(_) | Attempt::MustWait => Need::WaitingRead,
        })
    }

    /// Past the limit it only counts, so that the error can say how much the whole result needs.
    fn accept(&mut self, index: usize, stored: Result<Option<Bytes>>) -> Result<()> {
        match stored {
            Err(error) if error.kind() == ErrorKind::TooLarge => {
                self.bytes += error.needed_bytes().unwrap_or_default();
            }
            stored => {
                let value = self.source().value(stored?)?;
                self.bytes += value.as_ref().map_or(0, |value| value.len() as u64);
                self.values[index] = value;
            }
        }
        let ceiling = self.max_bytes.max(self.reader.engine.limits.batch_size);
        if self.bytes > ceiling { Err(self.too_large()) } else { Ok(()) }
    }

    fn into_values(self) -> Result<Vec<Option<Bytes>>> {
        if self.bytes > self.max_bytes { Err(self.too_large()) } else { Ok(self.values) }
    }

    fn too_large(&self) -> Error {
        Error::too_large("result", self.bytes, self.max_bytes)
    }

    /// Only a caller that has a limit of its own expects a value to be refused unread.
    fn room(&self) -> u64 {
        self.reader.max_bytes.map_or(u64::MAX, |bytes| bytes.saturating_sub(self.bytes))
    }

    fn source(&self) -> Source<'_> {
        let source = self.reader.source_at(self.time);
        Source {
            moment: source.moment.or(self.moment.as_deref()),
            max_bytes: self.room(),
            ..source
        }
    }
}

/// Takes out the oldest key whose fetch has ended.
async fn first_fetched<F>(fetches: &mut Vec<(Wanted, F)>) -> Wanted
where
    F: Future<Output = tierkv_fs::Result<Fetched>> + Unpin,
{
    poll_fn(|context| {
        for position in 0..fetches.len() {
            if let Poll::Ready(fetch) = Pin::new(&mut fetches[position].1).poll(context) {
                return Poll::Ready(fetches.remove(position).0.after(fetch));
            }
        }
        Poll::Pending
    })
    .await
}
