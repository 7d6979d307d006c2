//! Which keys of a sharded namespace stay together.

use std::fmt;
use std::num::NonZeroU8;

use crate::base::range::KeyRange;

/// What a key's prefix is. The database only remembers this, and the server enforces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharding {
    /// There is none, so each key stands alone.
    ByKey,
    /// So many bytes.
    ByLength(NonZeroU8),
    /// All up to the first such byte, inclusive.
    BySeparator(u8),
}

impl Sharding {
    /// The keys that are never parted from `key`.
    pub fn kin_of(self, key: &[u8]) -> KeyRange {
        let prefix = match self {
            Self::ByKey => None,
            Self::ByLength(length) => key.get(..length.get().into()),
            Self::BySeparator(byte) => key.iter().position(|&it| it == byte).map(|at| &key[..=at]),
        };
        prefix.map_or_else(|| KeyRange::key(key), KeyRange::prefix)
    }

    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        match text.split_once('-') {
            None => (text == "key").then_some(Self::ByKey),
            Some(("length", length)) => length.parse().ok().map(Self::ByLength),
            Some(("separator", byte)) => byte.parse().ok().map(Self::BySeparator),
            Some(_) => None,
        }
    }
}

impl fmt::Display for Sharding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ByKey => f.write_str("key"),
            Self::ByLength(length) => write!(f, "length-{length}"),
            Self::BySeparator(byte) => write!(f, "separator-{byte}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_prefix_begins_inside_another() {
        let mut keys = vec![vec![]];
        for at in 0..40 {
            let stem: Vec<u8> = keys[at].clone();
            keys.extend([0, b'/', 0xff].map(|byte| [&stem[..], &[byte]].concat()));
        }
        for rule in ["key", "length-2", "separator-47", "separator-255"] {
            let sharding = Sharding::parse(rule).unwrap();
            assert_eq!(sharding.to_string(), rule);
            for kin in keys.iter().map(|key| sharding.kin_of(key)) {
                for other in &keys {
                    assert_eq!(
                        kin.contains(other),
                        sharding.kin_of(other) == kin,
                        "{rule} {other:?}"
                    );
                }
            }
        }
    }
}
