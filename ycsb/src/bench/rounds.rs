//! Sides measured in alternation, and the medians and spreads of their figures.

use std::fmt;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

/// Measures every side once a round, and returns each side's results in the order of the rounds.
/// Each round begins one side later than the last, so that no side always comes first.
pub(super) fn alternate<S, R>(
    title: &str,
    rounds: u32,
    sides: &[S],
    mut measure: impl FnMut(&S) -> Result<R>,
) -> Result<Vec<Vec<R>>> {
    let style = ProgressStyle::with_template("{bar:30} run {pos} of {len}, {wide_msg}")?;
    let bar = ProgressBar::new(u64::from(rounds) * sides.len() as u64);
    let bar = bar.with_style(style).with_message(title.to_owned());
    let mut results: Vec<Vec<R>> = sides.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds as usize {
        for side in (0..sides.len()).map(|turn| (round + turn) % sides.len()) {
            bar.inc(1);
            results[side].push(measure(&sides[side])?);
        }
    }
    Ok(results)
}

/// The median of some rounds, with the least and the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Spread {
    /// Of one figure of each round. There is at least one round.
    pub fn of<R>(rounds: &[R], figure: impl Fn(&R) -> f64) -> Self {
        let mut sorted: Vec<f64> = rounds.iter().map(figure).collect();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = f64::midpoint(sorted[last / 2], sorted[last.div_ceil(2)]);
        Self { median, min: sorted[0], max: sorted[last] }
    }

    /// Of the ratio within each round, in which slow drift of the machine cancels out.
    pub fn ratio<R>(ours: &[R], theirs: &[R], figure: impl Fn(&R) -> f64) -> Self {
        let pairs: Vec<_> = ours.iter().zip(theirs).collect();
        Self::of(&pairs, |(ours, theirs)| figure(ours) / figure(theirs))
    }

    /// For a ratio: whether some round is at or below 1 and some round at or above it.
    pub fn holds_one(&self) -> bool {
        self.min <= 1.0 && self.max >= 1.0
    }

    /// `1.52× (1.48–1.60)`.
    pub fn times(&self) -> String {
        format!("{:.2}× ({:.2}–{:.2})", self.median, self.min, self.max)
    }
}

/// `152 (148–160)`, or `152` if the rounds agree.
impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, min, max] = [self.median, self.min, self.max].map(rounded);
        if min == max { f.write_str(&median) } else { write!(f, "{median} ({min}–{max})") }
    }
}

/// With about three significant digits.
pub(super) fn rounded(figure: f64) -> String {
    let decimals = match figure.abs() {
        0.0 | 99.95.. => 0,
        9.995.. => 1,
        _ => 2,
    };
    format!("{figure:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sides_take_turns_at_going_first() {
        let mut order = String::new();
        let results = alternate("", 3, &['a', 'b', 'c'], |&side| {
            order.push(side);
            Ok(order.len())
        });
        assert_eq!(results.unwrap(), [[1, 6, 8], [2, 4, 9], [3, 5, 7]]);
        assert_eq!(order, "abcbcacab");
    }

    #[test]
    fn ratios_are_taken_within_rounds() {
        let ratio = Spread::ratio(&[10.0, 40.0, 9.0], &[5.0, 10.0, 9.0], |&figure| figure);
        assert_eq!(ratio.times(), "2.00× (1.00–4.00)");
    }

    #[test]
    fn an_even_number_of_rounds_has_a_median_between_two() {
        let spread = Spread::of(&[1234.5, 1.0, 20.0, 10.0], |&figure| figure);
        assert_eq!(spread.to_string(), "15.0 (1.00–1234)");
    }
}
