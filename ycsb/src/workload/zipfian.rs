//! Zipfian ranks by the method of Gray et al., "Quickly Generating Billion-Record Synthetic
//! Databases" (SIGMOD 1994), with YCSB's constant.

use fastrand::Rng;

const THETA: f64 = 0.99;
/// 1 / (1 - θ). That it is a whole number turns a call of `pow` into eight multiplications.
const ALPHA: i32 = 100;
/// 1 + 1 / 2^θ.
const ZETA_OF_TWO: f64 = 1.503_477_775_028_359_4;
/// The Riemann zeta function at θ.
const RIEMANN_ZETA: f64 = -99.423_512_977_728_1;

/// The sum of 1 / i^θ for i from 1 to `items`, in constant time.
fn zeta(items: u64) -> f64 {
    if items < 100 {
        return (1..=items).map(|i| (i as f64).powf(-THETA)).sum();
    }
    // Euler-Maclaurin; from 100 items the next term is under 1e-10.
    let n = items as f64;
    RIEMANN_ZETA + n.powf(-THETA) * (n / (1.0 - THETA) + 0.5 - THETA / (12.0 * n))
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Zipfian {
    items: u64,
    zeta: f64,
    eta: f64,
}

impl Zipfian {
    /// Ranks below `items`, which is at least 1.
    pub fn new(items: u64) -> Self {
        let zeta = zeta(items);
        let eta = (1.0 - (2.0 / items as f64).powf(1.0 - THETA)) / (1.0 - ZETA_OF_TWO / zeta);
        Self { items, zeta, eta }
    }

    pub fn items(&self) -> u64 {
        self.items
    }

    pub fn draw(&self, rng: &mut Rng) -> u64 {
        let uniform = rng.f64();
        let scaled = uniform * self.zeta;
        if scaled < ZETA_OF_TWO {
            return u64::from(scaled >= 1.0);
        }
        let share = (self.eta * uniform - self.eta + 1.0).powi(ALPHA);
        ((self.items as f64 * share) as u64).min(self.items - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeta_agrees_with_the_plain_sum_and_with_ycsb() {
        for items in [100, 101, 5000] {
            let sum: f64 = (1..=items).map(|i| (i as f64).powf(-THETA)).sum();
            assert!((zeta(items) - sum).abs() < 1e-9, "{items}");
        }
        assert!((zeta(2) - ZETA_OF_TWO).abs() < 1e-15);
        assert!((zeta(10_000_000_000) - 26.469_028_201_783_02).abs() < 1e-8);
    }

    #[test]
    fn the_smallest_ranges_are_covered_and_never_left() {
        let mut rng = Rng::with_seed(1);
        for items in 1..=4 {
            let zipfian = Zipfian::new(items);
            let highest = (0..1000).map(|_| zipfian.draw(&mut rng)).max();
            assert_eq!(highest, Some(items - 1));
        }
    }
}
