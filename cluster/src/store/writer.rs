//! The one thread that writes the votes and logs of all groups, in order, so that they share syncs.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tierkv::replica::{Edit, Record, Replica};
use tokio::sync::{oneshot, watch};

use super::commons::Commons;
use super::outlast_full_disk;

/// One round takes jobs until it has this much.
const ROUND_BYTES: u64 = 512 << 10;

type Callback = Box<dyn FnOnce(io::Result<()>) + Send>;

struct Job {
    records: Vec<Record>,
    /// Called once the records are durable. Without one, they need no sync.
    callback: Option<Callback>,
    /// The bytes queued in all, with this job's.
    ticket: u64,
}

/// Its queue is bounded by those who fill it: see [`until_under`](Self::until_under).
pub struct LogWriter {
    pub commons: Commons,
    /// With the last ticket.
    queue: Mutex<(mpsc::Sender<Job>, u64)>,
    figures: Arc<Figures>,
    /// After the queue, whose end ends the thread.
    _thread: Joined,
}

struct Joined(Option<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}

struct Figures {
    /// The ticket of the last job that is in the database.
    written: watch::Sender<u64>,
    is_stopping: AtomicBool,
    /// When the round that is under way began.
    busy_since: Mutex<Option<Instant>>,
    syncs: AtomicU64,
    sync_micros: AtomicU64,
}

impl LogWriter {
    /// The thread ends when this is dropped.
    pub fn start(replica: Replica) -> io::Result<Arc<Self>> {
        let commons = Commons::load(&replica)?;
        let (sender, jobs) = mpsc::channel();
        let figures = Arc::new(Figures {
            written: watch::Sender::new(0),
            is_stopping: false.into(),
            busy_since: None.into(),
            syncs: 0.into(),
            sync_micros: 0.into(),
        });
        let own = figures.clone();
        let thread = std::thread::Builder::new().name("tierkv-log".into());
        let thread = thread.spawn(move || run(&replica, &jobs, &own))?;
        Ok(Arc::new(Self {
            commons,
            queue: Mutex::new((sender, 0)),
            figures,
            _thread: Joined(Some(thread)),
        }))
    }

    /// Returns a ticket for [`has_written`](Self::has_written).
    pub fn queue(&self, records: Vec<Record>, callback: Option<Callback>) -> u64 {
        let size = |(key, edit): &Record| match edit {
            Edit::Put(value, _) => key.len() + value.len(),
            _ => key.len(),
        };
        let (sender, ticket) = &mut *self.queue.lock();
        *ticket += records.iter().map(size).sum::<usize>() as u64;
        // The thread outlives every sender, unless it has panicked.
        let _ = sender.send(Job { records, callback, ticket: *ticket });
        *ticket
    }

    /// Returns once `records`, and all that was queued before them, are durable.
    pub async fn write(&self, records: Vec<Record>) -> io::Result<()> {
        let (sender, done) = oneshot::channel();
        self.queue(records, Some(Box::new(|outcome| _ = sender.send(outcome))));
        done.await.map_err(io::Error::other)?
    }

    pub fn has_written(&self, ticket: u64) -> bool {
        *self.figures.written.borrow() >= ticket
    }

    /// Waits until at most `bytes` of what is queued now are still to be written.
    pub async fn until_under(&self, bytes: u64) {
        let wanted = self.queue.lock().1.saturating_sub(bytes);
        if !self.has_written(wanted) {
            let _ = self.figures.written.subscribe().wait_for(|done| *done >= wanted).await;
        }
    }

    /// How long the write that is under way has taken.
    pub fn stalled_for(&self) -> Duration {
        self.figures.busy_since.lock().map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// How many syncs there have been, and the seconds that they took.
    pub fn syncs(&self) -> (u64, f64) {
        (self.figures.syncs.load(Relaxed), self.figures.sync_micros.load(Relaxed) as f64 / 1e6)
    }

    /// Set once the node stops, after which nobody waits for room on the disk.
    pub fn is_stopping(&self) -> &AtomicBool {
        &self.figures.is_stopping
    }

    pub fn stop_waiting(&self) {
        self.figures.is_stopping.store(true, SeqCst);
    }
}

fn run(replica: &Replica, jobs: &mpsc::Receiver<Job>, figures: &Figures) {
    // After one failure nothing more is written, since that would leave a hole.
    let (mut failure, mut start) = (None::<String>, 0);
    while let Ok(first) = jobs.recv() {
        let (mut records, mut callbacks, mut end) = (Vec::new(), Vec::new(), start);
        for mut job in std::iter::once(first).chain(jobs.try_iter()) {
            records.append(&mut job.records);
            callbacks.extend(job.callback);
            end = job.ticket;
            if end - start >= ROUND_BYTES {
                break;
            }
        }
        start = end;
        if failure.is_none() {
            *figures.busy_since.lock() = Some(Instant::now());
            let written = write(replica, records, end, !callbacks.is_empty(), figures);
            *figures.busy_since.lock() = None;
            failure = written.err().map(|error| error.to_string());
        }
        for callback in callbacks {
            callback(failure.clone().map_or(Ok(()), |error| Err(io::Error::other(error))));
        }
    }
}

fn write(
    replica: &Replica,
    records: Vec<Record>,
    ticket: u64,
    sync: bool,
    figures: &Figures,
) -> io::Result<()> {
    outlast_full_disk(&figures.is_stopping, || replica.write(&records))?;
    drop(records);
    figures.written.send_replace(ticket);
    if sync {
        let started = Instant::now();
        replica.sync().map_err(io::Error::other)?;
        figures.syncs.fetch_add(1, Relaxed);
        figures.sync_micros.fetch_add(started.elapsed().as_micros() as u64, Relaxed);
    }
    Ok(())
}
