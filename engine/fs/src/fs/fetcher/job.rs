//! One caller's misses, and the way back to its task.

use std::future::{Future, poll_fn};
use std::sync::Arc;
use std::task::{Poll, Waker};

use parking_lot::Mutex;

use crate::cache::{Fetched, Misses};
use crate::error::Result;

#[derive(Default)]
struct Slot {
    outcome: Option<Result<Fetched>>,
    waker: Option<Waker>,
}

pub(super) struct Reply(Arc<Mutex<Slot>>);

impl Reply {
    /// A caller that has gone has dropped its half.
    pub fn is_awaited(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    pub fn send(self, outcome: Result<Fetched>) {
        let slot = Slot { outcome: Some(outcome), waker: None };
        let waker = std::mem::replace(&mut *self.0.lock(), slot).waker;
        waker.into_iter().for_each(Waker::wake);
    }
}

pub(super) struct Job {
    pub misses: Misses,
    pub reply: Reply,
}

impl Job {
    pub fn new(misses: Misses) -> (Self, impl Future<Output = Result<Fetched>> + Unpin) {
        let slot = Arc::<Mutex<Slot>>::default();
        let job = Self { misses, reply: Reply(slot.clone()) };
        let outcome = poll_fn(move |context| {
            let mut slot = slot.lock();
            if let Some(outcome) = slot.outcome.take() {
                return Poll::Ready(outcome);
            }
            if !slot.waker.as_ref().is_some_and(|waker| waker.will_wake(context.waker())) {
                slot.waker = Some(context.waker().clone());
            }
            Poll::Pending
        });
        (job, outcome)
    }
}
