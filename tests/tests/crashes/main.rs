//! The real server on real disks, killed and run out of space.

mod full_disk;
mod kills;
mod transfers;

/// Bytes that do not compress, and that say which key and version they belong to.
fn value(key: u64, version: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(key << 32 | version).fill(&mut bytes);
    bytes[..8].copy_from_slice(&version.to_le_bytes());
    bytes
}

fn key(number: u64) -> String {
    format!("key{number:08}")
}
