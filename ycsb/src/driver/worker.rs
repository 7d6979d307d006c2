//! One thread's loop: when it makes an operation, and when it stops.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::client::Client;
use super::plan::Phase;
use super::shared::{NAP, Shared};
use crate::store::Session;

pub(super) struct Worker<'a> {
    shared: &'a Shared<'a>,
    thread: usize,
    client: Client<'a>,
    interval: u64,
}

impl<'a> Worker<'a> {
    pub fn new(
        shared: &'a Shared<'a>,
        session: &'a mut dyn Session,
        thread: usize,
        seed: u64,
    ) -> Self {
        let interval = shared.interval.load(Ordering::SeqCst);
        Self { shared, thread, client: Client::new(shared, session, seed), interval }
    }

    /// Makes `operations`, at `target` a second over all threads if there is one.
    pub fn work(mut self, operations: u64, target: Option<f64>) {
        let plan = self.shared.plan;
        let wants_intended = plan.style.wants_intended();
        self.client.lateness_ns = wants_intended.then_some(0);
        let started = Instant::now();
        for done in 0..operations {
            if let Some(target) = target {
                // Threads take turns, so that they do not all strike at once.
                let turn = done as f64 * plan.threads as f64 + self.thread as f64;
                let due = Duration::try_from_secs_f64(turn / target).unwrap_or(Duration::MAX);
                let lateness = self.sleep_until(started, due);
                self.client.lateness_ns = wants_intended.then_some(lateness.as_nanos() as u64);
            }
            if !self.attend() {
                break;
            }
            match plan.phase {
                Phase::Run => self.client.transact(),
                Phase::Load if self.load_one() || plan.keeps_loading => {}
                Phase::Load => {
                    self.shared.stop();
                    break;
                }
            }
            // Relaxed: only this thread writes it, and the final figure is read after the join.
            self.shared.finished[self.thread].store(done + 1, Ordering::Relaxed);
        }
        self.client.send_reads();
        self.hand_in();
    }

    /// Whether the next record was stored, within the retries allowed.
    fn load_one(&mut self) -> bool {
        let plan = self.shared.plan;
        // Relaxed: a counter that publishes nothing else.
        let record = self.shared.next_to_load.fetch_add(1, Ordering::Relaxed);
        for _ in 0..plan.insert_retries {
            if self.client.insert(record) {
                return true;
            }
            let pause = plan.insert_retry_interval.mul_f64(0.8 + 0.4 * self.client.rng.f64());
            self.sleep_until(Instant::now(), pause);
            if self.shared.is_stopped() {
                return false;
            }
        }
        self.client.insert(record)
    }

    /// Returns how long after `due` it is, or early if the run is stopped.
    fn sleep_until(&mut self, started: Instant, due: Duration) -> Duration {
        loop {
            let now = started.elapsed();
            if now >= due || !self.attend() {
                return now.saturating_sub(due);
            }
            std::thread::sleep((due - now).min(NAP));
        }
    }

    /// Hands in the tally if the monitor wants it. False once the run is stopped.
    fn attend(&mut self) -> bool {
        let interval = self.shared.interval.load(Ordering::SeqCst);
        if interval != self.interval {
            self.interval = interval;
            self.hand_in();
        }
        !self.shared.is_stopped()
    }

    fn hand_in(&mut self) {
        self.shared.handed_in.lock().add(&std::mem::take(&mut self.client.tally));
    }
}
