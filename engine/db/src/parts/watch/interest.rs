//! What one watcher follows, and how far it has come.

use std::task::Waker;

use parking_lot::Mutex;

use crate::base::error::Error;
use crate::base::mutation::FamilyId;
use crate::base::range::KeyRange;

/// What one watcher follows.
pub(super) struct Interest {
    pub family: FamilyId,
    pub range: KeyRange,
    pub inbox: Mutex<Inbox>,
}

#[derive(Default)]
pub(super) struct Inbox {
    /// The last commit that the watcher has been through.
    pub delivered: u64,
    /// The last commit that may match. Once that is delivered, the watcher is idle.
    pub last_match: u64,
    /// The commit before the one that ended its last idle spell. None matched in that spell.
    pub quiet_until: u64,
    /// The last matching commit that was too large for the history.
    pub last_large: u64,
    /// Whether the feed lists it among those that wait for a hidden commit.
    pub is_held_back: bool,
    pub waker: Option<Waker>,
    /// Why it has ended, and the last commit before that. It must not resume after a later one.
    pub end: Option<(Error, u64)>,
}

impl Inbox {
    /// Every matching commit up to here has been delivered.
    pub fn position(&self, head: u64) -> u64 {
        let head = self.end.as_ref().map_or(head, |&(_, last)| last);
        self.delivered.max(if self.delivered >= self.last_match { head } else { self.quiet_until })
    }
}

impl Interest {
    pub fn mark_delivered(&self, sequence: u64) {
        self.inbox.lock().delivered = sequence;
    }
}
