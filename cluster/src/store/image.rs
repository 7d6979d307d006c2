//! Reading out a whole replica: as a snapshot for another, or as a hash.

use std::io;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use ring::digest::{Context, SHA256};
use tierkv::replica::{Image, NEVER, Pair, Part};

use super::{Keys, Shared, State};
use crate::base::{codec, pb};

const PART_BYTES: usize = 256 << 10;

/// A replica as it was after one entry. It holds no data, only a view.
pub struct Outgoing {
    pub summary: pb::Summary,
    image: Image,
    keys: Keys,
}

impl Outgoing {
    /// Nothing may be applied during the call.
    pub fn of(shared: &Shared) -> Self {
        let (image, State { progress, makeup }) =
            (shared.replica.image(), shared.state.borrow().clone());
        let position = image.position();
        let summary = pb::Summary {
            progress: Some(progress),
            makeup: Some(pb::Makeup::clone(&makeup)),
            sequence: position.sequence,
            time_ms: position.time,
            offset_ms: position.offset,
            namespaces: image.namespaces.iter().map(Into::into).collect(),
        };
        Self { summary, image, keys: shared.keys }
    }

    /// Hands `send` every message after the first. It stops when that fails.
    pub fn send(&self, mut send: impl FnMut(pb::SnapshotPart) -> io::Result<()>) -> io::Result<()> {
        let mut checksum = Checksum::default();
        read_all(&self.image, self.keys, |part, pairs| {
            let pairs: Vec<_> = (pairs.into_iter())
                .map(|(key, value, expiry)| pb::Pair {
                    key,
                    value,
                    expiry_ms: codec::finite(expiry),
                })
                .collect();
            let checksum = checksum.add(part, &pairs);
            send(pb::SnapshotPart { part, pairs, checksum, ..Default::default() })
        })?;
        send(pb::SnapshotPart {
            is_last: true,
            checksum: checksum.add(0, &[]),
            ..Default::default()
        })
    }
}

/// Covers the namespaces with their live keys, and the remembered answers. It stops once `is_wanted`
/// says no.
pub fn hash(
    image: &Image,
    keys: Keys,
    is_wanted: impl Fn() -> bool,
) -> io::Result<pb::HashResponse> {
    let (mut hash, mut count, position) = (Context::new(&SHA256), 0, image.position());
    frame(&[], &[], position.sequence, |bytes| hash.update(bytes));
    for namespace in &image.namespaces {
        frame(namespace.name.as_bytes(), &[], namespace.ttl.into(), |bytes| hash.update(bytes));
    }
    read_all(image, keys, |part, pairs| {
        for (key, value, expiry) in &pairs {
            hash.update(&part.to_le_bytes());
            frame(key, value, *expiry, |bytes| hash.update(bytes));
        }
        count += if (part as usize) < image.namespaces.len() { pairs.len() as u64 } else { 0 };
        if is_wanted() { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
    })?;
    Ok(pb::HashResponse { hash: Bytes::copy_from_slice(hash.finish().as_ref()), keys: count })
}

pub struct Checksum(Digest);

impl Default for Checksum {
    fn default() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc64Nvme))
    }
}

impl Checksum {
    /// Returns that of all pairs so far.
    pub fn add(&mut self, part: u32, pairs: &[pb::Pair]) -> u64 {
        for pair in pairs {
            self.0.update(&part.to_le_bytes());
            frame(&pair.key, &pair.value, pair.expiry_ms.unwrap_or(NEVER), |it| self.0.update(it));
        }
        self.0.finalize()
    }
}

fn frame(key: &[u8], value: &[u8], number: u64, mut add: impl FnMut(&[u8])) {
    add([key.len() as u64, value.len() as u64, number].map(u64::to_le_bytes).as_flattened());
    add(key);
    add(value);
}

fn read_all(
    image: &Image,
    keys: Keys,
    mut take: impl FnMut(u32, Vec<Pair>) -> io::Result<()>,
) -> io::Result<()> {
    let namespaces = image.namespaces.iter().map(|it| (Part::Namespace(it), Vec::new(), None));
    let answers = (Part::Records, keys.answer(0, &[]).into(), Some(keys.answer(u64::MAX, &[])));
    for (number, (part, mut start, end)) in (0..).zip(namespaces.chain([answers])) {
        loop {
            let pairs =
                image.read(part, &start, end.as_deref(), PART_BYTES).map_err(io::Error::other)?;
            let Some((last, ..)) = pairs.last() else { break };
            start = [&last[..], &[0]].concat();
            take(number, pairs)?;
        }
    }
    Ok(())
}
