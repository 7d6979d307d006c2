//! Where a namespace keeps its larger values.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use super::error::{Error, Result};

/// Values of this many bytes and more can be kept apart from their keys.
pub(crate) const LEAST_SEPARATE_BYTES: usize = 512;
/// Values this large always are. Compaction then never holds one, and no key shares its block.
pub(crate) const ALWAYS_SEPARATE_BYTES: u64 = 256 << 10;

/// Where values of 512 bytes to 256 KiB are stored. Smaller ones are always with their keys, and
/// larger ones never.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ValuePlacement {
    /// Separate, unless the namespace is scanned more than it is written.
    #[default]
    Auto,
    /// In blob files, so that compaction moves only the keys. Best for writes and point reads.
    Separate,
    /// In the tables, in the order of their keys. Best for scans.
    Inline,
}

impl ValuePlacement {
    const NAMES: [(Self, &str); 3] =
        [(Self::Auto, "auto"), (Self::Separate, "separate"), (Self::Inline, "inline")];
}

impl fmt::Display for ValuePlacement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[*self as usize].1)
    }
}

impl FromStr for ValuePlacement {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let found = Self::NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(text.trim()));
        found.map(|it| it.0).ok_or_else(|| Error::invalid("expected auto, separate or inline"))
    }
}
