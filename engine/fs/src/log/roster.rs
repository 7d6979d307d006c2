//! The roster: a file that lists the logs when they are too many for the ring's header.
//!
//! The header then names a roster, and lists only what has changed since that was written. Rosters
//! use two file names in turn, so the one that a header names is never being written.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::header::{Entry, Header, Standing};
use crate::error::{ErrorKind, Result};
use crate::format::Format;
use crate::io::{Disk, read_small, replace_atomically};
use crate::names;

/// The most that a record's length field can say.
const LONGEST: u64 = u32::MAX as u64;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Roster {
    /// The ring's.
    pub epoch: u64,
    /// Counts the ring's rosters, from 1.
    pub number: u64,
    pub logs: Vec<Entry>,
}

impl Roster {
    const FORMAT: Format = Format { name: "roster of logs", magic: b"TKVROSTR", version: 1 };

    fn name(number: u64) -> &'static str {
        names::ROSTERS[(number % 2) as usize]
    }

    pub fn path(dir: &Path, number: u64) -> PathBuf {
        dir.join(Self::name(number))
    }

    pub fn write(&self, disk: &dyn Disk, dir: &Path) -> Result<()> {
        replace_atomically(disk, dir, Self::name(self.number), &self.encode())
    }

    /// Every log that `header` vouches for, or `None` if its roster is missing, damaged or another.
    pub fn logs_of(header: &Header, disk: &dyn Disk, dir: &Path) -> Result<Option<Vec<Entry>>> {
        let Some(number) = header.roster else { return Ok(Some(header.logs.clone())) };
        let path = Self::path(dir, number);
        let decode = |bytes: Vec<u8>| Self::decode(&path, &bytes);
        let roster =
            match read_small(disk, &path, LONGEST).and_then(|it| it.map(decode).transpose()) {
                Ok(Some(it)) if (it.epoch, it.number) == (header.epoch, number) => it,
                Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
                _ => return Ok(None),
            };
        let oldest_first = roster.logs.into_iter().chain(header.logs.iter().cloned());
        let latest: BTreeMap<_, _> = oldest_first.map(|log| (log.name.clone(), log)).collect();
        Ok(Some(latest.into_values().filter(|log| log.standing != Standing::Gone).collect()))
    }

    /// Once no header names one. A roster that stays behind is harmless.
    pub fn remove_all(disk: &dyn Disk, dir: &Path) {
        for path in names::ROSTERS.map(|name| dir.join(name)) {
            let _ = disk.stat(&path).and_then(|_| disk.remove(&path));
        }
    }

    fn encode(&self) -> Vec<u8> {
        Self::FORMAT
            .encode(|to| to.u64(self.epoch).u64(self.number).list(&self.logs, Entry::encode))
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        Self::FORMAT.decode(path, bytes, |from| {
            Some(Self { epoch: from.u64()?, number: from.u64()?, logs: from.list(Entry::decode)? })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::tests::{hex, survives_damage};

    #[test]
    fn the_roster_keeps_its_bytes() {
        let log = Entry { id: 4, standing: Standing::Live, len: 5, checksum: 6, name: "a".into() };
        let roster = Roster { epoch: 1, number: 2, logs: vec![log] };
        assert_eq!(
            hex(&roster.encode()),
            "544b56524f5354520100000028000000010000000000000002000000000000000100000004000000\
             00050000000000000006000000010061a190292e"
        );
        assert_eq!(Roster::decode(Path::new("x"), &roster.encode()).unwrap(), roster);
        survives_damage(&roster.encode(), |bytes| Roster::decode(Path::new("x"), bytes));
    }
}
