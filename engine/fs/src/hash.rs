//! Checksums and hashes. Stored formats depend on their values, so none may change.

use crc_fast::{CrcAlgorithm, Digest};

/// CRC-32C.
#[inline]
pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// The CRC-32C of the bytes that gave `so_far`, followed by `bytes`.
pub(crate) fn extend_checksum(so_far: u32, bytes: &[u8]) -> u32 {
    let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, u64::from(!so_far));
    digest.update(bytes);
    digest.finalize() as u32
}

/// SplitMix64's finaliser: a bijection in which every input bit moves every output bit.
#[inline]
pub(crate) fn mix(mut value: u64) -> u64 {
    value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// One hash of several numbers, in order.
#[inline]
pub(crate) fn mix_all(values: impl IntoIterator<Item = u64>) -> u64 {
    values.into_iter().fold(0, |hash, value| mix(hash ^ value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_the_published_ones() {
        assert_eq!(checksum(b"123456789"), 0xe306_9283);
        assert_eq!(extend_checksum(checksum(b"1234"), b"56789"), 0xe306_9283);
        assert_eq!(extend_checksum(0, b"123456789"), 0xe306_9283);
        assert_eq!(mix(0), 0xe220_a839_7b1d_cdaf);
    }
}
