//! The ring's header: its tail, and the state of each log at that point.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use crate::error::{Error, ErrorKind, Result};
use crate::format::Format;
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
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub id: u32,
    pub standing: Standing,
    pub len: u64,
    pub checksum: u32,
    pub name: OsString,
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
}

impl Header {
    const FORMAT: Format = Format { name: "log ring's header", magic: b"TKVLRING", version: 1 };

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

    /// Fails with `InvalidInput`, having written nothing, if there are too many logs.
    /// The slot `trusted` must be the one that is known to be whole; it is overwritten last.
    pub fn write(&self, region: &Region, trusted: usize) -> Result<()> {
        let bytes = self.encode();
        if bytes.len() > SLOT_BYTES {
            let problem =
                format!("{} logs are more than the ring can keep track of", self.logs.len());
            return Err(Error::at(ErrorKind::InvalidInput, &self.owner, problem));
        }
        for slot in [1 - trusted, trusted] {
            region.write(slot * SLOT_BYTES, &bytes);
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
        Self::FORMAT.encode(|to| {
            to.u64(self.epoch).u64(self.sequence).u64(self.capacity).u64(self.tail);
            to.u8(self.closed.into()).name(&self.owner);
            to.list(&self.logs, |to, log| {
                to.u32(log.id)
                    .u8(log.standing as u8)
                    .u64(log.len)
                    .u32(log.checksum)
                    .name(&log.name);
            });
        })
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        const STANDINGS: [Standing; 3] = [Standing::Live, Standing::Loose, Standing::Removed];
        let sane = |value: &u64| *value < 1 << 62 && value.is_multiple_of(8);
        Self::FORMAT.decode(path, bytes, |from| {
            Some(Self {
                epoch: from.u64()?,
                sequence: from.u64().filter(|&sequence| sequence < 1 << 62)?,
                capacity: from.u64().filter(sane).filter(|it| (4096..=1 << 30).contains(it))?,
                tail: from.u64().filter(sane)?,
                closed: from.u8()? != 0,
                owner: from.name()?.into(),
                logs: from.list(|from| {
                    Some(Entry {
                        id: from.u32()?,
                        standing: *STANDINGS.get(usize::from(from.u8()?))?,
                        len: from.u64().filter(|&len| len < 1 << 62)?,
                        checksum: from.u32()?,
                        name: from.file_name()?.into(),
                    })
                })?,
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
        };
        assert_eq!(
            hex(&header.encode()),
            "544b564c52494e47010000003d000000010000000000000002000000000000000010000000000000\
             08000000000000000102002f6401000000040000000105000000000000000600000001006148955c\
             80"
        );
        assert_eq!(Header::decode(Path::new("x"), &header.encode()).unwrap(), header);
        survives_damage(&header.encode(), |bytes| Header::decode(Path::new("x"), bytes));
    }
}
