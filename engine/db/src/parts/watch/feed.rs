//! Where writers and watchers meet. Lock order: the feed, then one watcher's inbox.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use parking_lot::Mutex;

use super::Unread;
use super::history::History;
use super::index::Index;
use super::interest::{Inbox, Interest};
use crate::base::error::{Error, Result};
use crate::base::mutation::{Effect, FamilyId};
use crate::base::range::KeyRange;
use crate::parts::clock::Clock;
use crate::parts::visibility::Visible;

pub(crate) struct Feed {
    state: Mutex<State>,
    visible: Visible,
    pub(super) clock: Arc<Clock>,
}

struct State {
    history: History,
    watchers: BTreeMap<FamilyId, Index>,
    /// Those whose next commit is still hidden, each once.
    held_back: Vec<Arc<Interest>>,
    /// The last commit that was too large for the history.
    last_large: u64,
    closed: bool,
}

impl Feed {
    pub fn new(capacity: u64, sequence: u64, clock: Arc<Clock>, visible: Visible) -> Arc<Self> {
        let history = History::new(capacity as usize, sequence);
        let (watchers, held_back) = Default::default();
        let state =
            Mutex::new(State { history, watchers, held_back, last_large: 0, closed: false });
        Arc::new(Self { state, visible, clock })
    }

    /// Comes after more commits have become visible.
    pub fn wake_held_back(&self) {
        let held_back = std::mem::take(&mut self.state.lock().held_back);
        for interest in held_back {
            let mut inbox = interest.inbox.lock();
            inbox.is_held_back = false;
            let waker = inbox.waker.take();
            drop(inbox);
            waker.into_iter().for_each(Waker::wake);
        }
    }

    /// Records commits, given in order, and wakes the watchers that they concern.
    pub fn publish<'a>(&self, commits: impl Iterator<Item = (u64, &'a [Effect<'a>])>) {
        let mut wakers = Vec::new();
        let mut state = self.state.lock();
        for (sequence, effects) in commits {
            let mut watched = false;
            let is_large = state.history.is_large(effects);
            if is_large {
                state.last_large = sequence;
            }
            let mut abandons_large = false;
            for effect in effects {
                let Some(index) = state.watchers.get(&effect.family) else { continue };
                for interest in index.matching(effect) {
                    let mut inbox = interest.inbox.lock();
                    if inbox.last_match <= inbox.delivered {
                        inbox.quiet_until = state.history.head;
                    }
                    inbox.last_match = sequence;
                    wakers.extend(inbox.waker.take());
                    // Only one large commit is kept, so whoever needs two has fallen behind.
                    let needs_two =
                        is_large && (inbox.delivered + 1..sequence).contains(&inbox.last_large);
                    abandons_large |= needs_two;
                    watched |=
                        !needs_two && inbox.position(state.history.head) >= state.history.floor;
                    if is_large && !needs_two {
                        inbox.last_large = sequence;
                    }
                }
            }
            if abandons_large {
                state.history.forget_large();
            }
            state.history.push(sequence, effects, watched);
        }
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Ends the watchers of one family, and moves the others on to the number that its drop took.
    pub fn end_family(&self, family: FamilyId, reason: &Error, sequence: u64) {
        let mut state = self.state.lock();
        let last = std::mem::replace(&mut state.history.head, sequence);
        let wakers = end(state.watchers.remove(&family), reason, last);
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }

    pub fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        let watchers = std::mem::take(&mut state.watchers).into_values();
        let wakers = end(watchers, &Error::closed(), state.history.head);
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Ends every watcher, forgets the history, and goes on after `sequence`.
    pub fn restart(&self, reason: &Error, sequence: u64) {
        let mut state = self.state.lock();
        let watchers = std::mem::take(&mut state.watchers).into_values();
        let wakers = end(watchers, reason, state.history.head);
        state.history.restart(sequence);
        state.last_large = 0;
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }

    pub fn set_capacity(&self, capacity: u64) {
        self.state.lock().history.set_capacity(capacity as usize);
    }

    pub fn bytes(&self) -> u64 {
        self.state.lock().history.bytes() as u64
    }

    pub fn watchers(&self) -> u64 {
        self.state.lock().watchers.values().map(|index| index.all().len() as u64).sum()
    }

    /// Also gives the number that it starts after.
    pub(super) fn register(
        &self,
        family: FamilyId,
        range: KeyRange,
        after: Option<u64>,
    ) -> Result<(Arc<Interest>, u64)> {
        let mut state = self.state.lock();
        let History { floor, head, .. } = state.history;
        // Hidden commits are yet to come, as far as the history has them whole.
        let now = head.min(self.visible.get()).max(floor).max(state.last_large);
        let delivered = after.unwrap_or(now);
        if state.closed {
            return Err(Error::closed());
        } else if delivered < floor {
            return Err(Error::fell_behind(floor));
        }
        // Nobody looked at the earlier commits on its behalf, so any of them may match.
        let inbox = Mutex::new(Inbox { delivered, last_match: head, ..Inbox::default() });
        let interest = Arc::new(Interest { family, range, inbox });
        state.watchers.entry(family).or_default().insert(interest.clone());
        Ok((interest, delivered))
    }

    pub(super) fn unregister(&self, interest: &Arc<Interest>) {
        let mut state = self.state.lock();
        if let Some(index) = state.watchers.get_mut(&interest.family) {
            index.remove(interest);
            if index.all().is_empty() {
                state.watchers.remove(&interest.family);
            }
        }
        state.held_back.retain(|other| !Arc::ptr_eq(other, interest));
        if state.watchers.is_empty() && !state.closed {
            state.history.forget_large();
        }
    }

    /// Takes up to `count` commits that may match. If there is none, `waker` hears of the next.
    pub(super) fn read(&self, interest: &Interest, count: usize, waker: &Waker) -> Result<Unread> {
        let state = self.state.lock();
        let mut inbox = interest.inbox.lock();
        if inbox.delivered >= inbox.last_match {
            inbox.waker = Some(waker.clone());
            return inbox.end.clone().map_or(Ok(Unread::new()), |(reason, _)| Err(reason));
        }
        let position = inbox.position(state.history.head);
        if position < state.history.floor {
            return Err(Error::fell_behind(state.history.floor));
        }
        Ok(state.history.after(position).take(count).collect())
    }

    /// Says whether the commit `sequence` is still hidden. If so, `waker` hears when that may have changed.
    pub(super) fn holds_back(
        &self,
        interest: &Arc<Interest>,
        sequence: u64,
        waker: &Waker,
    ) -> Result<bool> {
        if sequence <= self.visible.get() {
            return Ok(false);
        }
        let mut state = self.state.lock();
        let mut inbox = interest.inbox.lock();
        if sequence <= self.visible.get() {
            return Ok(false);
        } else if let Some((reason, _)) = &inbox.end {
            // What is hidden at the end has failed to sync.
            return Err(reason.clone());
        }
        inbox.waker = Some(waker.clone());
        if !std::mem::replace(&mut inbox.is_held_back, true) {
            state.held_back.push(interest.clone());
        }
        Ok(true)
    }

    pub(super) fn position(&self, interest: &Interest) -> u64 {
        let state = self.state.lock();
        let inbox = interest.inbox.lock();
        inbox.position(state.history.head).min(self.visible.get())
    }
}

/// Returns whom to wake.
fn end(indexes: impl IntoIterator<Item = Index>, reason: &Error, last: u64) -> Vec<Waker> {
    let mut wakers = Vec::new();
    for index in indexes {
        for interest in index.all() {
            let mut inbox = interest.inbox.lock();
            inbox.end = Some((reason.clone(), last));
            wakers.extend(inbox.waker.take());
        }
    }
    wakers
}
