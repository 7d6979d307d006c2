//! RocksDB's names for its files.

use std::ffi::OsStr;
use std::path::Path;

use tierkv_fs::FileKind;

/// Only tables and blobs are cached and striped.
pub(crate) fn classify(name: &OsStr) -> FileKind {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let name = name.to_str().unwrap_or_default();
    match name.rsplit_once('.') {
        Some((_, "sst" | "ldb" | "blob")) => FileKind::Data,
        Some((number, "log")) if is_number(number) => FileKind::Log,
        _ if name.strip_prefix("MANIFEST-").is_some_and(is_number) => FileKind::Manifest,
        _ => FileKind::Ordinary,
    }
}

/// Of a log, a table or a blob file.
pub(crate) fn file_number(path: &Path) -> Option<u64> {
    path.file_stem()?.to_str()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_told_apart_as_rocksdb_does() {
        let kinds = [
            ("000012.sst", FileKind::Data),
            ("000013.blob", FileKind::Data),
            ("000014.log", FileKind::Log),
            ("MANIFEST-000005", FileKind::Manifest),
            ("server.log", FileKind::Ordinary),
            ("MANIFEST-000005.tmp", FileKind::Ordinary),
            ("LOG", FileKind::Ordinary),
        ];
        assert_eq!(kinds.map(|(name, _)| (name, classify(name.as_ref()))), kinds);
    }
}
