//! How far a replica has come, in its cluster's numbers and time.

use parking_lot::Mutex;

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::Millis;

/// The key of the stored position, in the cluster's column family.
pub(crate) const POSITION_KEY: &[u8] = b"position";

/// What all replicas have in common once they have applied the same writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The number of the last write.
    pub sequence: u64,
    /// The time by which keys expire, in milliseconds.
    pub time: Millis,
    /// How far that is ahead of the wall clock.
    pub offset: Millis,
}

impl Position {
    /// Three little-endian numbers. The version of this form is in the column family's name.
    pub(crate) fn encode(self) -> Vec<u8> {
        [self.sequence, self.time, self.offset].map(u64::to_le_bytes).concat()
    }

    pub(crate) fn decode(stored: &[u8]) -> Result<Self> {
        let (&[sequence, time, offset], []) = stored.as_chunks() else {
            return Err(Error::new(ErrorKind::Corruption, "the replica's position is damaged"));
        };
        let [sequence, time, offset] = [sequence, time, offset].map(u64::from_le_bytes);
        Ok(Self { sequence, time, offset })
    }
}

/// Tells which position a RocksDB snapshot shows, even while a commit is under way.
#[derive(Default)]
pub(crate) struct Positions(Mutex<State>);

#[derive(Default)]
struct State {
    current: Position,
    /// With RocksDB's number for the last write of its commit.
    next: Option<(u64, Position)>,
}

impl Positions {
    pub fn current(&self) -> Position {
        self.0.lock().current
    }

    /// Comes before the commit that ends at RocksDB's number `last`.
    pub fn announce(&self, last: u64, next: Position) {
        self.0.lock().next = Some((last, next));
    }

    pub fn set(&self, current: Position) {
        *self.0.lock() = State { current, next: None };
    }

    /// `take` returns a snapshot, and RocksDB's number for it.
    pub fn of_snapshot<T>(&self, take: impl FnOnce() -> (T, u64)) -> (T, Position) {
        let state = self.0.lock();
        let (snapshot, number) = take();
        let next = state.next.filter(|&(last, _)| number >= last);
        (snapshot, next.map_or(state.current, |(_, position)| position))
    }
}
