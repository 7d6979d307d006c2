//! The names of the file layer's own files, and the splitting of paths.

use std::ffi::OsStr;
use std::path::Path;

use crate::error::{Error, ErrorKind, Result};

/// Shared with RocksDB, so that each keeps the other out.
pub(crate) const LOCK: &str = "LOCK";
pub(crate) const LABEL: &str = "TIERKV";
pub(crate) const RING: &str = "TIERKV.ring";
pub(crate) const ROSTERS: [&str; 2] = ["TIERKV.logs-0", "TIERKV.logs-1"];
pub(crate) const HOT_PAGES: &str = "TIERKV.hot";
/// Starts the name of a file that is not finished. Attaching removes these.
pub(crate) const DRAFT: &str = "TIERKV.draft-";
pub(crate) const DEVICE_LABEL: &str = "TIERKV.device";
pub(crate) const FOLDER_LABEL: &str = "TIERKV.owner";

/// Whether the name is one of ours, which listings leave out.
pub(crate) fn is_own(name: &OsStr) -> bool {
    name == LABEL || name.as_encoded_bytes().starts_with(b"TIERKV.")
}

pub(crate) fn is_draft(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(DRAFT.as_bytes())
}

pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub(crate) fn file_name(path: &Path) -> Result<&OsStr> {
    path.file_name().ok_or_else(|| Error::at(ErrorKind::InvalidInput, path, "not a file's name"))
}
