//! Record numbers for the inserts of a run.

use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

/// Hands out new record numbers, and knows below which number all of them are stored.
#[derive(Debug)]
pub(crate) struct Inserts {
    state: Mutex<State>,
    /// Read by every operation, so it is kept off the lock's cache line.
    last_acknowledged: CachePadded<AtomicU64>,
}

#[derive(Debug)]
struct State {
    next: u64,
    /// In rising order; at most one for each thread.
    in_flight: Vec<u64>,
}

impl Inserts {
    /// `records`, at least 1, are stored already.
    pub fn after(records: u64) -> Self {
        Self {
            state: Mutex::new(State { next: records, in_flight: Vec::new() }),
            last_acknowledged: AtomicU64::new(records - 1).into(),
        }
    }

    pub fn begin(&self) -> u64 {
        let mut state = self.state.lock();
        let record = state.next;
        state.next += 1;
        state.in_flight.push(record);
        record
    }

    pub fn acknowledge(&self, record: u64) {
        let mut state = self.state.lock();
        state.in_flight.retain(|&other| other != record);
        let first_missing = state.in_flight.first().copied().unwrap_or(state.next);
        // Release: whoever sees the number must also see the write that it stands for.
        self.last_acknowledged.store(first_missing - 1, Ordering::Release);
    }

    /// The highest record that is stored along with all before it.
    pub fn last_acknowledged(&self) -> u64 {
        // Acquire: pairs with `acknowledge`.
        self.last_acknowledged.load(Ordering::Acquire)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_insert_holds_back_later_ones() {
        let inserts = Inserts::after(10);
        let [first, second, third] = [(); 3].map(|()| inserts.begin());
        assert_eq!([first, second, third], [10, 11, 12]);
        inserts.acknowledge(second);
        assert_eq!(inserts.last_acknowledged(), 9);
        inserts.acknowledge(first);
        assert_eq!(inserts.last_acknowledged(), 11);
        inserts.acknowledge(third);
        assert_eq!(inserts.last_acknowledged(), 12);
    }
}
