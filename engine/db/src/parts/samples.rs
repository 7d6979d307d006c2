//! A few entries of each table that stand for all its bytes. Looking those up shows how much of the
//! table is dead without reading it.
//!
//! They are stored as a property of the table, whose name carries the version. Numbers are
//! little-endian: the latest expiry time in the table (8 bytes), and then for each sample its
//! bytes, sequence number and expiry time (8 each), its kind (1), its key's length (4) and its key.

use std::ffi::CStr;

use bytes::{Buf, BufMut};

use crate::base::mutation::{Millis, NEVER};
use crate::parts::expiry;
use crate::rocks::{Collector, Stored};

/// There are from half as many to this many, or fewer if the table is small or its keys are long.
const MOST_SAMPLES: usize = 24;
/// A table of references stands for far more data, and its garbage has to be known more closely.
const MOST_SAMPLES_OF_BLOBS: usize = 96;
const MOST_KEY_BYTES: usize = 4 << 10;
const FIRST_STRIDE: u64 = 16 << 10;
/// What an entry takes beside its key and value.
const ENTRY_BYTES: u64 = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    #[default]
    Value = 0,
    /// Its expiry time is in the blob file, and unknown here.
    Blob = 1,
    Deletion = 2,
}

/// One entry, drawn by size from a run of neighbours.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sample {
    /// The size of the whole run, with its blobs, before compression.
    pub bytes: u64,
    pub sequence: u64,
    pub expiry: Millis,
    pub kind: Kind,
    pub key: Vec<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Samples {
    /// Of every value in the table. It is `NEVER` if any is in a blob file.
    pub latest_expiry: Millis,
    pub each: Vec<Sample>,
}

impl Samples {
    /// The size of the table that they stand for.
    pub fn bytes(&self) -> u64 {
        self.each.iter().map(|sample| sample.bytes).sum()
    }

    /// `None` if the table has no samples, or they are not whole.
    pub fn decode(mut property: &[u8]) -> Option<Self> {
        let mut samples = Self { latest_expiry: property.try_get_u64_le().ok()?, each: Vec::new() };
        while !property.is_empty() {
            let mut number = || property.try_get_u64_le().ok();
            let (bytes, sequence, expiry) = (number()?, number()?, number()?);
            let kinds = [Kind::Value, Kind::Blob, Kind::Deletion];
            let kind = *kinds.get(usize::from(property.try_get_u8().ok()?))?;
            let length = property.try_get_u32_le().ok()? as usize;
            let key = property.split_off(..length)?.to_vec();
            samples.each.push(Sample { bytes, sequence, expiry, kind, key });
        }
        Some(samples)
    }

    fn encode(&self) -> Vec<u8> {
        let mut property = self.latest_expiry.to_le_bytes().to_vec();
        for sample in &self.each {
            let numbers = [sample.bytes, sample.sequence, sample.expiry];
            numbers.into_iter().for_each(|number| property.put_u64_le(number));
            property.put_u8(sample.kind as u8);
            property.put_u32_le(sample.key.len() as u32);
            property.put_slice(&sample.key);
        }
        property
    }
}

/// Draws the samples as the entries go by.
pub(crate) struct Sampler {
    pub samples: Samples,
    ttl: bool,
    /// A run ends once it has this many bytes.
    stride: u64,
    random: u64,
}

impl Sampler {
    /// True with a chance of `part` in `whole`.
    fn draw(&mut self, part: u64, whole: u64) -> bool {
        self.random = self.random.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        ((u128::from(self.random) * u128::from(whole)) >> 64) < part.into()
    }

    fn is_full(&self) -> bool {
        let each = &self.samples.each;
        let key_bytes: usize = each.iter().map(|sample| sample.key.len()).sum();
        let has_blobs = each.iter().any(|sample| sample.kind == Kind::Blob);
        each.len() >= if has_blobs { MOST_SAMPLES_OF_BLOBS } else { MOST_SAMPLES }
            || (each.len() > 1 && key_bytes > MOST_KEY_BYTES)
    }

    /// Joins each two runs into one.
    fn halve(&mut self) {
        let mut runs = std::mem::take(&mut self.samples.each).into_iter();
        while let Some(first) = runs.next() {
            let second = runs.next().unwrap_or_default();
            let bytes = first.bytes + second.bytes;
            let kept = if self.draw(first.bytes, bytes) { first } else { second };
            self.stride = self.stride.max(bytes);
            self.samples.each.push(Sample { bytes, ..kept });
        }
    }
}

impl Collector for Sampler {
    const PROPERTY: &'static CStr = c"tierkv.samples.v1";

    fn new(ttl: bool) -> Self {
        Self { samples: Samples::default(), ttl, stride: FIRST_STRIDE, random: 1 }
    }

    fn add(&mut self, key: &[u8], sequence: u64, stored: Stored) {
        let (kind, value_bytes, expiry) = match stored {
            Stored::Value(value) => {
                let expiry = self.ttl.then(|| expiry::split(value).ok()).flatten();
                (Kind::Value, value.len() as u64, expiry.map_or(NEVER, |(_, expiry)| expiry))
            }
            Stored::Blob(bytes) => (Kind::Blob, bytes, NEVER),
            Stored::Deletion => (Kind::Deletion, 0, 0),
        };
        self.samples.latest_expiry = self.samples.latest_expiry.max(expiry);
        if self.samples.each.last().is_none_or(|run| run.bytes >= self.stride) {
            if self.is_full() {
                self.halve();
            }
            self.samples.each.push(Sample::default());
        }
        let (bytes, last) =
            (key.len() as u64 + value_bytes + ENTRY_BYTES, self.samples.each.len() - 1);
        self.samples.each[last].bytes += bytes;
        if self.draw(bytes, self.samples.each[last].bytes) {
            let run = &mut self.samples.each[last];
            (run.sequence, run.expiry, run.kind) = (sequence, expiry, kind);
            key.clone_into(&mut run.key);
        }
    }

    fn finish(&self) -> Vec<u8> {
        self.samples.encode()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_pinned() {
        let mut sampler = Sampler::new(true);
        sampler.add(b"key", 7, Stored::Value(b"v\x09\0\0\0\0\0\0\0"));
        let stored = b"\x09\0\0\0\0\0\0\0\x14\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\0\0\x03\0\0\0key";
        assert_eq!(sampler.finish(), stored);
        assert_eq!(Samples::decode(stored), Some(sampler.samples));
        assert!((9..stored.len()).all(|length| Samples::decode(&stored[..length]).is_none()));
    }

    #[test]
    fn samples_go_by_size_and_not_by_place_or_number() {
        let mut sampler = Sampler::new(false);
        for index in 0..100_000u32 {
            let stored = if index % 1024 == 1 { Stored::Blob(1 << 20) } else { Stored::Deletion };
            sampler.add(&index.to_be_bytes(), 0, stored);
        }
        let each = &sampler.samples.each;
        assert!((MOST_SAMPLES_OF_BLOBS / 2..=MOST_SAMPLES_OF_BLOBS).contains(&each.len()));
        assert_eq!(each.iter().map(|it| it.bytes).sum::<u64>(), 1_200_000 + (98 << 20));
        assert!(each.iter().filter(|it| it.kind != Kind::Blob).count() <= 2);
    }

    #[test]
    fn long_keys_get_few_samples() {
        let mut sampler = Sampler::new(false);
        (0..=255).for_each(|byte| sampler.add(&[byte; 64 << 10], 0, Stored::Deletion));
        assert_eq!(sampler.samples.each.len(), 2);
    }
}
