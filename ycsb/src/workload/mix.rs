//! Which kind of operation comes next.

use anyhow::{Result, ensure};
use fastrand::Rng;

use crate::properties::Properties;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Read,
    Update,
    Insert,
    Scan,
    ReadModifyWrite,
}

const PROPORTIONS: [(Operation, &str, f64); 5] = [
    (Operation::Read, "readproportion", 0.95),
    (Operation::Update, "updateproportion", 0.05),
    (Operation::Insert, "insertproportion", 0.0),
    (Operation::Scan, "scanproportion", 0.0),
    (Operation::ReadModifyWrite, "readmodifywriteproportion", 0.0),
];

/// Operations with their shares, which are above zero and add up to one.
#[derive(Clone, Debug)]
pub(crate) struct Mix(Vec<(Operation, f64)>);

impl Mix {
    /// As in YCSB, the proportions are weights and need not add up to one.
    pub fn from_properties(properties: &mut Properties) -> Result<Self> {
        let mut weights = Vec::new();
        for (operation, name, default) in PROPORTIONS {
            let weight = properties.number(name, 0.0..=100.0)?.unwrap_or(default);
            weights.extend((weight > 0.0).then_some((operation, weight)));
        }
        ensure!(
            !weights.is_empty(),
            "{} are all 0, which leaves nothing to run",
            PROPORTIONS.map(|(_, name, _)| name).join(", ")
        );
        let total: f64 = weights.iter().map(|&(_, weight)| weight).sum();
        Ok(Self(
            weights.into_iter().map(|(operation, weight)| (operation, weight / total)).collect(),
        ))
    }

    pub fn share(&self, wanted: Operation) -> f64 {
        self.0.iter().find(|&&(operation, _)| operation == wanted).map_or(0.0, |&(_, share)| share)
    }

    pub fn draw(&self, rng: &mut Rng) -> Operation {
        let mut point = rng.f64();
        let last = self.0.len() - 1;
        for &(operation, share) in &self.0[..last] {
            if point < share {
                return operation;
            }
            point -= share;
        }
        self.0[last].0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proportions_are_weights() {
        let weights = "readproportion=5 updateproportion=0 scanproportion=3 insertproportion=2";
        let mix = Mix::from_properties(&mut Properties::of(weights)).unwrap();
        let mut rng = Rng::with_seed(1);
        let mut counts = [0; 5];
        (0..100_000).for_each(|_| counts[mix.draw(&mut rng) as usize] += 1);
        assert_eq!(counts.map(|count| (count + 500) / 1000), [50, 0, 20, 30, 0]);
    }
}
