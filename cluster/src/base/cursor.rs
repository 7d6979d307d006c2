//! Where a watch of a sharded namespace goes on.

use bytes::Bytes;
use tierkv::KeyRange;
use tonic::Status;

use super::extent::covers;
use super::{MOST_SHARDS, codec, pb};

const VERSION: u32 = 1;

/// A place in the log of each shard that holds a part of `range`.
#[derive(Clone, Debug, PartialEq)]
pub struct Cursor {
    /// Tells the cluster from others. It is 0 on a single server.
    pub cluster: u64,
    /// The namespace's number in that cluster.
    pub space: u64,
    /// The keys that it covers.
    pub range: KeyRange,
    /// One for each shard.
    pub bookmarks: Vec<pb::Bookmark>,
}

impl Cursor {
    /// Stands for a namespace's number on a single server, which has none.
    pub fn space_by_name(name: &str) -> u64 {
        u32::from_le_bytes(checksum(name.as_bytes())).into()
    }

    /// As clients get it, with a checksum at its end.
    pub fn encode(&self) -> Bytes {
        let range = if self.range.is_empty() { &KeyRange::new([0], [0]) } else { &self.range };
        let (extent, bookmarks) =
            (Some(pb::Extent::new(self.space, range)), self.bookmarks.clone());
        let body = codec::encode(&pb::Cursor {
            version: VERSION,
            cluster: self.cluster,
            extent,
            bookmarks,
        });
        [&body[..], &checksum(&body)].concat().into()
    }

    /// Reads what [`encode`](Self::encode) wrote.
    pub fn decode(bytes: &Bytes) -> Result<Self, Status> {
        let body = bytes.split_last_chunk().filter(|(body, sum)| checksum(body) == **sum);
        let cursor = body.and_then(|(body, _)| codec::decode(bytes.slice_ref(body)).ok());
        match cursor {
            Some(pb::Cursor { version: VERSION, cluster, extent: Some(extent), bookmarks })
                if bookmarks.len() <= 2 * MOST_SHARDS =>
            {
                Ok(Self { cluster, space: extent.space, range: extent.range(), bookmarks })
            }
            Some(pb::Cursor { version, .. }) if version > VERSION => {
                Err(Status::invalid_argument("the cursor is from a newer version of tierkv"))
            }
            _ => Err(Status::invalid_argument("the cursor is damaged")),
        }
    }

    /// Makes it one for a watch of `range`, in the given namespace, if it can be.
    pub fn narrow(self, cluster: u64, space: u64, range: KeyRange) -> Result<Self, Status> {
        if (self.cluster, self.space) != (cluster, space) {
            return Err(Status::out_of_range(
                "the cursor is of another namespace or cluster, or of one that was dropped",
            ));
        } else if !range.is_empty() && !covers(&self.range, &range) {
            return Err(Status::invalid_argument(
                "the cursor does not cover all of the watched range",
            ));
        }
        Ok(Self { range, ..self })
    }
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    (crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, bytes) as u32).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_its_encoding_and_is_refused_when_damaged() {
        let bookmarks = vec![pb::Bookmark { group: 3, index: 4, commands: 5, sequence: 6 }];
        let cursor = Cursor { cluster: 1, space: 2, range: KeyRange::prefix("a"), bookmarks };
        let encoded = cursor.encode();
        assert_eq!(
            hex::encode(&encoded),
            "08011101000000000000001a0808021201611a016222080803100418052006be56a6e6"
        );
        assert_eq!(Cursor::decode(&encoded).unwrap(), cursor);
        for length in 0..encoded.len() {
            assert!(Cursor::decode(&encoded.slice(..length)).is_err(), "{length}");
        }
        assert!(cursor.clone().narrow(1, 2, KeyRange::prefix("ab")).is_ok());
        assert!(cursor.narrow(1, 2, KeyRange::starting_at("a")).is_err());
    }
}
