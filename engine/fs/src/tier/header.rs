//! The tier's first page, and the sizes of the rest.

use std::path::Path;

use super::Tier;
use super::file_table::ENTRY_BYTES;
use super::tags::TAG_BYTES;
use crate::error::{ErrorKind, Result};
use crate::format::Format;
use crate::io::Handle;
use crate::log::HEADER_BYTES;
use crate::page::{PAGE_BYTES, PAGE_SIZE};

/// Where the log ring is, whatever the tier's size, so that it is found before a resize.
pub(crate) const RING_OFFSET: usize = PAGE_SIZE;
/// How much of the tags and of the file table has been used, and so is read at an attach.
const TAGGED_SLOTS_OFFSET: usize = 2048;
const USED_ENTRIES_OFFSET: usize = 2056;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Geometry {
    pub ring_bytes: usize,
    pub entries: u32,
    pub slots: u32,
}

impl Geometry {
    pub fn new(size: u64, ring_size: Option<u64>) -> Self {
        let ring =
            |wanted: u64| HEADER_BYTES + (wanted.min(size / 4) / PAGE_BYTES * PAGE_BYTES) as usize;
        let entries = (size >> 20).clamp(1024, 1 << 20) as u32;
        let mut geometry = Self { ring_bytes: ring_size.map_or(0, ring), entries, slots: 0 };
        // The spare page is for rounding the tags up.
        let fixed = RING_OFFSET + geometry.ring_bytes + geometry.table_bytes() + PAGE_SIZE;
        geometry.slots = ((size as usize - fixed) / (PAGE_SIZE + TAG_BYTES)) as u32;
        geometry
    }

    pub fn table_bytes(&self) -> usize {
        (self.entries as usize * ENTRY_BYTES).next_multiple_of(PAGE_SIZE)
    }

    pub fn tag_bytes(&self) -> usize {
        (self.slots as usize * TAG_BYTES).next_multiple_of(PAGE_SIZE)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub epoch: u64,
    pub salt: u64,
    pub geometry: Geometry,
}

impl Header {
    const FORMAT: Format = Format { name: "tier's header", magic: b"TKVPTIER", version: 1 };

    pub fn marks(bytes: &[u8]) -> bool {
        Self::FORMAT.marks(bytes)
    }

    /// `None` if it is missing or damaged; an error if it is of a newer version.
    pub fn read(handle: &Handle) -> Result<Option<Self>> {
        let mut bytes = [0; TAGGED_SLOTS_OFFSET];
        handle.read_at(&mut bytes, 0)?;
        match Self::decode(&handle.path, &bytes) {
            Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
            result => result.map(Some),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let Geometry { ring_bytes, entries, slots } = self.geometry;
        Self::FORMAT.encode(|to| {
            to.u64(self.epoch).u64(self.salt).u64(ring_bytes as u64).u32(entries).u32(slots);
        })
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        Self::FORMAT.decode(path, bytes, |from| {
            let (epoch, salt, ring_bytes) = (from.u64()?, from.u64()?, from.u64()? as usize);
            let geometry = Geometry { ring_bytes, entries: from.u32()?, slots: from.u32()? };
            Some(Self { epoch, salt, geometry })
        })
    }
}

impl Tier {
    /// Makes the next attach start cold.
    pub(super) fn erase_header(&self) -> Result<()> {
        self.header.write(0, &[0; TAGGED_SLOTS_OFFSET]);
        self.header.persist(0, RING_OFFSET)
    }

    pub(super) fn recorded_tagged_slots(&self) -> u32 {
        u32::from_le_bytes(self.header.read_array(TAGGED_SLOTS_OFFSET)).min(self.geometry.slots)
    }

    pub(super) fn record_tagged_slots(&self, slots: u32) {
        self.header.write(TAGGED_SLOTS_OFFSET, &slots.to_le_bytes());
    }

    pub(super) fn recorded_used_entries(&self) -> u32 {
        u32::from_le_bytes(self.header.read_array(USED_ENTRIES_OFFSET)).min(self.geometry.entries)
    }

    pub(super) fn record_used_entries(&self, entries: u32) {
        self.header.write(USED_ENTRIES_OFFSET, &entries.to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::tests::{hex, survives_damage};

    #[test]
    fn the_header_keeps_its_bytes() {
        let header = Header { epoch: 1, salt: 2, geometry: Geometry::new(1 << 30, Some(1 << 20)) };
        assert_eq!(
            hex(&header.encode()),
            "544b5650544945520100000020000000010000000000000002000000000000000000110000000000\
             00040000edfa030075ae9f1e"
        );
        assert_eq!(Header::decode(Path::new("x"), &header.encode()).unwrap(), header);
        survives_damage(&header.encode(), |bytes| Header::decode(Path::new("x"), bytes));
    }

    #[test]
    fn the_parts_fit_in_every_size() {
        for size in (20..=43).flat_map(|shift| [1 << shift, (1 << shift) + 4097]) {
            let it = Geometry::new(size, Some(1 << 30));
            let metadata = RING_OFFSET + it.ring_bytes + it.table_bytes() + it.tag_bytes();
            let used = metadata as u64 + u64::from(it.slots) * PAGE_BYTES;
            assert!(used <= size && size - used < 3 * PAGE_BYTES, "{size}");
        }
    }
}
