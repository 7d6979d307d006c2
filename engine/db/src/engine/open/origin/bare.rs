//! The formats of a database that has no OPTIONS file, from the footer of its newest table.

use std::path::Path;

use tierkv_fs::Fs;

use crate::base::error::Result;
use crate::engine::open::saved_options::SavedOptions;
use crate::parts::files;

/// A footer has the checksum type first, and the format version and this number last.
const BLOCK_BASED_MAGIC: u64 = 0x88e2_41b7_85f4_cff7;
const FOOTER_BYTES: usize = 53;

/// In the order of their numbers.
const CHECKSUMS: [&str; 5] = ["kNoChecksum", "kCRC32c", "kxxHash", "kxxHash64", "kXXH3"];

/// `None` if it holds no data, like a database of ours whose creation was cut short.
pub(super) fn infer_options(fs: &Fs, dir: &Path) -> Result<Option<SavedOptions>> {
    let names = files::list(fs, dir)?;
    let numbered = |suffix: &'static str| {
        let number = move |name: &str| name.strip_suffix(suffix)?.parse::<u64>().ok();
        names.iter().filter_map(move |name| Some((number(name)?, dir.join(name))))
    };
    let table = numbered(".sst").chain(numbered(".ldb")).max();
    // A record that holds an empty batch takes 19 bytes.
    let has_writes = |path: &Path| fs.metadata(path).is_ok_and(|file| file.len > 19);
    if table.is_none() && !numbered(".log").any(|(_, path)| has_writes(&path)) {
        return Ok(None);
    }
    let footer = table.and_then(|(_, path)| read_footer(fs, &path));
    let (format_version, checksum) = footer.unwrap_or((2, "kCRC32c"));
    // The footer does not say which compression libraries its writer had.
    Ok(Some(SavedOptions::parse(format!(
        "[Version]\n  options_file_version=1.1\n\
         [DBOptions]\n\
         [CFOptions \"default\"]\n  num_levels=7\n  compression=kNoCompression\n  \
         bottommost_compression=kDisableCompressionOption\n\
         [TableOptions/BlockBasedTable \"default\"]\n  format_version={format_version}\n  \
         checksum={checksum}\n"
    ))))
}

/// RocksDB reports a table that cannot be read, if it is still in use.
fn read_footer(fs: &Fs, table: &Path) -> Option<(u32, &'static str)> {
    let (file, mut footer) = (fs.open(table).ok()?, [0; FOOTER_BYTES]);
    file.read_at(&mut footer, file.len().ok()?.checked_sub(FOOTER_BYTES as u64)?).ok()?;
    let (rest, magic) = footer.split_last_chunk()?;
    let version = u32::from_le_bytes(*rest.last_chunk()?);
    let checksum = CHECKSUMS.get(usize::from(footer[0]))?;
    (u64::from_le_bytes(*magic) == BLOCK_BASED_MAGIC).then_some((version, checksum))
}
