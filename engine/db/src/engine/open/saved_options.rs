//! RocksDB's OPTIONS file, which says what a database's files depend on.

use std::collections::HashMap;
use std::path::Path;

use tierkv_fs::Fs;

use super::logs;
use crate::base::error::{Error, ErrorKind, Result};
use crate::parts::files;
use crate::rocks;

const BYTEWISE: &str = "leveldb.BytewiseComparator";

/// The newest OPTIONS file, by section and key.
#[derive(Default)]
pub(super) struct SavedOptions(HashMap<String, HashMap<String, String>>);

impl SavedOptions {
    pub fn read(fs: &Fs, dir: &Path) -> Result<Self> {
        let number = |name: &String| name.strip_prefix("OPTIONS-")?.parse::<u64>().ok();
        let names = files::list(fs, dir)?.into_iter().filter(|name| number(name).is_some());
        let Some(newest) = names.max_by_key(number) else { return Ok(Self::default()) };
        let (mut saved, mut section) = (Self::default(), "");
        let text = files::read_text(fs, &dir.join(newest))?;
        for line in text.lines().map(str::trim) {
            if let Some(title) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                section = title;
            } else if let Some((key, value)) = line.split_once('=') {
                saved.0.entry(unescape(section)).or_default().insert(key.into(), unescape(value));
            }
        }
        Ok(saved)
    }

    pub fn get(&self, section: &str, key: &str) -> Option<&str> {
        let value = self.0.get(section)?.get(key)?;
        (!value.is_empty() && value != "nullptr").then_some(value)
    }

    pub fn of_column(&self, column: &str, key: &str) -> Option<&str> {
        self.get(&format!("CFOptions \"{column}\""), key)
    }

    /// Takes over what the column family's files depend on, or refuses it.
    pub fn adopt(&self, column: &str, options: &mut rocksdb::Options) -> Result<()> {
        let saved = |key| self.of_column(column, key);
        if let Some(name) = saved("comparator").filter(|&name| name != BYTEWISE) {
            return Err(incompatible(column, "comparator", name));
        }
        if let Some(name) = saved("table_factory").filter(|name| !name.contains("BlockBasedTable"))
        {
            return Err(incompatible(column, "table format", name));
        }
        if let Some(name) = saved("merge_operator")
            && !rocks::set_builtin_merge_operator(options, name)
        {
            return Err(incompatible(column, "merge operator", name));
        }
        Ok(())
    }

    /// Tables sink to the last level, and RocksDB refuses one that is below the last it knows.
    pub fn keep_levels(&self, column: &str, options: &mut rocksdb::Options) {
        let saved = self.of_column(column, "num_levels").and_then(|levels| levels.parse().ok());
        let Some(levels @ 1..) = saved else { return };
        options.set_num_levels(levels);
        if levels == 1 {
            // Levelled compaction would add a second.
            options.set_compaction_style(rocksdb::DBCompactionStyle::Universal);
        }
    }

    pub fn check_log_directory(&self, fs: &Fs, dir: &Path) -> Result<()> {
        let Some(log_dir) = self.get("DBOptions", "wal_dir").map(Path::new) else { return Ok(()) };
        let here = files::list(fs, dir)?;
        let elsewhere = logs::survey_all(fs, log_dir)?.into_iter().find(|log| {
            log.survey.intact_bytes > 0 && !here.iter().any(|name| log.path.ends_with(name))
        });
        elsewhere.map_or(Ok(()), |log| {
            let message =
                format!("the log {:?} is outside the database; move it to {dir:?}", log.path);
            Err(Error::new(ErrorKind::Incompatible, message))
        })
    }
}

fn unescape(text: &str) -> String {
    let mut escaped = false;
    let keep = |it: &char| {
        escaped = *it == '\\' && !escaped;
        !escaped
    };
    text.chars().filter(keep).collect()
}

fn incompatible(column: &str, what: &str, name: &str) -> Error {
    let message = format!(
        "column family {column:?} needs the {what} {name:?}, which tierkv lacks. Nothing was \
         changed; a program that has it can run on tierkv::Env"
    );
    Error::needs_own_program(message)
}
