//! Distributions of field lengths and scan lengths.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;

use super::zipfian::Zipfian;
use crate::properties::{Properties, read_text};

const MAX_LENGTH: u64 = i32::MAX as u64;

#[derive(Clone, Debug)]
pub(crate) enum Length {
    Constant(u64),
    Uniform {
        min: u64,
        max: u64,
    },
    Zipfian {
        min: u64,
        ranks: Zipfian,
    },
    /// Each length with the running total of the weights up to it.
    Weighted(Vec<(u64, u64)>),
}

#[derive(Clone, Copy)]
enum Kind {
    Constant,
    Uniform,
    Zipfian,
    Histogram,
}

impl Length {
    pub fn of_fields(properties: &mut Properties) -> Result<Self> {
        let kinds = [
            ("constant", Kind::Constant),
            ("uniform", Kind::Uniform),
            ("zipfian", Kind::Zipfian),
            ("histogram", Kind::Histogram),
        ];
        let kind = properties.choice("fieldlengthdistribution", &kinds)?.unwrap_or(Kind::Constant);
        let min = properties.integer("minfieldlength", 0..=MAX_LENGTH)?.unwrap_or(1);
        let max = properties.integer("fieldlength", 0..=MAX_LENGTH)?.unwrap_or(100);
        let file = properties.take("fieldlengthhistogram");
        match kind {
            Kind::Constant => Ok(Self::Constant(max)),
            Kind::Histogram => {
                let path = Path::new(file.as_ref().map_or("hist.txt", |file| &file.value));
                read_text(path)
                    .and_then(|text| Self::from_histogram(&text))
                    .with_context(|| format!("fieldlengthhistogram={path:?}"))
            }
            Kind::Uniform | Kind::Zipfian => {
                ensure!(min <= max, "minfieldlength={min} is above fieldlength={max}");
                Ok(Self::between(kind, min, max))
            }
        }
    }

    pub fn of_scans(properties: &mut Properties) -> Result<Self> {
        let kinds = [("uniform", Kind::Uniform), ("zipfian", Kind::Zipfian)];
        let kind = properties.choice("scanlengthdistribution", &kinds)?.unwrap_or(Kind::Uniform);
        let min = properties.integer("minscanlength", 1..=MAX_LENGTH)?.unwrap_or(1);
        let max = properties.integer("maxscanlength", 1..=MAX_LENGTH)?.unwrap_or(1000);
        ensure!(min <= max, "minscanlength={min} is above maxscanlength={max}");
        Ok(Self::between(kind, min, max))
    }

    fn between(kind: Kind, min: u64, max: u64) -> Self {
        match kind {
            Kind::Zipfian => Self::Zipfian { min, ranks: Zipfian::new(max - min + 1) },
            _ => Self::Uniform { min, max },
        }
    }

    /// Reads `BlockSize N`, then lines of a bucket and its weight. Bucket i is i + 1 blocks long.
    fn from_histogram(text: &str) -> Result<Self> {
        let mut block_size = None;
        let mut lengths = Vec::new();
        let mut total = 0;
        for (line, number) in text.lines().zip(1..) {
            let words: Vec<_> = line.split_whitespace().collect();
            let parse = |word: &str| {
                let parsed = word.parse::<u32>().map(u64::from);
                parsed.with_context(|| format!("line {number}: {word:?} is not a whole number"))
            };
            match (words.as_slice(), block_size) {
                ([], _) => {}
                (["BlockSize", size], None) => block_size = Some(parse(size)?),
                (_, None) => bail!("line {number}: expected BlockSize and a number"),
                ([bucket, weight], Some(block_size)) => {
                    let (length, weight) = ((parse(bucket)? + 1) * block_size, parse(weight)?);
                    total += weight;
                    lengths.extend((weight > 0).then_some((length, total)));
                }
                _ => bail!("line {number}: expected a bucket and its weight"),
            }
        }
        ensure!(total > 0, "no bucket has any weight");
        Ok(Self::Weighted(lengths))
    }

    pub fn max(&self) -> u64 {
        match self {
            Self::Constant(max) | Self::Uniform { max, .. } => *max,
            Self::Zipfian { min, ranks } => min + ranks.items() - 1,
            Self::Weighted(lengths) => lengths.iter().fold(0, |max, &(length, _)| max.max(length)),
        }
    }

    pub fn draw(&self, rng: &mut Rng) -> usize {
        let length = match self {
            Self::Constant(length) => *length,
            Self::Uniform { min, max } => rng.u64(*min..=*max),
            Self::Zipfian { min, ranks } => min + ranks.draw(rng),
            Self::Weighted(lengths) => {
                let point = rng.u64(..lengths[lengths.len() - 1].1);
                lengths[lengths.partition_point(|&(_, total)| total <= point)].0
            }
        };
        length as usize
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// The share of each length, in whole percent.
    fn shares(length: &Length) -> Vec<(usize, u32)> {
        let mut rng = Rng::with_seed(3);
        let mut counts = BTreeMap::new();
        (0..200_000).for_each(|_| *counts.entry(length.draw(&mut rng)).or_insert(0) += 1);
        counts.into_iter().map(|(length, count)| (length, (count + 1000) / 2000)).collect()
    }

    #[test]
    fn field_lengths_follow_their_distribution() {
        let of = |text| shares(&Length::of_fields(&mut Properties::of(text)).unwrap());
        assert_eq!(of(""), [(100, 100)]);
        assert_eq!(
            of("fieldlengthdistribution=uniform minfieldlength=7 fieldlength=10"),
            [(7, 25), (8, 25), (9, 25), (10, 25)]
        );
        assert_eq!(
            of("fieldlengthdistribution=zipfian minfieldlength=5 fieldlength=8")[..2],
            [(5, 48), (6, 24)]
        );
    }

    #[test]
    fn a_histogram_weighs_its_buckets() {
        let length = Length::from_histogram("BlockSize\t10\n0\t1\n\n9\t0\n4\t3\n").unwrap();
        assert_eq!(shares(&length), [(10, 25), (50, 75)]);
        assert_eq!(length.max(), 50);
    }

    #[test]
    fn a_damaged_histogram_is_refused_by_line() {
        let error = |text| Length::from_histogram(text).unwrap_err().to_string();
        assert_eq!(error("0\t1"), "line 1: expected BlockSize and a number");
        assert_eq!(error("BlockSize 1\n0 many"), "line 2: \"many\" is not a whole number");
        assert_eq!(error("BlockSize 1\n0 0"), "no bucket has any weight");
    }
}
