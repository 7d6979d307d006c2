//! Reading out a whole replica: as a snapshot for another, or as a hash.

use std::io;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use ring::digest::{Context, SHA256};
use tierkv::replica::{Image, NEVER, Pair, Part};

use super::keys::shard_answer;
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
        let (image, State { progress, makeup }) = (shared.image(), shared.state.borrow().clone());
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
        let extent = self.summary.makeup.as_ref().and_then(|it| it.extent.as_ref());
        let mut send_pairs = |part, pairs: Vec<Pair>| {
            let pairs: Vec<_> = (pairs.into_iter())
                .map(|(key, value, expiry)| pb::Pair {
                    key,
                    value,
                    expiry_ms: codec::finite(expiry),
                })
                .collect();
            let checksum = checksum.add(part, &pairs);
            send(pb::SnapshotPart { part, pairs, checksum, ..Default::default() })
        };
        read_all(&self.image, self.keys, extent, &mut send_pairs)?;
        if let Some(extent) = extent {
            let all = (shard_answer(0, &[]), shard_answer(u64::MAX, &[]));
            read_part(&self.image, Part::Records, &all.0, Some(&all.1), |mut pairs| {
                pairs.retain(|(_, answer, _)| is_about(answer, extent));
                pairs.iter_mut().for_each(|(key, ..)| *key = key.slice(all.0.len()..));
                send_pairs(1, pairs)
            })?;
        }
        send(pb::SnapshotPart {
            is_last: true,
            checksum: checksum.add(0, &[]),
            ..Default::default()
        })
    }
}

/// Covers the namespaces with their live keys, and the root's remembered answers. It stops once
/// `is_wanted` says no.
pub fn hash(
    image: &Image,
    keys: Keys,
    extent: Option<&pb::Extent>,
    is_wanted: impl Fn() -> bool,
) -> io::Result<pb::HashResponse> {
    let (mut hash, mut count, position) = (Context::new(&SHA256), 0, image.position());
    frame(&[], &[], position.sequence, |bytes| hash.update(bytes));
    for namespace in &image.namespaces {
        frame(namespace.name.as_bytes(), &[], namespace.ttl.into(), |bytes| hash.update(bytes));
    }
    read_all(image, keys, extent, |part, pairs| {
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

fn is_about(answer: &Bytes, extent: &pb::Extent) -> bool {
    let about = codec::decode::<pb::Answer>(answer.clone()).ok().and_then(|it| it.extent);
    about.is_some_and(|it| it.space == extent.space && extent.holds(&it.start))
}

fn read_all(
    image: &Image,
    keys: Keys,
    extent: Option<&pb::Extent>,
    mut take: impl FnMut(u32, Vec<Pair>) -> io::Result<()>,
) -> io::Result<()> {
    let range = extent.map(pb::Extent::range).unwrap_or_default();
    for (number, namespace) in (0..).zip(&image.namespaces) {
        if namespace.sharding.is_some() == extent.is_some() {
            read_part(image, Part::Namespace(namespace), range.start(), range.end(), |it| {
                take(number, it)
            })?;
        }
    }
    let (number, end) = (image.namespaces.len() as u32, keys.answer(u64::MAX, &[]));
    read_part(image, Part::Records, &keys.answer(0, &[]), Some(&end), |it| take(number, it))
}

fn read_part(
    image: &Image,
    part: Part,
    start: &[u8],
    end: Option<&[u8]>,
    mut take: impl FnMut(Vec<Pair>) -> io::Result<()>,
) -> io::Result<()> {
    let mut start = start.to_vec();
    loop {
        let pairs = image.read(part, &start, end, PART_BYTES).map_err(io::Error::other)?;
        let Some((last, ..)) = pairs.last() else { return Ok(()) };
        start = [&last[..], &[0]].concat();
        take(pairs)?;
    }
}
