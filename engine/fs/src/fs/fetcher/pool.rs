//! Threads that each fetch for one caller at a time, and wait for it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::MOST_WAITING;
use super::job::Job;
use crate::error::{Error, ErrorKind, Result};
use crate::fs::Shared;
use crate::signal::Signal;
use crate::worker::Worker;

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    running: usize,
}

pub(super) struct Pool {
    node: Option<usize>,
    most_threads: usize,
    /// Locked before the queue.
    workers: Mutex<Vec<Worker>>,
    queue: Arc<Mutex<Queue>>,
    arrivals: Arc<Signal>,
}

impl Pool {
    pub fn new(node: Option<usize>, most_threads: usize) -> Self {
        let (workers, queue, arrivals) = Default::default();
        Self { node, most_threads, workers, queue, arrivals }
    }

    /// Starts another thread if all are taken.
    pub fn submit(&self, shared: &Arc<Shared>, job: Job) -> Result<(), (Job, Error)> {
        let mut workers = self.workers.lock();
        let mut queue = self.queue.lock();
        if queue.jobs.len() == MOST_WAITING {
            let problem = "too many reads are waiting for the disk";
            return Err((job, Error::new(ErrorKind::WouldBlock, problem)));
        }
        if workers.len() <= queue.jobs.len() + queue.running && workers.len() < self.most_threads {
            match self.worker(shared.clone()) {
                Ok(worker) => workers.push(worker),
                Err(error) if workers.is_empty() => return Err((job, error)),
                Err(_) => {}
            }
        }
        queue.jobs.push_back(job);
        drop((queue, workers));
        self.arrivals.raise_one();
        Ok(())
    }

    fn worker(&self, shared: Arc<Shared>) -> Result<Worker> {
        let (queue, mut node) = (self.queue.clone(), self.node);
        Worker::spawn("fetch", self.arrivals.clone(), move || {
            let cache = shared.cache();
            node.take().inspect(|&node| cache.topology.move_thread_to(node));
            let mut waiting = queue.lock();
            let Some(Job { misses, reply }) = waiting.jobs.pop_front() else {
                return Duration::from_secs(3600);
            };
            waiting.running += 1;
            drop(waiting);
            let asker = misses.node();
            let fetch = || cache.topology.on_behalf_of(asker, || cache.fetch_or_pass(misses));
            let outcome = reply.is_awaited().then(fetch);
            queue.lock().running -= 1;
            if let Some(outcome) = outcome {
                reply.send(outcome);
            }
            Duration::ZERO
        })
    }
}
