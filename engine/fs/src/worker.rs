//! Background threads that stop when they are dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::error::{Error, ErrorKind, Result};
use crate::signal::Signal;

pub(crate) struct Worker {
    stop: Arc<AtomicBool>,
    signal: Arc<Signal>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    /// Repeats `step`, which says how long to rest; `signal` ends a rest early.
    pub fn spawn(
        name: &str,
        signal: Arc<Signal>,
        mut step: impl FnMut() -> Duration + Send + 'static,
    ) -> Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let (stopped, woken) = (stop.clone(), signal.clone());
        let run = move || {
            loop {
                let seen = woken.now();
                if stopped.load(SeqCst) {
                    return;
                }
                let rest = step();
                if !rest.is_zero() {
                    woken.wait(seen, rest);
                }
            }
        };
        let thread =
            thread::Builder::new().name(format!("tierkv-{name}")).spawn(run).map_err(|cause| {
                Error::new(ErrorKind::Io, format!("cannot start the {name} thread: {cause}"))
            })?;
        Ok(Self { stop, signal, thread: Some(thread) })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        self.signal.raise();
        // Waking a task can drop the last `Fs` on this very thread. A panic has been reported already.
        let is_another = |it: &JoinHandle<()>| it.thread().id() != thread::current().id();
        let _ = self.thread.take().filter(is_another).map(JoinHandle::join);
    }
}
