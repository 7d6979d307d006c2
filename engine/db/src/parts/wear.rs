//! What writes and scans leave in a namespace for upkeep to look at.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::base::mutation::{Effect, EffectKind, Millis, NEVER};

/// The smallest and the largest of some keys.
#[derive(Clone, Debug, Default)]
pub(crate) struct Span(Option<(Vec<u8>, Vec<u8>)>);

impl Span {
    pub fn cover(&mut self, first: &[u8], last: &[u8]) {
        let (least, most) = self.0.get_or_insert_with(|| (first.to_vec(), last.to_vec()));
        if *first < **least {
            first.clone_into(least);
        }
        if *last > **most {
            last.clone_into(most);
        }
    }

    pub fn join(&mut self, other: &Self) {
        other.ends().into_iter().for_each(|(first, last)| self.cover(first, last));
    }

    pub fn ends(&self) -> Option<(&[u8], &[u8])> {
        self.0.as_ref().map(|(first, last)| (&first[..], &last[..]))
    }
}

/// A number of keys, and where they lie.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub count: u64,
    pub span: Span,
}

impl Tally {
    pub fn add(&mut self, count: u64, first: &[u8], last: &[u8]) {
        self.count += count;
        self.span.cover(first, last);
    }

    pub fn join(&mut self, other: &Self) {
        self.count += other.count;
        self.span.join(&other.span);
    }
}

#[derive(Default)]
pub(crate) struct Marks {
    pub deleted: Tally,
    pub range_deleted: Tally,
    /// Dead entries that scans stepped over.
    pub skipped: Tally,
    /// The first and the last time at which a value that was put expires.
    pub expiries: Option<(Millis, Millis)>,
    /// The user has said where its values go.
    pub is_retuned: bool,
}

#[derive(Default)]
pub(crate) struct Wear {
    /// Only the holder of the turn to write adds to it, and it orders nothing.
    puts: AtomicU64,
    marks: Mutex<Marks>,
    is_new: AtomicBool,
}

impl Wear {
    /// Says whether this is the first news since [`take`](Self::take).
    pub fn note_write(&self, effect: &Effect) -> bool {
        let key = effect.key;
        match &effect.kind {
            EffectKind::Put { expiry, .. } => {
                self.puts.store(self.puts.load(Relaxed) + 1, Relaxed);
                if let Some(expiry) = expiry.filter(|&expiry| expiry != NEVER) {
                    let mut marks = self.marks.lock();
                    let (first, last) = marks.expiries.unwrap_or((expiry, expiry));
                    marks.expiries = Some((first.min(expiry), last.max(expiry)));
                }
            }
            EffectKind::Delete => self.marks.lock().deleted.add(1, key, key),
            EffectKind::DeleteUpTo { end } => self.marks.lock().range_deleted.add(1, key, end),
        }
        self.announce()
    }

    /// The same.
    pub fn note_skipped(&self, count: u64, first: &[u8], last: &[u8]) -> bool {
        self.marks.lock().skipped.add(count, first, last);
        self.announce()
    }

    pub fn note_retuned(&self) {
        self.marks.lock().is_retuned = true;
        self.announce();
    }

    /// The marks since the last call and the puts so far, if there is any news.
    pub fn take(&self) -> Option<(Marks, u64)> {
        let take = || (std::mem::take(&mut *self.marks.lock()), self.puts.load(Relaxed));
        self.is_new.swap(false, SeqCst).then(take)
    }

    fn announce(&self) -> bool {
        !self.is_new.load(SeqCst) && !self.is_new.swap(true, SeqCst)
    }
}
