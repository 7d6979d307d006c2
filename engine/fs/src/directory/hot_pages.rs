//! The saved list of cached pages. It holds no data, so a stale list costs only useless reads.

use std::ffi::OsString;
use std::path::Path;

use crate::error::Result;
use crate::format::Format;
use crate::io::{Disk, read_small, replace_atomically};
use crate::names;

const LONGEST: u64 = 64 << 20;
/// What a list of the longest size has room for, with its names.
const MOST_RUNS: usize = 6 << 20;

/// Some pages of one file.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Group {
    pub name: OsString,
    /// They had been read again since they were loaded.
    pub reused: bool,
    /// Each a first page and a count.
    pub runs: Vec<(u32, u16)>,
}

/// Reused pages first.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct HotPages {
    pub groups: Vec<Group>,
}

impl HotPages {
    const FORMAT: Format = Format { name: "list of hot pages", magic: b"TKVHOTPG", version: 1 };

    /// `pages` are in ascending order, each with whether it has been reused.
    pub fn add(&mut self, name: &OsString, pages: impl Iterator<Item = (u64, bool)>) {
        let mut groups =
            [false, true].map(|reused| Group { name: name.clone(), reused, runs: Vec::new() });
        for (page, reused) in pages {
            let runs = &mut groups[usize::from(reused)].runs;
            match runs.last_mut() {
                Some((first, count))
                    if u64::from(*first) + u64::from(*count) == page && *count < 256 =>
                {
                    *count += 1;
                }
                _ => runs.push((page as u32, 1)),
            }
        }
        self.groups.extend(groups.into_iter().filter(|group| !group.runs.is_empty()));
    }

    pub fn save(mut self, disk: &dyn Disk, dir: &Path) -> Result<()> {
        self.groups.sort_by_key(|group| !group.reused);
        let mut room = MOST_RUNS;
        for group in &mut self.groups {
            group.runs.truncate(room);
            room -= group.runs.len();
        }
        replace_atomically(disk, dir, names::HOT_PAGES, &self.encode())
    }

    pub fn load(disk: &dyn Disk, dir: &Path) -> Result<Self> {
        let path = dir.join(names::HOT_PAGES);
        read_small(disk, &path, LONGEST)?
            .map_or(Ok(Self::default()), |bytes| Self::decode(&path, &bytes))
    }

    fn encode(&self) -> Vec<u8> {
        Self::FORMAT.encode(|to| {
            to.list(&self.groups, |to, group| {
                to.name(&group.name).u8(group.reused.into());
                to.list(&group.runs, |to, (first, count)| _ = to.u32(*first).u16(*count));
            });
        })
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        Self::FORMAT.decode(path, bytes, |from| {
            let groups = from.list(|from| {
                Some(Group {
                    name: from.file_name()?.into(),
                    reused: from.u8()? != 0,
                    runs: from
                        .list(|from| Some((from.u32()?, from.u16().filter(|&it| it <= 256)?)))?,
                })
            });
            Some(Self { groups: groups? })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::tests::{hex, survives_damage};

    #[test]
    fn the_list_keeps_its_bytes() {
        let mut list = HotPages::default();
        list.add(&"a".into(), [(1, true), (2, true), (3, false), (7, true)].into_iter());
        assert_eq!(list.groups[1].runs, [(1, 2), (7, 1)]);
        assert_eq!(
            hex(&list.encode()),
            "544b56484f5450470100000026000000020000000100610001000000030000000100010061010200\
             0000010000000200070000000100d3510cbd"
        );
        assert_eq!(HotPages::decode(Path::new("x"), &list.encode()).unwrap(), list);
        survives_damage(&list.encode(), |bytes| HotPages::decode(Path::new("x"), bytes));
    }
}
