//! Threads that wait for the disk on behalf of async reads that could not be served otherwise.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;

use futures_channel::oneshot;
use parking_lot::Mutex;

use crate::base::error::{Error, ErrorKind, Result};

/// Fewer than the cores, because values too large for the page cache end up here and each thread
/// holds one.
fn most_threads(cores: usize) -> usize {
    (cores / 2).clamp(2, 32)
}

type Job = Box<dyn FnOnce() + Send>;

/// Threads start on demand and end when idle. Each waiting future has at most one job queued.
pub(crate) struct ReadThreads {
    queue: Arc<Mutex<Queue>>,
    most: usize,
}

impl Default for ReadThreads {
    fn default() -> Self {
        let cores = thread::available_parallelism().map_or(2, usize::from);
        Self { queue: Arc::default(), most: most_threads(cores) }
    }
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
}

impl ReadThreads {
    pub async fn run<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = oneshot::channel();
        self.submit(Box::new(move || {
            if !sender.is_canceled() {
                let _ = sender.send(read());
            }
        }))?;
        receiver.await.unwrap_or_else(|_| Err(Error::new(ErrorKind::Io, "the read was abandoned")))
    }

    fn submit(&self, job: Job) -> Result<()> {
        let mut queue = self.queue.lock();
        if queue.threads < self.most {
            let shared = self.queue.clone();
            match thread::Builder::new().name("tierkv-read".into()).spawn(move || serve(&shared)) {
                Ok(_) => queue.threads += 1,
                Err(_) if queue.threads > 0 => {}
                Err(error) => return Err(Error::no_thread(error)),
            }
        }
        queue.jobs.push_back(job);
        Ok(())
    }
}

fn serve(shared: &Mutex<Queue>) {
    loop {
        let mut queue = shared.lock();
        let Some(job) = queue.jobs.pop_front() else {
            queue.threads -= 1;
            return;
        };
        drop(queue);
        job();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_threads_follow_the_cores_within_bounds() {
        assert_eq!([1, 2, 16, 64, 256].map(most_threads), [2, 2, 8, 32, 32]);
    }
}
