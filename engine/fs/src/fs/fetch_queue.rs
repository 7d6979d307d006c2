//! Fetching on the caller's own thread, which goes on working while the devices read.

use std::collections::VecDeque;

use super::Fs;
use crate::cache::{Cache, Fetched, InFlight, Misses};
use crate::error::Result;

/// Each send costs a system call and a doorbell, so reads go in groups: small ones while the
/// devices have little to do, and then larger.
const SMALLEST_SEND: usize = 4;
const LARGEST_SEND: usize = 8;

/// The misses of several reads, each with a token that comes back as soon as its bytes are in.
/// The caller bounds how many it has pushed and not popped.
pub struct FetchQueue<'a, T> {
    cache: &'a Cache,
    /// Asked for at the first push. The inner `None` is a thread that cannot have a ring.
    in_flight: Option<Option<InFlight<'a, T>>>,
    /// Fetched as one batch that waits, when there is nothing else to do.
    deferred: Vec<(T, Misses)>,
    ready: VecDeque<(T, Result<Fetched>)>,
    len: usize,
}

impl Fs {
    /// An empty queue for this thread.
    #[doc(hidden)]
    pub fn fetch_queue<T>(&self) -> FetchQueue<'_, T> {
        let cache = self.shared().cache();
        FetchQueue { cache, in_flight: None, deferred: Vec::new(), ready: VecDeque::new(), len: 0 }
    }
}

impl<T> FetchQueue<'_, T> {
    /// How many tokens have been pushed and not popped.
    pub fn pending(&self) -> usize {
        self.len
    }

    /// Never waits for the disk.
    pub fn push(&mut self, token: T, mut misses: Misses) {
        self.cache.prepare(&mut misses, true);
        self.len += 1;
        let Some(in_flight) = self.in_flight.get_or_insert_with(|| InFlight::new(self.cache))
        else {
            return self.deferred.push((token, misses));
        };
        in_flight.add(token, misses);
        let (sent, unsent) = in_flight.sent_and_unsent();
        if unsent >= sent.clamp(SMALLEST_SEND, LARGEST_SEND) {
            in_flight.exchange(false);
        }
    }

    /// Waits until any one read can be repeated. `None` if none is pending.
    pub fn pop(&mut self) -> Option<(T, Result<Fetched>)> {
        self.len = self.len.checked_sub(1)?;
        loop {
            if let Some(ready) = self.ready.pop_front() {
                return Some(ready);
            }
            let Some(Some(in_flight)) = &mut self.in_flight else {
                self.fetch_deferred();
                continue;
            };
            match in_flight.next_done() {
                Some((token, Ok(fetched))) => return Some((token, Ok(fetched))),
                Some((token, Err(misses))) => self.deferred.push((token, misses)),
                None if in_flight.is_busy() => in_flight.exchange(true),
                None => self.fetch_deferred(),
            }
        }
    }

    fn fetch_deferred(&mut self) {
        let mut all = Misses::default();
        for (token, mut misses) in self.deferred.drain(..) {
            self.ready.push_back((token, Ok(self.cache.take_records(&mut misses))));
            all.merge(misses);
        }
        if let Err(error) = self.cache.fetch(all) {
            self.ready.iter_mut().for_each(|(_, outcome)| *outcome = Err(error.clone()));
        }
    }
}
