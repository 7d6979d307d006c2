//! The keys of the cluster's column family. Numbers are big-endian, so that they sort.

use bytes::Bytes;
use prost::Message;
use tierkv::replica::{Edit, NEVER, Record};

use crate::base::codec;

pub const IDENTITY: Bytes = Bytes::from_static(b"identity");

/// The number of this node's current generation of its shards' answers.
pub const GENERATION: Bytes = Bytes::from_static(b"generation");

/// Of a request to any shard: `a`, this node's generation, and the request's id.
pub fn shard_answer(generation: u64, request: &[u8]) -> Bytes {
    [b"a", &generation.to_be_bytes()[..], request].concat().into()
}

/// The bounds of all seats.
pub const SEATS: (&[u8], &[u8]) = (b"s", b"t");

/// Those of one group: `g`, its number, and a letter.
#[derive(Clone, Copy, Debug)]
pub struct Keys(pub u64);

impl Keys {
    /// This one alone lies apart from the rest, so that all seats can be read together.
    pub fn seat(self) -> Bytes {
        [SEATS.0, &self.0.to_be_bytes()].concat().into()
    }

    pub fn delete_all(self) -> [Record; 2] {
        [(self.key(0, &[]), Edit::DeleteUpTo(self.key(0xff, &[]))), (self.seat(), Edit::Delete)]
    }

    pub fn vote(self) -> Bytes {
        self.key(b'v', &[])
    }

    /// Of the last entry that was trimmed away.
    pub fn purged(self) -> Bytes {
        self.key(b't', &[])
    }

    pub fn entry(self, index: u64) -> Bytes {
        self.key(b'e', &[&index.to_be_bytes()])
    }

    pub fn progress(self) -> Bytes {
        self.key(b'p', &[])
    }

    pub fn makeup(self) -> Bytes {
        self.key(b'm', &[])
    }

    pub fn intent(self) -> Bytes {
        self.key(b'i', &[])
    }

    pub fn answer(self, generation: u64, request: &[u8]) -> Bytes {
        self.key(b'a', &[&generation.to_be_bytes(), request])
    }

    /// Removes the entries from `first` up to `end`.
    pub fn delete_entries(self, first: u64, end: u64) -> Record {
        (self.entry(first), Edit::DeleteUpTo(self.entry(end)))
    }

    /// Removes the answers of the generations before `end`.
    pub fn delete_answers(self, end: u64) -> Record {
        (self.answer(0, &[]), Edit::DeleteUpTo(self.answer(end, &[])))
    }

    fn key(self, kind: u8, rest: &[&[u8]]) -> Bytes {
        let mut key = Vec::with_capacity(10 + rest.iter().map(|part| part.len()).sum::<usize>());
        key.push(b'g');
        key.extend(self.0.to_be_bytes());
        key.push(kind);
        rest.iter().for_each(|part| key.extend(*part));
        key.into()
    }
}

pub fn put(key: Bytes, message: &impl Message) -> Record {
    (key, Edit::Put(codec::encode(message), NEVER))
}
