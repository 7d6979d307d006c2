//! A page's recent accesses in 12 bits: four periods of three, the latest lowest. The bits above
//! say which period that was, so a history ages when it is next used and nobody has to visit it.
//! Relaxed, and not even atomic as a whole: a lost access only delays a promotion.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const COUNT_BITS: u32 = 12;
const COUNTS: u32 = (1 << COUNT_BITS) - 1;

/// The history as it stands in `period`.
#[inline]
fn aged(bits: u32, period: u32) -> u32 {
    let now = period << COUNT_BITS;
    match now.wrapping_sub(bits & !COUNTS) >> COUNT_BITS {
        age @ 0..4 => now | bits << (3 * age) & COUNTS,
        // Another thread has already seen the next period.
        age if age == u32::MAX >> COUNT_BITS => bits,
        _ => now,
    }
}

#[inline]
pub(crate) fn record(history: &AtomicU32, period: u32) {
    let bits = aged(history.load(Relaxed), period);
    if bits & 7 != 7 {
        history.store(bits + 1, Relaxed);
    }
}

pub(crate) fn accesses(history: &AtomicU32, period: u32) -> u32 {
    let bits = aged(history.load(Relaxed), period);
    (0..4).map(|period| bits >> (3 * period) & 7).sum()
}

pub(crate) fn clear(history: &AtomicU32) {
    history.store(0, Relaxed);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_saturates_and_counts_for_three_more() {
        for first in [1, (1 << 20) - 2] {
            let history = AtomicU32::new(0);
            (0..20).for_each(|_| record(&history, first));
            record(&history, first + 1);
            let later = [0, 2, 3, 4, 5, 17].map(|periods| accesses(&history, first + periods));
            assert_eq!(later, [8, 8, 8, 1, 0, 0]);
        }
    }
}
