//! Statistics counters. Every ordering here is relaxed, since nothing is inferred from a count.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A counter for hits and misses, where threads must not share a cache line.
#[derive(Debug, Default)]
pub(crate) struct SpreadCounter([CachePadded<Counter>; 32]);

impl SpreadCounter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0[thread_number() % self.0.len()].add(amount);
    }

    pub fn get(&self) -> u64 {
        self.0.iter().map(|shard| shard.get()).sum()
    }
}

/// A small number, from 1, that tells this thread from the others.
#[inline]
pub(crate) fn thread_number() -> usize {
    static LAST: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: Cell<usize> = const { Cell::new(0) });
    if NUMBER.get() == 0 {
        NUMBER.set(LAST.fetch_add(1, Relaxed) + 1);
    }
    NUMBER.get()
}
