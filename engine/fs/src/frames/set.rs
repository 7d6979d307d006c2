//! A set: a few frames that compete only with each other, under a lock of their own.

use std::sync::Arc;

use parking_lot::Mutex;

use super::ghosts::Ghosts;
use super::queues::Queues;

pub(super) struct Set<F> {
    pub members: Mutex<Members<F>>,
    pub ghosts: Ghosts,
}

pub(super) struct Members<F> {
    pub queues: Queues,
    /// The file of each frame's page, which eviction needs in order to unlist the page.
    pub files: Box<[Option<Arc<F>>]>,
}

impl<F> Set<F> {
    pub fn new(frames: u16) -> Self {
        let members =
            Members { queues: Queues::new(frames), files: vec![None; frames.into()].into() };
        Self { members: Mutex::new(members), ghosts: Ghosts::new(usize::from(frames) * 9 / 10) }
    }
}

/// Which of `sets` sets a hash belongs to, by Lamping and Veach's jump hash. As under linear
/// hashing, adding a set moves only the keys that it takes; but every set gets an equal share,
/// where linear hashing loads the unsplit ones twice over.
pub(super) fn home_of(mut hash: u64, sets: u32) -> u32 {
    let mut home = 0;
    loop {
        hash = hash.wrapping_mul(2_862_933_555_777_941_757).wrapping_add(1);
        let next = ((home + 1) << 31) / ((hash >> 33) + 1);
        if next >= u64::from(sets) {
            return home as u32;
        }
        home = next;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::mix;

    #[test]
    fn a_new_set_takes_an_even_share_and_moves_nothing_else() {
        let mut loads = [0; 6];
        for hash in (0..60_000).map(mix) {
            let (before, after) = (home_of(hash, 5), home_of(hash, 6));
            assert!(after == before || after == 5);
            loads[after as usize] += 1;
        }
        assert!(loads.iter().all(|load| (9_600..10_400).contains(load)), "{loads:?}");
    }
}
