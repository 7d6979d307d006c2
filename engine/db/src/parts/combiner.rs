//! Lets one thread at a time write, and has it carry the writes of those that wait.
//!
//! RocksDB's own write group parks or spins every follower for every group, which makes many
//! writers slower than one. Here a writer that finds the turn free just takes it: no queue, copy or
//! allocation. One that finds it taken spins for a moment, and only then leaves
//! a copy of its mutation in the queue and sleeps. The next holder commits the queue along with its
//! own write.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::{Guard, Mutation, Operation};
use crate::base::read_set::ReadSet;

/// About what it costs to sleep and be woken on an idle core.
const SPIN: Duration = Duration::from_micros(40);

/// Bounds how long one holder works for others.
const MAX_GROUP_BYTES: usize = 512 << 10;

/// One result for each mutation, in their order.
pub(crate) type Outcomes = SmallVec<[Result<u64>; 1]>;

/// The queue holds at most one entry for each thread.
pub(crate) struct Combiner<S> {
    state: Mutex<S>,
    queue: Mutex<VecDeque<Arc<Waiter>>>,
    anyone_queued: AtomicBool,
}

struct Waiter {
    operations: SmallVec<[Operation<Bytes>; 1]>,
    guards: Vec<Guard<Bytes>>,
    unchanged: Option<Arc<ReadSet>>,
    sync: bool,
    size: usize,
    thread: Thread,
    outcome: Mutex<Option<Result<u64>>>,
}

/// The right to write. Giving it up wakes those that were served, and one that was not.
pub(crate) struct Turn<'a, S> {
    state: Option<MutexGuard<'a, S>>,
    combiner: &'a Combiner<S>,
    served: Vec<Arc<Waiter>>,
}

impl<S> Combiner<S> {
    pub fn new(state: S) -> Self {
        Self { state: state.into(), queue: Mutex::default(), anyone_queued: false.into() }
    }

    /// Has `apply` run on `mutation`, by this thread or another, perhaps along with other mutations.
    pub fn submit(
        &self,
        mutation: Mutation,
        size: usize,
        apply: impl Fn(&mut S, &[Mutation]) -> Outcomes,
    ) -> Result<u64> {
        if let Some(mut turn) = self.turn_soon() {
            let outcome = match self.anyone_queued.load(SeqCst) {
                true => turn.serve(Some(mutation), &apply),
                false => apply(&mut turn, &[mutation]).pop(),
            };
            return outcome.unwrap_or_else(abandoned);
        }

        let waiter = Arc::new(Waiter::new(mutation, size));
        {
            let mut queue = self.queue.lock();
            queue.push_back(waiter.clone());
            self.anyone_queued.store(true, SeqCst);
        }
        loop {
            if let Some(outcome) = waiter.outcome.lock().take() {
                return outcome;
            }
            // Pairs with the fence in `Turn::drop`: we see the turn free, or its holder sees us.
            fence(SeqCst);
            match self.try_turn() {
                Some(mut turn) => drop(turn.serve(None, &apply)),
                None => thread::park(),
            }
        }
    }

    /// Waits for the turn.
    pub fn turn(&self) -> Turn<'_, S> {
        self.wrap(self.state.lock())
    }

    /// The turn, if it can be had without sleeping.
    pub fn turn_soon(&self) -> Option<Turn<'_, S>> {
        self.try_turn().or_else(|| {
            let started = Instant::now();
            // Somebody has waited in vain already, so the holder is slow or has lost its core.
            while started.elapsed() < SPIN && !self.anyone_queued.load(SeqCst) {
                (0..8).for_each(|_| std::hint::spin_loop());
                if let Some(turn) = self.try_turn() {
                    return Some(turn);
                }
            }
            None
        })
    }

    fn try_turn(&self) -> Option<Turn<'_, S>> {
        self.state.try_lock().map(|state| self.wrap(state))
    }

    fn wrap<'a>(&'a self, state: MutexGuard<'a, S>) -> Turn<'a, S> {
        Turn { state: Some(state), combiner: self, served: Vec::new() }
    }

    fn take_group(&self) -> Vec<Arc<Waiter>> {
        let mut queue = self.queue.lock();
        let mut bytes = 0;
        let fits = |waiter: &&Arc<Waiter>| {
            bytes += waiter.size;
            bytes <= MAX_GROUP_BYTES
        };
        let count = queue.iter().take_while(fits).count();
        self.anyone_queued.store(count < queue.len(), SeqCst);
        queue.drain(..count).collect()
    }
}

impl Waiter {
    fn new(mutation: Mutation, size: usize) -> Self {
        let copy = |bytes: &&[u8]| Bytes::copy_from_slice(bytes);
        Self {
            operations: mutation.operations.iter().map(|operation| operation.map(copy)).collect(),
            guards: mutation.guards.iter().map(|guard| guard.map(copy)).collect(),
            unchanged: mutation.unchanged.cloned(),
            sync: mutation.sync,
            size,
            thread: thread::current(),
            outcome: Mutex::new(None),
        }
    }
}

impl<S> Turn<'_, S> {
    /// Applies a group from the queue and then `own`, whose outcome it returns.
    fn serve(
        &mut self,
        own: Option<Mutation>,
        apply: impl Fn(&mut S, &[Mutation]) -> Outcomes,
    ) -> Option<Result<u64>> {
        self.served = self.combiner.take_group();
        let borrowed: Vec<(SmallVec<[_; 1]>, Vec<_>)> = (self.served.iter())
            .map(|waiter| {
                let operations = waiter.operations.iter().map(|it| it.map(|bytes| &bytes[..]));
                let guards = waiter.guards.iter().map(|it| it.map(|bytes| &bytes[..]));
                (operations.collect(), guards.collect())
            })
            .collect();
        let mut mutations: Vec<_> = (borrowed.iter().zip(&self.served))
            .map(|((operations, guards), waiter)| Mutation {
                unchanged: waiter.unchanged.as_ref(),
                ..Mutation::new(operations, guards, waiter.sync)
            })
            .collect();
        if let Some(own) = own {
            mutations.push(own);
        }
        let mut outcomes = apply(self.state.as_mut()?, &mutations).into_iter();
        for (waiter, outcome) in self.served.iter().zip(&mut outcomes) {
            *waiter.outcome.lock() = Some(outcome);
        }
        outcomes.next()
    }
}

impl<S> Drop for Turn<'_, S> {
    fn drop(&mut self) {
        // Waking takes system calls and may cost this thread its core, so the turn goes first.
        self.state = None;
        fence(SeqCst);
        if self.combiner.anyone_queued.load(SeqCst) {
            let next = self.combiner.queue.lock().front().cloned();
            next.inspect(|waiter| waiter.thread.unpark());
        }
        for waiter in &self.served {
            if thread::panicking() {
                waiter.outcome.lock().get_or_insert_with(abandoned);
            }
            waiter.thread.unpark();
        }
    }
}

impl<S> Deref for Turn<'_, S> {
    type Target = S;

    fn deref(&self) -> &S {
        self.state.as_ref().expect("held until dropped")
    }
}

impl<S> DerefMut for Turn<'_, S> {
    fn deref_mut(&mut self) -> &mut S {
        self.state.as_mut().expect("held until dropped")
    }
}

fn abandoned() -> Result<u64> {
    Err(Error::new(ErrorKind::Io, "the thread that carried this write panicked"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number_each(groups: &mut Vec<usize>, mutations: &[Mutation]) -> Outcomes {
        let before = groups.iter().sum::<usize>() as u64;
        groups.push(mutations.len());
        (before..).take(mutations.len()).map(Ok).collect()
    }

    #[test]
    fn writers_that_wait_are_applied_as_one_group() {
        let combiner = Combiner::new(Vec::new());
        let turn = combiner.turn();
        let mut outcomes: Vec<u64> = thread::scope(|scope| {
            let write = || combiner.submit(Mutation::new(&[], &[], true), 1, number_each).unwrap();
            let writers: Vec<_> = (0..8).map(|_| scope.spawn(write)).collect();
            while combiner.queue.lock().len() < 8 {
                thread::yield_now();
            }
            drop(turn);
            writers.into_iter().map(|writer| writer.join().unwrap()).collect()
        });
        outcomes.sort_unstable();
        assert_eq!(outcomes, (0..8).collect::<Vec<_>>());
        assert_eq!(combiner.turn()[0], 8);
    }

    #[test]
    fn nobody_is_left_waiting_when_the_queue_needs_several_groups() {
        let combiner = Combiner::new(0);
        let count = |total: &mut u64, mutations: &[Mutation]| {
            thread::yield_now();
            *total += mutations.len() as u64;
            mutations.iter().map(|_| Ok(0)).collect()
        };
        let write =
            |sync| combiner.submit(Mutation::new(&[], &[], sync), MAX_GROUP_BYTES / 2, count);
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| (0..100).for_each(|round| assert!(write(round % 2 == 0).is_ok())));
            }
        });
        assert_eq!(*combiner.turn(), 800);
    }
}
