//! Keeps writers from making garbage faster than a pass removes it.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::base::mutation::FamilyId;

/// A writer that has to wait does so until this much may be written.
const STEP_BYTES: u64 = 2 << 20;
/// It is given that much after this long anyway, since the pass may be waiting for its turn.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

/// Its atomics only decide who sleeps for a moment, and order nothing.
pub(crate) struct Pacer {
    family: AtomicU32,
    /// The bytes of separate values that have been put there during the pass, and that may be.
    written: AtomicU64,
    allowed: AtomicU64,
}

impl Default for Pacer {
    fn default() -> Self {
        Self { family: u32::MAX.into(), written: 0.into(), allowed: u64::MAX.into() }
    }
}

impl Pacer {
    pub fn begin(&self, family: FamilyId, allowed: u64) {
        self.written.store(0, Relaxed);
        self.family.store(family, Relaxed);
        self.allowed.store(allowed, Relaxed);
    }

    pub fn allow(&self, bytes: u64) {
        self.allowed.fetch_max(bytes, Relaxed);
    }

    pub fn end(&self) {
        self.allow(u64::MAX);
    }

    #[inline]
    pub fn paces(&self, family: FamilyId) -> bool {
        self.family.load(Relaxed) == family
    }

    #[inline]
    pub fn note_put(&self, family: FamilyId, bytes: u64) {
        if self.paces(family) {
            self.written.fetch_add(bytes, Relaxed);
        }
    }

    #[inline]
    pub fn is_outrun(&self) -> bool {
        self.written.load(Relaxed) > self.allowed.load(Relaxed)
    }

    #[cold]
    pub fn wait(&self) {
        let (started, wanted) = (Instant::now(), self.written.load(Relaxed) + STEP_BYTES);
        // Once the next pass has begun, little has been written again.
        let may_go =
            || self.allowed.load(Relaxed) >= wanted.min(self.written.load(Relaxed) + STEP_BYTES);
        while !may_go() {
            if started.elapsed() > LONGEST_WAIT {
                return self.allow(wanted);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}
