//! The contents of fields.

use fastrand::Rng;

/// YCSB's random text is a space plus random bits under the masks 31, 63 and 95 in turn. The same
/// masks give the same byte frequencies, so compressors do as well on ours as on YCSB's.
const MASKS: [u64; 3] = [
    u64::from_le_bytes([31, 63, 95, 31, 63, 95, 31, 63]),
    u64::from_le_bytes([95, 31, 63, 95, 31, 63, 95, 31]),
    u64::from_le_bytes([63, 95, 31, 63, 95, 31, 63, 95]),
];
const SPACES: u64 = u64::from_le_bytes([b' '; 8]);

/// Appends `length` bytes of random text.
pub(crate) fn append_random(rng: &mut Rng, length: usize, out: &mut Vec<u8>) {
    let start = out.len();
    out.resize(start + length.next_multiple_of(24), 0);
    for block in out[start..].chunks_exact_mut(24) {
        for (word, mask) in block.chunks_exact_mut(8).zip(MASKS) {
            word.copy_from_slice(&((rng.u64(..) & mask) + SPACES).to_le_bytes());
        }
    }
    out.truncate(start + length);
}

/// Appends the `length` bytes that YCSB's `dataintegrity` puts in this field of this record:
/// `key:field`, then again and again a colon and Java's hash of all the text so far.
pub(crate) fn append_derived(key: &[u8], field: &[u8], length: usize, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(key);
    out.push(b':');
    out.extend_from_slice(field);
    let (mut hash, mut hashed) = (0_i32, start);
    while out.len() - start < length {
        out.push(b':');
        for &byte in &out[hashed..] {
            hash = hash.wrapping_mul(31).wrapping_add(byte.into());
        }
        hashed = out.len();
        out.extend_from_slice(itoa::Buffer::new().format(hash).as_bytes());
    }
    out.truncate(start + length);
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn random_text_draws_on_ycsb_s_three_alphabets_in_turn() {
        let mut text = b"abc".to_vec();
        append_random(&mut Rng::with_seed(1), 10_001, &mut text);
        assert_eq!((&text[..3], text.len()), (&b"abc"[..], 10_004));
        for (place, mask) in [31, 63, 95].into_iter().enumerate() {
            let seen: BTreeSet<u8> = text[3 + place..].iter().step_by(3).copied().collect();
            assert_eq!(seen, (0..128).map(|bits| (bits & mask) + b' ').collect());
        }
    }

    #[test]
    fn derived_values_are_those_of_ycsb() {
        let mut text = b">".to_vec();
        append_derived(b"user1", b"field0", 50, &mut text);
        assert_eq!(
            String::from_utf8(text).unwrap(),
            ">user1:field0:-1268391216:957204686:-1707619825:134"
        );
    }
}
