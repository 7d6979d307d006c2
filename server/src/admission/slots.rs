//! Bounds on how many of a thing there may be.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tonic::Status;

/// A count that refuses to pass its limit.
pub struct Slots {
    setting: &'static str,
    limit: usize,
    taken: AtomicUsize,
}

/// Counts until it is dropped.
pub struct Slot<'a>(&'a Slots);

impl Slots {
    /// `setting` names the limit in refusals.
    pub fn new(setting: &'static str, limit: usize) -> Self {
        Self { setting, limit, taken: AtomicUsize::new(0) }
    }

    pub fn take(&self) -> Result<Slot<'_>, Status> {
        let one_more = |taken| (taken < self.limit).then(|| taken + 1);
        match self.taken.fetch_update(SeqCst, SeqCst, one_more) {
            Ok(_) => Ok(Slot(self)),
            Err(_) => Err(at_limit(self.setting, self.limit)),
        }
    }

    pub fn taken(&self) -> usize {
        self.taken.load(SeqCst)
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, SeqCst);
    }
}

/// The refusal of one more than `setting` allows.
pub fn at_limit(setting: &str, limit: usize) -> Status {
    Status::resource_exhausted(format!("the server is at its limit of {limit} ({setting})"))
}
