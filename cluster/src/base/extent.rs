//! Ranges of sharded namespaces, and who holds them.

use std::collections::BTreeMap;

use bytes::Bytes;
use tierkv::KeyRange;

use super::pb;

/// The numbers of replicas and of snapshots have this many bits for their node.
pub const NODE_BITS: u32 = 16;

pub fn node_of(replica: u64) -> u64 {
    replica & ((1 << NODE_BITS) - 1)
}

/// Whether all of `inner` lies in `outer`.
pub fn covers(outer: &KeyRange, inner: &KeyRange) -> bool {
    outer.start() <= inner.start()
        && outer.end().is_none_or(|outer| inner.end().is_some_and(|inner| inner <= outer))
}

/// A place among the keys, which lies in exactly one shard.
#[derive(Clone, Copy, Debug)]
pub enum Spot<'a> {
    /// This key.
    At(&'a [u8]),
    /// Just before this key, which is not empty, or at the very end.
    Before(Option<&'a [u8]>),
}

impl Spot<'_> {
    /// Whether `range` has it.
    pub fn is_in(self, range: &KeyRange) -> bool {
        match self {
            Self::At(key) => range.contains(key),
            Self::Before(None) => range.end().is_none(),
            Self::Before(Some(key)) => {
                range.start() < key && range.end().is_none_or(|end| key <= end)
            }
        }
    }
}

impl pb::Extent {
    /// `range` must not end at the empty key.
    pub fn new(space: u64, range: &KeyRange) -> Self {
        let (start, end) = (range.start(), range.end().unwrap_or_default());
        Self { space, start: Bytes::copy_from_slice(start), end: Bytes::copy_from_slice(end) }
    }

    pub fn range(&self) -> KeyRange {
        match self.end.is_empty() {
            true => KeyRange::starting_at(&self.start),
            false => KeyRange::new(&self.start, &self.end),
        }
    }

    pub fn holds(&self, key: &[u8]) -> bool {
        *self.start <= *key && (self.end.is_empty() || *key < *self.end)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.space == other.space && (self.holds(&other.start) || other.holds(&self.start))
    }
}

/// Whether `extents` hold every key exactly once.
pub fn tile<'a>(extents: impl Iterator<Item = &'a pb::Extent>) -> bool {
    let mut extents: Vec<_> = extents.collect();
    extents.sort_by_key(|it| &it.start);
    extents.first().is_some_and(|it| it.start.is_empty())
        && extents.last().is_some_and(|it| it.end.is_empty())
        && extents.windows(2).all(|pair| !pair[0].end.is_empty() && pair[0].end == pair[1].start)
}

impl pb::Shard {
    pub fn replicas(&self) -> impl Iterator<Item = u64> {
        self.voters.iter().chain(&self.learners).copied()
    }

    pub fn voting_nodes(&self) -> Vec<u64> {
        let mut nodes: Vec<_> = self.voters.iter().map(|&it| node_of(it)).collect();
        nodes.sort_unstable();
        nodes
    }
}

impl pb::Seat {
    pub fn space(&self) -> u64 {
        self.extent.as_ref().map_or(0, |it| it.space)
    }

    /// `spaces` are the root group's. They never go back, so they serve as every replica's tombstone.
    pub fn is_gone(&self, spaces: &BTreeMap<u64, pb::Space>) -> bool {
        spaces.get(&self.space()).is_none_or(|space| {
            let shard = space.shards.get(&self.group);
            shard.is_some_and(|it| {
                it.epoch >= self.epoch && it.replicas().all(|it| it != self.replica)
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn extent(start: &'static str, end: &'static str) -> pb::Extent {
        pb::Extent { space: 1, start: start.into(), end: end.into() }
    }

    #[test]
    fn a_gap_or_an_overlap_is_no_tiling() {
        let tiles = |all: &[(_, _)]| {
            tile(all.iter().map(|it| extent(it.0, it.1)).collect::<Vec<_>>().iter())
        };
        assert!(tiles(&[("", "")]) && tiles(&[("m", ""), ("", "m")]));
        for bad in [
            &[][..],
            &[("", "m")],
            &[("", "k"), ("m", "")],
            &[("", ""), ("m", "")],
            &[("", ""), ("", "")],
        ] {
            assert!(!tiles(bad), "{bad:?}");
        }
    }

    #[test]
    fn a_replica_is_gone_only_once_a_later_epoch_lacks_it() {
        let seat = pb::Seat { group: 5, replica: 2, epoch: 10, extent: Some(extent("", "")) };
        let is_gone = |epoch, voters| {
            let shards = [(5, pb::Shard { epoch, voters, ..Default::default() })].into();
            seat.is_gone(&[(1, pb::Space { shards, ..Default::default() })].into())
        };
        assert!(!is_gone(9, vec![1]) && !is_gone(11, vec![1, 2]));
        assert!(is_gone(11, vec![1, 7 << NODE_BITS | 2]) && seat.is_gone(&BTreeMap::new()));
    }
}
