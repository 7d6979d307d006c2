//! A thread that keeps many callers' reads in flight on its ring, and answers each as its own end.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;

use super::MOST_WAITING;
use super::job::{Job, Reply};
use super::pool::Pool;
use crate::cache::InFlight;
use crate::fs::Shared;
use crate::signal::Signal;
use crate::worker::Worker;

#[derive(Default)]
struct Inbox {
    jobs: VecDeque<Job>,
    /// Set while the thread sleeps and could take a job. Whoever brings one takes this and wakes it.
    sleeper: Option<Waker>,
}

pub(super) struct RingThread {
    node: Option<usize>,
    /// The inner `None` is a thread that could not be started.
    worker: OnceLock<Option<Worker>>,
    inbox: Arc<Mutex<Inbox>>,
}

impl RingThread {
    pub fn new(node: Option<usize>) -> Self {
        Self { node, worker: OnceLock::new(), inbox: Arc::default() }
    }

    /// Gives the job back if the thread cannot take it.
    pub fn submit(&self, shared: &Arc<Shared>, pool: &Arc<Pool>, job: Job) -> Result<(), Job> {
        let worker = self.worker.get_or_init(|| self.start(shared.clone(), pool.clone()));
        let mut inbox = self.inbox.lock();
        if worker.is_none() || inbox.jobs.len() == MOST_WAITING {
            return Err(job);
        }
        inbox.jobs.push_back(job);
        let sleeper = inbox.sleeper.take();
        drop(inbox);
        sleeper.into_iter().for_each(Waker::wake);
        Ok(())
    }

    fn start(&self, shared: Arc<Shared>, pool: Arc<Pool>) -> Option<Worker> {
        let (signal, mut node) = (Arc::<Signal>::default(), self.node);
        let idle = Waker::from(signal.clone());
        let driver = Driver { shared, pool, inbox: self.inbox.clone(), idle };
        let step = move || {
            node.take().inspect(|&node| driver.shared.cache().topology.move_thread_to(node));
            match InFlight::new(driver.shared.cache()) {
                Some(in_flight) => driver.run_until_idle(in_flight),
                None => driver.hand_all_over(),
            }
            Duration::from_secs(3600)
        };
        Worker::spawn("ring", signal, step).ok()
    }
}

struct Driver {
    shared: Arc<Shared>,
    pool: Arc<Pool>,
    inbox: Arc<Mutex<Inbox>>,
    /// Wakes the thread when it has nothing in flight.
    idle: Waker,
}

impl Driver {
    fn run_until_idle(&self, mut in_flight: InFlight<'_, Reply>) {
        // Without one, a new job waits until some read ends.
        let in_ring = in_flight.waker();
        loop {
            self.answer(&mut in_flight);
            while in_flight.has_room()
                && let Some(Job { misses, reply }) = self.next_job()
            {
                if reply.is_awaited() {
                    in_flight.add(reply, misses);
                }
            }
            self.answer(&mut in_flight);
            let mut inbox = self.inbox.lock();
            let has_work = in_flight.has_room() && !inbox.jobs.is_empty();
            if !has_work && !in_flight.is_busy() {
                inbox.sleeper = Some(self.idle.clone());
                return;
            }
            inbox.sleeper = in_ring.clone().filter(|_| !has_work && in_flight.has_room());
            drop(inbox);
            in_flight.exchange(!has_work);
            self.inbox.lock().sleeper = None;
        }
    }

    fn next_job(&self) -> Option<Job> {
        self.inbox.lock().jobs.pop_front()
    }

    fn answer(&self, in_flight: &mut InFlight<'_, Reply>) {
        while let Some((reply, outcome)) = in_flight.next_done() {
            match outcome {
                Ok(fetched) => reply.send(Ok(fetched)),
                Err(misses) => self.hand_over(Job { misses, reply }),
            }
        }
    }

    /// For a thread that has been refused a ring.
    fn hand_all_over(&self) {
        let mut inbox = self.inbox.lock();
        inbox.sleeper = Some(self.idle.clone());
        let jobs = std::mem::take(&mut inbox.jobs);
        drop(inbox);
        jobs.into_iter().for_each(|job| self.hand_over(job));
    }

    fn hand_over(&self, job: Job) {
        if let Err((job, error)) = self.pool.submit(&self.shared, job) {
            job.reply.send(Err(error));
        }
    }
}
