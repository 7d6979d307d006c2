//! The records in the ring. Each starts at a multiple of 8 and none wraps around the end.
//!
//! | bytes | field |
//! |---|---|
//! | 0..4 | CRC-32C of the rest of this table, exclusive-or that of the payload |
//! | 4..8 | length of the payload |
//! | 8..12 | the log |
//! | 12..16 | how far behind this record the ring was known to be synced |
//! | 16..24 | the payload's offset in the log |
//! | 24..32 | the record's position, exclusive-or the epoch |
//!
//! The last field is what tells a record from one of an earlier lap, attach or database.

use std::sync::Arc;

use super::header::HEADER_BYTES;
use crate::error::Result;
use crate::hash::checksum;
use crate::io::Region;

pub(super) const PREFIX: u64 = 32;
/// Keeps the buffers of draining and recovery small.
const LONGEST_PAYLOAD: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Record {
    pub len: u32,
    pub log: u32,
    pub unsynced: u32,
    pub offset: u64,
}

impl Record {
    /// Where its payload ends in the log.
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }

    fn encode(&self, stamp: u64, payload: &[u8]) -> [u8; PREFIX as usize] {
        let mut prefix = [0; PREFIX as usize];
        prefix[4..8].copy_from_slice(&self.len.to_le_bytes());
        prefix[8..12].copy_from_slice(&self.log.to_le_bytes());
        prefix[12..16].copy_from_slice(&self.unsynced.to_le_bytes());
        prefix[16..24].copy_from_slice(&self.offset.to_le_bytes());
        prefix[24..].copy_from_slice(&stamp.to_le_bytes());
        let crc = checksum(&prefix[4..]) ^ checksum(payload);
        prefix[..4].copy_from_slice(&crc.to_le_bytes());
        prefix
    }
}

/// The part of a ring that holds records.
pub(super) struct Records {
    pub region: Arc<Region>,
    pub capacity: u64,
    pub epoch: u64,
}

impl Records {
    fn place(&self, position: u64) -> usize {
        HEADER_BYTES + (position % self.capacity) as usize
    }

    fn to_end(&self, position: u64) -> u64 {
        self.capacity - position % self.capacity
    }

    /// The longest payload that a record at `position` can have.
    pub fn room_at(&self, position: u64) -> u64 {
        self.to_end(position).saturating_sub(PREFIX).min(self.capacity / 4).min(LONGEST_PAYLOAD)
    }

    /// Where the record after one at `position` goes. A gap too small for any is skipped.
    pub fn after(&self, position: u64, len: u64) -> u64 {
        let next = position + PREFIX + len.next_multiple_of(8);
        if self.room_at(next) == 0 { next + self.to_end(next) } else { next }
    }

    pub fn write(&self, position: u64, record: Record, payload: &[u8]) -> Result<()> {
        let place = self.place(position);
        self.region.write(place + PREFIX as usize, payload);
        self.region.write(place, &record.encode(position ^ self.epoch, payload));
        self.region.check(place, PREFIX as usize + payload.len())
    }

    /// Fails if any access so far has met a page that the kernel could not supply.
    pub fn check(&self) -> Result<()> {
        self.region.check(HEADER_BYTES, self.capacity as usize)
    }

    /// What claims to be the record at `position`. Its checksum is not verified.
    pub fn peek(&self, position: u64) -> Option<Record> {
        let (place, room) = (self.place(position), self.room_at(position));
        let stamp = position ^ self.epoch;
        if room == 0 || u64::from_le_bytes(self.region.read_array(place + 24)) != stamp {
            return None;
        }
        let field = |at| u32::from_le_bytes(self.region.read_array(place + at));
        Some(Record {
            len: Some(field(4)).filter(|&len| (1..=room).contains(&len.into()))?,
            log: field(8),
            unsynced: field(12),
            offset: u64::from_le_bytes(self.region.read_array(place + 16)),
        })
    }

    /// The valid record at `position`, if there is one. Its payload is appended to `payloads`.
    pub fn read(&self, position: u64, payloads: &mut Vec<u8>) -> Option<Record> {
        let (record, place) = (self.peek(position)?, self.place(position));
        let (stamp, start) = (position ^ self.epoch, payloads.len());
        payloads.resize(start + record.len as usize, 0);
        self.region.read(place + PREFIX as usize, &mut payloads[start..]);
        if record.encode(stamp, &payloads[start..]) != self.region.read_array(place) {
            payloads.truncate(start);
            return None;
        }
        Some(record)
    }

    pub fn persist(&self, from: u64, to: u64) -> Result<()> {
        let len = (to - from).min(self.capacity);
        let first = len.min(self.to_end(from));
        self.region.persist(self.place(from), first as usize)?;
        if len > first {
            self.region.persist(HEADER_BYTES, (len - first) as usize)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::choices::IoMode;
    use crate::format::tests::hex;
    use crate::io::{Handle, HostDisk, Open};

    const RECORD: Record = Record { len: 3, log: 1, unsynced: 2, offset: 4 };

    fn records(dir: &tempfile::TempDir, epoch: u64) -> Records {
        let disk = HostDisk::new(IoMode::Sync).unwrap();
        let handle = Handle::open(&disk, &dir.path().join("ring"), Open::CREATE).unwrap();
        handle.allocate(HEADER_BYTES as u64 + 4096).unwrap();
        let region = Region::map(&handle, HEADER_BYTES + 4096, false).unwrap();
        Records { region: Arc::new(region), capacity: 4096, epoch }
    }

    #[test]
    fn a_record_keeps_its_bytes() {
        assert_eq!(
            hex(&RECORD.encode(5, b"abc")),
            "266dbd5803000000010000000200000004000000000000000500000000000000"
        );
    }

    #[test]
    fn a_record_is_valid_only_in_its_own_lap_and_epoch() {
        let dir = tempfile::tempdir().unwrap();
        let (ring, mut payload) = (records(&dir, 77), Vec::new());
        ring.write(8, RECORD, b"abc").unwrap();
        assert_eq!(ring.read(8 + 4096, &mut payload), None);
        assert_eq!(records(&dir, 78).read(8, &mut payload), None);
        assert_eq!((ring.read(8, &mut payload), &payload[..]), (Some(RECORD), &b"abc"[..]));
    }

    #[test]
    fn no_flipped_bit_goes_unnoticed() {
        let dir = tempfile::tempdir().unwrap();
        let (ring, mut payload) = (records(&dir, 77), Vec::new());
        for bit in 0..(PREFIX as usize + 3) * 8 {
            ring.write(0, RECORD, b"abc").unwrap();
            let [byte] = ring.region.read_array(HEADER_BYTES + bit / 8);
            ring.region.write(HEADER_BYTES + bit / 8, &[byte ^ 1 << (bit % 8)]);
            assert_eq!(ring.read(0, &mut payload), None, "bit {bit}");
            assert!(payload.is_empty());
        }
    }
}
