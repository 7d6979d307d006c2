//! The list of an incremental backup's files, which lies beside them.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use tierkv_fs::Fs;

use super::destination::INVENTORY;
use crate::base::error::Result;
use crate::base::mutation::Millis;
use crate::parts::files;
use crate::parts::text_format::TextFormat;

const FORMAT: TextFormat = TextFormat {
    heading: "tierkv backup ",
    version: 1,
    advice: "The backup may still restore, since that checks RocksDB's own checksums",
};

#[derive(Debug, Default, PartialEq)]
pub(super) struct Inventory {
    /// One more than the highest in its folder. Clocks are not trusted to order backups.
    pub number: u64,
    pub taken_at: Millis,
    /// A checksum of the database's IDENTITY file. A restored database has a new one.
    pub source: u64,
    pub files: BTreeMap<String, Item>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Item {
    pub size: u64,
    /// When the database wrote it, in nanoseconds since 1970, or 0 for a file that can change.
    /// A database that was rolled back uses the same names again, but at other times.
    pub written_at: u64,
    pub checksum: u32,
}

impl Inventory {
    pub fn read(fs: &Fs, backup: &Path) -> Result<Self> {
        let path = backup.join(INVENTORY);
        let text = files::read_text(fs, &path)?;
        FORMAT.read(&text, Self::parse).map_err(|error| error.context(format_args!("{path:?}")))
    }

    pub fn write(&self, fs: &Fs, backup: &Path) -> Result<()> {
        files::write(fs, &backup.join(INVENTORY), self.text().as_bytes())
    }

    fn text(&self) -> String {
        let Self { number, taken_at, source, files } = self;
        let mut body = format!("number {number}\ntaken {taken_at}\nsource {source}\n");
        for (name, Item { size, written_at, checksum }) in files {
            let _ = writeln!(body, "{name} {size} {written_at} {checksum:08x}");
        }
        FORMAT.seal(&body)
    }

    fn parse(body: &str) -> Option<Self> {
        let mut lines = body.lines();
        let mut field = |name| lines.next()?.strip_prefix(name)?.trim().parse().ok();
        let (number, taken_at, source) = (field("number")?, field("taken")?, field("source")?);
        let item = |line: &str| {
            let [name, size, written_at, checksum] = *line.split(' ').collect::<Vec<_>>() else {
                return None;
            };
            let (size, written_at) = (size.parse().ok()?, written_at.parse().ok()?);
            let checksum = u32::from_str_radix(checksum, 16).ok()?;
            (!name.contains('/')).then(|| (name.to_owned(), Item { size, written_at, checksum }))
        };
        Some(Self { number, taken_at, source, files: lines.map(item).collect::<Option<_>>()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::error::ErrorKind;

    #[test]
    fn it_reads_back_unless_it_is_damaged_or_newer() {
        let files = [("000009.sst".into(), Item { size: 7, written_at: 8, checksum: 0xab })].into();
        let inventory = Inventory { number: 2, taken_at: 3, source: 4, files };
        let text = inventory.text();
        assert!(text.starts_with(
            "tierkv backup 1\nnumber 2\ntaken 3\nsource 4\n000009.sst 7 8 000000ab\n"
        ));
        assert_eq!(FORMAT.read(&text, Inventory::parse).unwrap(), inventory);
        let kind =
            |from, to| FORMAT.read(&text.replace(from, to), Inventory::parse).unwrap_err().kind();
        assert_eq!(kind("sst 7", "sst 6"), ErrorKind::Corruption);
        assert_eq!(kind("backup 1", "backup 2"), ErrorKind::Incompatible);
    }
}
