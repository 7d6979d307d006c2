//! Hides a synced write until it is durable, so that its sync need not hold the turn to write.
//!
//! The write goes into RocksDB like any other. But first its writer takes a snapshot, and readers are
//! kept to that *view*. A sync moves the view on to a snapshot that was taken just before it, or ends
//! it if no synced write has come since. What can be seen is always a prefix of the writes, so every
//! writer waits until its own is visible.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst, fence};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::base::error::Result;
use crate::rocks::{Rocks, Snapshot};

/// The last sequence number that readers may see, which is the highest of all while none is hidden.
#[derive(Clone)]
pub(crate) struct Visible(Arc<CachePadded<AtomicU64>>);

impl Default for Visible {
    fn default() -> Self {
        Self(Arc::new(AtomicU64::new(u64::MAX).into()))
    }
}

impl Visible {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    #[inline]
    pub fn is_all(&self) -> bool {
        self.get() == u64::MAX
    }

    pub(super) fn set(&self, sequence: u64) {
        self.0.store(sequence, SeqCst);
    }
}

/// One sync. Its waiters are all woken by a single system call.
type Round = Arc<OnceLock<Result<()>>>;

pub(crate) struct Visibility {
    pub visible: Visible,
    /// Rises when hiding begins and when it ends, so it is odd in between.
    spell: AtomicU64,
    state: CachePadded<Mutex<State>>,
    syncing: Mutex<()>,
    rocks: Arc<Rocks>,
}

#[derive(Default)]
struct State {
    view: Option<Arc<Snapshot>>,
    /// The last number of the last synced write.
    owed: u64,
    durable: u64,
    /// With the last number that it covers.
    running: Option<(Round, u64)>,
    next: Option<Round>,
}

/// Says that nothing was hidden when a read began.
#[derive(Clone, Copy)]
pub(crate) struct Clear(u64);

impl Visibility {
    pub fn new(rocks: Arc<Rocks>, visible: Visible) -> Self {
        Self { visible, spell: 0.into(), state: Default::default(), syncing: ().into(), rocks }
    }

    /// Comes before a read of RocksDB's latest data.
    #[inline]
    pub fn clear(&self) -> Option<Clear> {
        Some(self.spell.load(SeqCst)).filter(|spell| spell.is_multiple_of(2)).map(Clear)
    }

    /// Comes after that read, and says whether all that it can have seen was visible.
    #[inline]
    pub fn has_stayed(&self, clear: Clear) -> bool {
        fence(SeqCst);
        self.spell.load(SeqCst) == clear.0
    }

    /// Of all that is visible.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        if let Some(clear) = self.clear() {
            let snapshot = self.rocks.snapshot();
            if self.has_stayed(clear) {
                return snapshot.into();
            }
        }
        // No synced write can begin while this is locked.
        let state = self.state.lock();
        state.view.clone().unwrap_or_else(|| self.rocks.snapshot().into())
    }

    /// The number of the last visible write.
    pub fn sequence(&self) -> u64 {
        // In this order: a write that the first includes was hidden before that, or is not.
        let latest = self.rocks.sequence();
        latest.min(self.visible.get())
    }

    /// Runs the `commit` of a synced write whose last number is `last`. The caller holds the turn.
    pub fn hiding(&self, last: u64, commit: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut state = self.state.lock();
        if state.view.is_none() {
            self.visible.set(state.view.insert(self.rocks.snapshot().into()).sequence());
            self.spell.fetch_add(1, SeqCst);
        }
        let owed_before = std::mem::replace(&mut state.owed, last);
        drop(state);
        commit().inspect_err(|_| {
            let mut state = self.state.lock();
            state.owed = owed_before;
            self.end_if_paid(&mut state);
        })
    }

    /// Waits until the committed write `sequence` is visible. If that takes a new round, this thread
    /// runs `sync`, which must make all that has been committed durable, and then `announce`.
    pub fn wait_for(
        &self,
        sequence: u64,
        sync: impl Fn() -> Result<()>,
        announce: impl Fn(),
    ) -> Result<()> {
        while self.visible.get() < sequence {
            let mut state = self.state.lock();
            let (round, leads) = match (&state.running, &state.next) {
                _ if self.visible.get() >= sequence => break,
                (Some((round, last)), _) if *last >= sequence.min(state.owed) => {
                    (round.clone(), false)
                }
                (_, Some(round)) => (round.clone(), false),
                _ => (state.next.insert(Round::default()).clone(), true),
            };
            drop(state);
            if leads {
                round.get_or_init(|| self.run_round(&sync));
                announce();
            }
            round.wait().clone()?;
        }
        Ok(())
    }

    fn run_round(&self, sync: impl Fn() -> Result<()>) -> Result<()> {
        let _syncing = self.syncing.lock();
        let mut state = self.state.lock();
        let Some(round) = state.next.take().filter(|_| state.view.is_some()) else { return Ok(()) };
        let covered = Arc::new(self.rocks.snapshot());
        state.running = Some((round, covered.sequence()));
        drop(state);
        let outcome = sync();
        let mut state = self.state.lock();
        state.running = None;
        // After a failure the view stays, so what was not made durable is never seen.
        outcome?;
        state.durable = covered.sequence();
        if state.view.as_ref().is_some_and(|view| view.sequence() < covered.sequence()) {
            self.visible.set(covered.sequence());
            state.view = Some(covered);
        }
        self.end_if_paid(&mut state);
        Ok(())
    }

    fn end_if_paid(&self, state: &mut State) {
        if state.owed <= state.durable && state.view.take().is_some() {
            // In this order, so that `sequence` is never behind what a reader has seen.
            self.visible.set(u64::MAX);
            self.spell.fetch_add(1, SeqCst);
        }
    }
}
