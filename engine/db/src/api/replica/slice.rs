//! The part of a sharded namespace that one shard's log changes. The cluster knows its range.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Edit, Effect, Image, Position, Record, Replica, Sharding};
use crate::api::reader::Reader;
use crate::api::snapshot::Snapshot;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::range::{KeyRange, successor};
use crate::engine::read::{Moment, Source};
use crate::engine::walk::{Ahead, Walk};
use crate::parts::catalog::Family;
use crate::parts::clock::HeldTime;
use crate::parts::empty_ranges::Stretch;
use crate::parts::position::Positions;
use crate::rocks::Values;

/// A measurement reads the values of at most so many keys, which take at most so much.
const SAMPLE_KEYS: usize = 1024;
const SAMPLE_BYTES: usize = 1 << 20;
/// The record cache takes a deletion that ends here to have no end.
const PAST_CACHED_KEYS: [u8; 256] = [0xff; 256];

/// One shard's keys on this node, with the shard's own sequence number and time.
pub struct Slice {
    pub(super) family: Arc<Family>,
    positions: Positions,
    /// Keeps compaction from dropping a key that has not expired in this shard.
    time: Mutex<Option<HeldTime>>,
    // The engine must be the last to let go of RocksDB.
    replica: Replica,
}

/// The size of a range.
#[derive(Debug, Default)]
pub struct Measure {
    /// Of its keys and values, estimated from a sample.
    pub bytes: u64,
    /// How many keys it has.
    pub keys: u64,
    /// The start of a prefix near its middle, if it holds more than one prefix.
    pub middle: Option<Bytes>,
}

impl Replica {
    /// A slice of the namespace that has this name now. Once that is dropped, its effects are void.
    pub fn slice(&self, namespace: &str, position: Position) -> Result<Slice> {
        let family = self.engine().catalog.read().by_name(namespace)?.clone();
        let slice = Slice {
            replica: self.clone(),
            family,
            positions: Positions::default(),
            time: None.into(),
        };
        slice.positions.set(position);
        slice.hold(position);
        Ok(slice)
    }
}

impl Slice {
    /// How far it has come.
    pub fn position(&self) -> Position {
        self.positions.current()
    }

    /// Whether its keys may expire.
    pub fn has_ttl(&self) -> bool {
        self.family.ttl
    }

    /// Which of its keys stay together.
    pub fn sharding(&self) -> Sharding {
        self.family.sharding.unwrap_or(Sharding::ByKey)
    }

    /// As [`Replica::apply`], but the caller stores the position, among `records`.
    pub fn apply(&self, writes: &[Vec<Effect>], records: &[Record], to: Position) -> Result<()> {
        self.replica.apply_to(Some((&self.family, &self.positions)), writes, records, to)?;
        self.hold(to);
        Ok(())
    }

    /// Removes the keys in `range`, atomically with writing `records`. Transactions that have read any conflict.
    pub fn clear(&self, range: &KeyRange, records: &[Record]) -> Result<()> {
        let end = match &range.end {
            Some(end) => end.clone(),
            None if self.family.check_alive().is_err() => return self.replica.write(records),
            None => {
                let last = self.replica.last_key(&self.family, &range.start)?;
                successor(last.as_deref().unwrap_or(&range.start))
                    .max(Bytes::from_static(&PAST_CACHED_KEYS))
            }
        };
        let all = Effect {
            namespace: String::new(),
            key: range.start.clone(),
            edit: Edit::DeleteUpTo(end),
        };
        self.apply(&[vec![all]], records, self.position())
    }

    /// As [`Replica::ingest`], into a range that has been cleared and not read since.
    pub fn ingest(&self, tables: impl Iterator<Item = u64>) -> Result<()> {
        self.replica.ingest_into(&self.family, tables).or_else(|error| {
            match self.family.check_alive() {
                Ok(()) => Err(error),
                Err(_) => Ok(()),
            }
        })
    }

    /// A view for one read, and the sequence number that it shows. Only the shard's keys may be read in it.
    pub fn reader(&self) -> (Reader, u64) {
        let moment = self.moment(false);
        let (sequence, latest) =
            (moment.sequence(), Reader::new(self.replica.0.engine.clone(), self.family.clone()));
        (Reader { moment: Some(Arc::new(moment)), ..latest }, sequence)
    }

    /// The same for a transaction.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::at(&self.replica.0, || self.moment(true))
    }

    /// Fixes a view of it, and of the cluster's records.
    pub fn image(&self) -> Image {
        let records = self.replica.engine().catalog.read().of_cluster().cloned();
        Image {
            replica: self.replica.clone(),
            moment: self.moment(false),
            families: records.into_iter().chain([self.family.clone()]).collect(),
            namespaces: vec![self.replica.describe(&self.family)],
        }
    }

    /// Reads every key in `range`, and some values. It stops once `is_wanted` says no.
    pub fn measure(&self, range: &KeyRange, is_wanted: impl Fn() -> bool) -> Result<Measure> {
        let (mut moment, engine) = (self.moment(false), self.replica.engine());
        moment.uses_records = false;
        let source = Source {
            moment: Some(&moment),
            ..Source::latest(engine, &self.family, moment.time().unwrap_or(0))
        };
        let mut walk = Walk {
            source,
            reverse: false,
            values: Values::None,
            patience: None,
            last_key: None,
            ahead: Ahead::default(),
        };
        // The sample goes by the keys' hashes, so it is the same for as long as they are.
        let rank =
            |key: &[u8]| BuildHasherDefault::<DefaultHasher>::new().hash_one(key).trailing_zeros();
        let (mut sample, mut size, mut least_rank, mut keys) = (Vec::<Bytes>::new(), 0, 0, 0u64);
        walk.run(Stretch::new(&range.start, range.end()), |key, _, _| {
            keys += 1;
            if rank(key) >= least_rank {
                sample.push(Bytes::copy_from_slice(key));
                size += key.len();
            }
            while sample.len() > SAMPLE_KEYS || size > SAMPLE_BYTES {
                least_rank += 1;
                sample.retain(|key| rank(key) >= least_rank);
                size = sample.iter().map(Bytes::len).sum();
            }
            is_wanted()
                .then_some(true)
                .ok_or_else(|| Error::new(ErrorKind::Cancelled, "the measurement was cancelled"))
        })?;

        let (mut total, mut starts, mut count) = (0, Vec::<(Bytes, u64)>::new(), 0);
        for key in &sample {
            count += 1;
            let Some(value) = source.value(source.stored(key)?)? else { continue };
            let start = self.sharding().kin_of(key).start;
            if starts.last().is_none_or(|last| last.0 != start) {
                starts.push((start, total));
            }
            total += (key.len() + value.len()) as u64;
        }
        let middle =
            starts.into_iter().skip(1).min_by_key(|(_, before)| before.abs_diff(total / 2));
        let bytes = u128::from(total) * u128::from(keys) / count.max(1);
        Ok(Measure { bytes: bytes as u64, keys, middle: middle.map(|it| it.0) })
    }

    fn moment(&self, is_checkable: bool) -> Moment {
        let engine = self.replica.engine();
        let time = self
            .family
            .ttl
            .then(|| self.time.lock().as_ref().map(|it| engine.clock.hold_at(it.time)));
        Moment::of_shard(engine, &self.positions, time.flatten(), is_checkable)
    }

    /// A shard that has no time yet has no keys either.
    fn hold(&self, position: Position) {
        if self.family.ttl && position.time > 0 {
            *self.time.lock() = Some(self.replica.engine().clock.hold_at(position.time));
        }
    }
}
