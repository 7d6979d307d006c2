//! From record numbers to YCSB's keys.

use anyhow::Result;

use crate::properties::Properties;

/// 64-bit FNV-1a over the number's bytes, low byte first, then the signed absolute value.
pub(crate) fn hash(number: u64) -> u64 {
    let mixed = number.to_le_bytes().iter().fold(0xcbf2_9ce4_8422_2325_u64, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    mixed.cast_signed().unsigned_abs()
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyFormat {
    hashed: bool,
    min_digits: usize,
}

impl KeyFormat {
    pub fn from_properties(properties: &mut Properties) -> Result<Self> {
        let hashed = properties.choice("insertorder", &[("hashed", true), ("ordered", false)])?;
        let min_digits = properties.integer("zeropadding", 0..=65_000)?.unwrap_or(1) as usize;
        Ok(Self { hashed: hashed.unwrap_or(true), min_digits })
    }

    /// Replaces the contents of `key` with the key of `record`.
    pub fn write(self, record: u64, key: &mut Vec<u8>) {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(if self.hashed { hash(record) } else { record });
        key.clear();
        key.extend_from_slice(b"user");
        key.resize(key.len() + self.min_digits.saturating_sub(digits.len()), b'0');
        key.extend_from_slice(digits.as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(properties: &str, record: u64) -> String {
        let mut key = b"left over".to_vec();
        let format = KeyFormat::from_properties(&mut Properties::of(properties)).unwrap();
        format.write(record, &mut key);
        String::from_utf8(key).unwrap()
    }

    #[test]
    fn keys_are_those_of_ycsb() {
        assert_eq!(key("", 0), "user6284781860667377211");
        assert_eq!(key("", 1), "user8517097267634966620");
        assert_eq!(key("", 2), "user1820151046732198393");
        assert_eq!(key("", 999), "user2071219101098386137");
        assert_eq!(key("", 1_000_000), "user1011632231655643464");
    }

    #[test]
    fn ordered_keys_are_padded_but_never_cut() {
        assert_eq!(key("insertorder=ordered zeropadding=5", 42), "user00042");
        assert_eq!(key("insertorder=ordered zeropadding=2", 12345), "user12345");
        assert_eq!(key("zeropadding=21", 0), "user006284781860667377211");
    }
}
