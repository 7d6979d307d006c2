//! A page's recent accesses in 12 bits: four periods of three, the present one lowest.
//! Relaxed, and not even atomic as a whole: a lost access only delays a promotion.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

#[inline]
pub(crate) fn record(history: &AtomicU16) {
    let bits = history.load(Relaxed);
    if bits & 7 != 7 {
        history.store(bits + 1, Relaxed);
    }
}

/// Starts a new period, and forgets the oldest.
pub(crate) fn shift(history: &AtomicU16) {
    let bits = history.load(Relaxed);
    if bits != 0 {
        history.store(bits << 3 & 0xfff, Relaxed);
    }
}

pub(crate) fn accesses(history: &AtomicU16) -> u32 {
    let bits = u32::from(history.load(Relaxed));
    (0..4).map(|period| bits >> (3 * period) & 7).sum()
}

pub(crate) fn clear(history: &AtomicU16) {
    history.store(0, Relaxed);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_saturates_and_lasts_four_shifts() {
        let history = AtomicU16::new(0);
        (0..20).for_each(|_| record(&history));
        shift(&history);
        record(&history);
        let later = [0; 4].map(|_| {
            shift(&history);
            accesses(&history)
        });
        assert_eq!(later, [8, 8, 1, 0]);
    }
}
