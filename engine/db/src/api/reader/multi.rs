//! Many keys from one view, with their disk reads in flight together.

use std::sync::Arc;

use bytes::Bytes;
use tierkv_fs::Misses;

use super::Reader;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::Millis;
use crate::engine::read::{Attempt, Moment, Source};
use crate::parts::records::{Probe, Ticket};

/// A read needs a filter, an index and a data block from each table that it tries, and a small
/// cache may lose them again before it is repeated. After this many fetches it simply waits.
pub(super) const MAX_ROUNDS: usize = 8;

/// Keys whose pages are fetched together: enough to fill the devices' queues, and few enough that
/// the first is still cached when the last arrives.
const WINDOW: usize = 64;

#[derive(Clone, Copy)]
struct Wanted {
    index: usize,
    ticket: Option<Ticket>,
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
            this.wanted.extend((0..keys.len()).map(|index| Wanted { index, ticket: None }));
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
                Probe::Miss(ticket) => this.wanted.push(Wanted { index, ticket }),
            }
        }
        Ok(this)
    }

    pub fn finish<K: AsRef<[u8]>>(mut self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        while let Some(mut window) = self.next_window() {
            for _ in 0..MAX_ROUNDS {
                let Some(misses) = self.attempt(keys, &mut window)? else { break };
                // The waiting read below reports a failure, with the name of the file.
                if self.reader.engine.fs.fetch(misses).is_err() {
                    break;
                }
            }
            for Wanted { index, ticket } in window {
                self.accept(index, self.source().load(keys[index].as_ref(), ticket))?;
            }
        }
        self.into_values()
    }

    pub async fn finish_async<K: AsRef<[u8]>>(mut self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        let engine = &self.reader.engine;
        while let Some(mut window) = self.next_window() {
            for _ in 0..MAX_ROUNDS {
                let Some(misses) = self.attempt(keys, &mut window)? else { break };
                if engine.fs.fetch_async(misses).await.is_err() {
                    break;
                }
            }
            if window.is_empty() {
                continue;
            }
            let mut reader = self.reader.clone();
            reader.moment = reader.moment.or(self.moment.clone());
            for Wanted { index, ticket } in window {
                let (reader, key) = (reader.max_bytes(self.room()), keys[index].as_ref());
                let stored = reader.load_on_read_thread(key, ticket, self.time).await;
                self.accept(index, stored)?;
            }
        }
        self.into_values()
    }

    fn next_window(&mut self) -> Option<Vec<Wanted>> {
        let rest = self.wanted.len().saturating_sub(WINDOW);
        (!self.wanted.is_empty()).then(|| self.wanted.split_off(rest))
    }

    /// Reads what it can without waiting. The rest stays in `window`, and lacks what is returned.
    fn attempt<K: AsRef<[u8]>>(
        &mut self,
        keys: &[K],
        window: &mut Vec<Wanted>,
    ) -> Result<Option<Misses>> {
        let mut lacking = Misses::default();
        for wanted in std::mem::take(window) {
            let source = self.source();
            match source.attempt(|| source.load(keys[wanted.index].as_ref(), wanted.ticket)) {
                Attempt::Done(stored) => self.accept(wanted.index, stored)?,
                Attempt::Lacks(misses) => {
                    lacking.merge(misses);
                    window.push(wanted);
                }
                Attempt::MustWait => window.push(wanted),
            }
        }
        Ok((!lacking.is_empty()).then_some(lacking))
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
