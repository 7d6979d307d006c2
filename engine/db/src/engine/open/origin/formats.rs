//! The options that decide who can read a column family's files.

use crate::base::error::{Error, Result};
use crate::engine::open::saved_options::{SavedOptions, table_section};
use crate::options::Configuration;
use crate::options::user_options::{TABLE, UserOptions};

/// Options of a column family, each with a value that any RocksDB reads.
const OF_COLUMN: [(&str, &str); 6] = [
    ("compression", "kNoCompression"),
    ("bottommost_compression", "kDisableCompressionOption"),
    ("compression_per_level", ""),
    ("compression_opts", ""),
    ("bottommost_compression_opts", ""),
    ("blob_compression_type", "kNoCompression"),
];

/// The same, of its tables. RocksDB writes no format older than 2.
const OF_TABLE: [(&str, &str); 2] = [("format_version", "2"), ("checksum", "kCRC32c")];

const NEWEST_FORMAT_VERSION: u32 = 7;

/// Earlier versions cannot read blob files, or not with every call.
const FIRST_MAJOR_VERSION_WITH_BLOBS: u32 = 7;

pub(super) fn is_format(option: &str) -> bool {
    OF_COLUMN.iter().chain(&OF_TABLE).any(|&(name, _)| name == option)
}

/// Option strings that leave out whatever the user has set.
#[derive(Default)]
pub(super) struct Formats {
    kept: String,
    readable_by_any: String,
}

impl Formats {
    /// `saved` is the newest OPTIONS file, and `original` the last that the other RocksDB wrote.
    pub fn of(
        saved: &SavedOptions,
        original: &SavedOptions,
        column: &str,
        configuration: &Configuration,
    ) -> Self {
        let saved = if saved.text.is_empty() { original } else { saved };
        let column = saved.model_for(column);
        let mut formats = Self::default();
        let mut keep = |name: &str, value: Option<String>, plain: &str| {
            if !is_overruled(name, configuration) {
                formats.add(name, value, plain);
            }
        };
        for (name, plain) in OF_COLUMN {
            keep(name, saved.of_column(column, name), plain);
        }
        for (name, plain) in OF_TABLE {
            let value = saved.get(&table_section(column), name).map(|value| match value.parse() {
                Ok(version) => u32::clamp(version, 2, NEWEST_FORMAT_VERSION).to_string(),
                Err(_) => value,
            });
            keep(&format!("{TABLE}{name}"), value, plain);
        }
        if !reads_blob_files(original) {
            keep("enable_blob_files", original.of_column(column, "enable_blob_files"), "false");
        }
        formats
    }

    fn add(&mut self, name: &str, value: Option<String>, plain: &str) {
        let plain = if plain.is_empty() { String::new() } else { format!("{name}={plain};") };
        // The verdicts hold here too: tables that had no checksum get one from now on.
        let kept = value.map(|value| format!("{name}={value};"));
        self.kept += kept.as_ref().filter(|it| UserOptions::new(it).is_ok()).unwrap_or(&plain);
        self.readable_by_any += &plain;
    }

    pub fn apply(&self, mut options: rocksdb::Options) -> Result<rocksdb::Options> {
        let applied = options.get_options_from_string(&self.kept).or_else(|error| {
            tracing::warn!(%error, "the saved formats are unknown; new tables get the plainest");
            options.get_options_from_string(&self.readable_by_any)
        });
        applied.map_err(|error| Error::from_status(error.into_string()))
    }
}

/// Whether the user has asked for something that keeping `option` would undo.
fn is_overruled(option: &str, configuration: &Configuration) -> bool {
    let sets = |option: &str| configuration.is_set_by_user(option);
    sets(option)
        || (option == "compression_per_level" && sets("compression"))
        // Aligned blocks cannot be compressed.
        || (option.contains("compression") && sets(&format!("{TABLE}block_align")))
}

fn reads_blob_files(original: &SavedOptions) -> bool {
    let version = original.get("Version", "rocksdb_version").unwrap_or_default();
    let major = version.split('.').next().and_then(|major| major.parse::<u32>().ok());
    major.is_some_and(|major| major >= FIRST_MAJOR_VERSION_WITH_BLOBS)
}
