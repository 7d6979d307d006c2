//! The threads behind `fetch_async`. Each takes all the waiting misses and loads them as one batch.

use std::future::{Future, poll_fn};
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;

use super::Shared;
use crate::cache::Misses;
use crate::error::{Error, ErrorKind, Result};
use crate::signal::Signal;
use crate::worker::Worker;

/// While some wait for their batch, another can send what has arrived since.
const THREADS: usize = 4;
const MOST_WAITING: usize = 16 << 10;
const CALLERS_IN_A_BATCH: usize = 256;

#[derive(Default)]
struct Reply {
    outcome: Option<Result<()>>,
    waker: Option<Waker>,
}

type Job = (Misses, Arc<Mutex<Reply>>);

#[derive(Default)]
pub(super) struct Fetcher {
    workers: OnceLock<Result<Vec<Worker>>>,
    queue: Arc<Mutex<Vec<Job>>>,
    arrivals: Arc<Signal>,
}

impl Fetcher {
    pub fn submit(
        &self,
        shared: &Arc<Shared>,
        misses: Misses,
    ) -> Result<impl Future<Output = Result<()>> + use<>> {
        let start = || (0..THREADS).map(|_| self.worker(shared.clone())).collect();
        self.workers.get_or_init(start).as_ref().map_err(Error::clone)?;
        let reply = Arc::<Mutex<Reply>>::default();
        let mut queue = self.queue.lock();
        if queue.len() == MOST_WAITING {
            return Err(Error::new(
                ErrorKind::WouldBlock,
                "too many reads are waiting for the disk",
            ));
        }
        queue.push((misses, reply.clone()));
        // A thread that has been woken takes the later arrivals too.
        let is_first = queue.len() % CALLERS_IN_A_BATCH == 1;
        drop(queue);
        if is_first {
            self.arrivals.raise_one();
        }
        Ok(poll_fn(move |context| {
            let mut reply = reply.lock();
            reply.waker = Some(context.waker().clone());
            reply.outcome.take().map_or(Poll::Pending, Poll::Ready)
        }))
    }

    fn worker(&self, shared: Arc<Shared>) -> Result<Worker> {
        let queue = self.queue.clone();
        Worker::spawn("fetch", self.arrivals.clone(), move || {
            let mut waiting = queue.lock();
            let taken = waiting.len().min(CALLERS_IN_A_BATCH);
            let jobs: Vec<_> = waiting.drain(..taken).collect();
            drop(waiting);
            if jobs.is_empty() {
                return Duration::from_secs(3600);
            }
            serve(&shared, jobs);
            Duration::ZERO
        })
    }
}

fn serve(shared: &Shared, mut jobs: Vec<Job>) {
    // A caller that has gone has dropped its half of the reply.
    jobs.retain(|(_, reply)| Arc::strong_count(reply) > 1);
    let mut all = Misses::default();
    jobs.iter().for_each(|(misses, _)| all.merge(misses.clone()));
    let together = shared.cache().fetch(all);
    for (misses, reply) in jobs {
        // After a failure each is tried alone, so that the error reaches only those it concerns.
        let outcome = together.clone().or_else(|_| shared.cache().fetch(misses));
        let waker =
            std::mem::replace(&mut *reply.lock(), Reply { outcome: Some(outcome), waker: None })
                .waker;
        waker.into_iter().for_each(Waker::wake);
    }
}
