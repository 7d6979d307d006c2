//! The ring's header: its tail, and the state of each log at that point.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use crate::error::{Error, ErrorKind, Result};
use crate::format::{Format, Reader, Writer};
use crate::io::{Handle, Region};

const SLOT_BYTES: usize = 32 << 10;
/// The header is stored twice, one after the other, so that neither a crash nor rot can lose it.
pub(crate) const HEADER_BYTES: usize = 2 * SLOT_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// The file holds `len` bytes with this checksum, and the ring holds the rest.
    Live = 0,
    /// The file is being renamed, linked or cut. The ring holds nothing for it.
    Loose = 1,
    /// The file is being removed, and must not come back.
    Removed = 2,
    /// The roster may list the name, but the ring no longer knows it.
    Gone = 3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub id: u32,
    pub standing: Standing,
    pub len: u64,
    pub checksum: u32,
    pub name: OsString,
}

impl Entry {
    pub fn encode(to: &mut Writer, log: &Self) {
        to.u32(log.id).u8(log.standing as u8).u64(log.len).u32(log.checksum).name(&log.name);
    }

    pub fn decode(from: &mut Reader<'_>) -> Option<Self> {
        use Standing::{Gone, Live, Loose, Removed};
        Some(Self {
            id: from.u32()?,
            standing: *[Live, Loose, Removed, Gone].get(usize::from(from.u8()?))?,
            len: from.u64().filter(|&len| len < 1 << 62)?,
            checksum: from.u32()?,
            name: from.file_name()?.into(),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Header {
    /// The label's, at the attach that started this ring.
    pub epoch: u64,
    /// Counts the headers written, to tell the newer slot.
    pub sequence: u64,
    pub capacity: u64,
    pub tail: u64,
    /// Everything has been drained, and nothing more will be appended.
    pub closed: bool,
    /// The directory, for messages.
    pub owner: PathBuf,
    pub logs: Vec<Entry>,
    /// The number of the roster that lists the other logs.
    pub roster: Option<u64>,
    /// Whether a file may already hold some of the records beyond the tail.
    pub is_ahead: bool,
}

impl Header {
    const FORMAT: Format = Format { name: "log ring's header", magic: b"TKVLRING", version: 3 };

    /// The oldest that can say everything, so that older releases read as many rings as they can.
    fn version(&self) -> u32 {
        if self.is_ahead { 3 } else { 1 + u32::from(self.roster.is_some()) }
    }

    /// The newer valid header of a ring at `offset`, and its slot.
    pub fn read(handle: &Handle, offset: u64) -> Result<Option<(Self, usize)>> {
        let mut bytes = vec![0; HEADER_BYTES];
        handle.read_at(&mut bytes, offset)?;
        let mut valid = Vec::new();
        for (slot, bytes) in bytes.chunks(SLOT_BYTES).enumerate() {
            match Self::decode(&handle.path, bytes) {
                Ok(header) => valid.push((header, slot)),
                Err(error) if error.kind() == ErrorKind::Damaged => {}
                Err(error) => return Err(error),
            }
        }
        Ok(valid.into_iter().max_by_key(|(header, _)| header.sequence))
    }

    /// Fails if it lists too many logs.
    pub fn encode_for_slot(&self) -> Result<Vec<u8>> {
        Some(self.encode()).filter(|bytes| bytes.len() <= SLOT_BYTES).ok_or_else(|| {
            let problem = format!("the log ring's header cannot list {} logs", self.logs.len());
            Error::at(ErrorKind::InvalidInput, &self.owner, problem)
        })
    }

    /// The slot `trusted` must be the one that is known to be whole; it is overwritten last.
    pub fn write(bytes: &[u8], region: &Region, trusted: usize) -> Result<()> {
        for slot in [1 - trusted, trusted] {
            region.write(slot * SLOT_BYTES, bytes);
            region.persist(slot * SLOT_BYTES, bytes.len())?;
        }
        Ok(())
    }

    /// Makes sure that no header of an earlier ring is found here.
    pub fn erase(region: &Region) -> Result<()> {
        [0, SLOT_BYTES].into_iter().try_for_each(|slot| {
            region.write(slot, &[0; 8]);
            region.persist(slot, 8)
        })
    }

    fn encode(&self) -> Vec<u8> {
        let format = Format { version: self.version(), ..Self::FORMAT };
        format.encode(|to| {
            to.u64(self.epoch).u64(self.sequence).u64(self.capacity).u64(self.tail);
            to.u8(self.closed.into()).name(&self.owner);
            to.list(&self.logs, Entry::encode);
            if format.version > 1 {
                to.u64(self.roster.unwrap_or(0));
            }
        })
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        let version = Self::FORMAT.version_of(bytes);
        let sane = |value: &u64| *value < 1 << 62 && value.is_multiple_of(8);
        Self::FORMAT.decode(path, bytes, |from| {
            Some(Self {
                epoch: from.u64()?,
                sequence: from.u64().filter(|&sequence| sequence < 1 << 62)?,
                capacity: from.u64().filter(sane).filter(|it| (4096..=1 << 30).contains(it))?,
                tail: from.u64().filter(sane)?,
                closed: from.u8()? != 0,
                owner: from.name()?.into(),
                logs: from.list(Entry::decode)?,
                roster: if version > Some(1) {
                    Some(from.u64()?).filter(|&it| it > 0)
                } else {
                    None
                },
                is_ahead: version > Some(2),
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::tests::{hex, survives_damage};

    #[test]
    fn the_header_keeps_its_bytes() {
        let log = Entry { id: 4, standing: Standing::Loose, len: 5, checksum: 6, name: "a".into() };
        let header = Header {
            epoch: 1,
            sequence: 2,
            capacity: 4096,
            tail: 8,
            closed: true,
            owner: "/d".into(),
            logs: vec![log],
            roster: None,
            is_ahead: false,
        };
        assert_eq!(
            hex(&header.encode()),
            "544b564c52494e47010000003d000000010000000000000002000000000000000010000000000000\
             08000000000000000102002f6401000000040000000105000000000000000600000001006148955c\
             80"
        );
        assert_eq!(Header::decode(Path::new("x"), &header.encode()).unwrap(), header);

        let logs = vec![Entry { standing: Standing::Gone, ..header.logs[0].clone() }];
        let header = Header { roster: Some(7), logs, ..header };
        assert_eq!(
            hex(&header.encode()),
            "544b564c52494e470200000045000000010000000000000002000000000000000010000000000000\
             08000000000000000102002f64010000000400000003050000000000000006000000010061070000\
             00000000004d1a17db"
        );
        assert_eq!(Header::decode(Path::new("x"), &header.encode()).unwrap(), header);

        let header = Header { roster: None, is_ahead: true, ..header };
        assert_eq!(
            hex(&header.encode()),
            "544b564c52494e470300000045000000010000000000000002000000000000000010000000000000\
             08000000000000000102002f64010000000400000003050000000000000006000000010061000000\
             00000000000986199b"
        );
        assert_eq!(Header::decode(Path::new("x"), &header.encode()).unwrap(), header);
        survives_damage(&header.encode(), |bytes| Header::decode(Path::new("x"), bytes));
    }
}
