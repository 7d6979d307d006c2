//! Finds the watchers that a change concerns without looking at the others.

use std::sync::Arc;

use super::interest::Interest;
use crate::base::mutation::{Effect, EffectKind};

/// The watchers of one namespace.
#[derive(Default)]
pub(super) struct Index {
    /// In order of the start of their ranges.
    interests: Vec<Arc<Interest>>,
    /// For each position, whose range ends last among those up to it.
    furthest: Vec<usize>,
}

impl Index {
    pub fn insert(&mut self, interest: Arc<Interest>) {
        let at = self.interests.partition_point(|other| other.range.start < interest.range.start);
        self.interests.insert(at, interest);
        self.rebuild();
    }

    pub fn remove(&mut self, interest: &Arc<Interest>) {
        self.interests.retain(|other| !Arc::ptr_eq(other, interest));
        self.rebuild();
    }

    pub fn all(&self) -> &[Arc<Interest>] {
        &self.interests
    }

    pub fn matching(&self, effect: &Effect) -> impl Iterator<Item = &Interest> {
        let starting_in_time = self.interests.partition_point(|interest| match &effect.kind {
            EffectKind::DeleteUpTo { end } => interest.range.start() < &**end,
            _ => interest.range.start() <= effect.key,
        });
        (0..starting_in_time)
            .rev()
            .take_while(|&at| self.interests[self.furthest[at]].range.ends_after(effect.key))
            .map(|at| &*self.interests[at])
            .filter(|interest| interest.range.ends_after(effect.key))
    }

    fn rebuild(&mut self) {
        self.furthest.clear();
        let mut furthest = 0;
        for (at, interest) in self.interests.iter().enumerate() {
            if self.interests[furthest]
                .range
                .end()
                .is_some_and(|end| interest.range.ends_after(end))
            {
                furthest = at;
            }
            self.furthest.push(furthest);
        }
    }
}
