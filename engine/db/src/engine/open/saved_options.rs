//! RocksDB's OPTIONS file, which says what a database's files depend on.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use tierkv_fs::Fs;

use super::logs;
use crate::base::error::{Error, ErrorKind, Result};
use crate::parts::catalog::DEFAULT_NAME;
use crate::parts::files;
use crate::rocks;

const BYTEWISE: &str = "leveldb.BytewiseComparator";

pub(super) const DATABASE_SECTION: &str = "DBOptions";

/// The text of an OPTIONS file, which is empty if there is none.
#[derive(Default)]
pub(super) struct SavedOptions {
    pub text: String,
    /// Where the lines of each section are, by its title without escapes.
    sections: HashMap<String, Range<usize>>,
}

impl SavedOptions {
    /// Reads the newest file.
    pub fn read(fs: &Fs, dir: &Path) -> Result<Self> {
        newest_file(fs, dir)?.map_or(Ok(Self::default()), |path| Self::read_file(fs, &path))
    }

    pub fn read_file(fs: &Fs, path: &Path) -> Result<Self> {
        files::read_text(fs, path).map(Self::parse)
    }

    pub fn parse(text: String) -> Self {
        let (mut sections, mut section, mut end) = (HashMap::new(), None, 0);
        for line in text.split_inclusive('\n') {
            end += line.len();
            if let Some(title) = title(line) {
                section = Some(sections.entry(unescape(title)).insert_entry(end..end).into_mut());
            } else if let Some(lines) = &mut section {
                lines.end = end;
            }
        }
        Self { text, sections }
    }

    /// The titles of the sections in their order, as they are written.
    pub fn titles(&self) -> impl Iterator<Item = &str> {
        self.text.lines().filter_map(title)
    }

    pub fn has_section(&self, section: &str) -> bool {
        self.sections.contains_key(section)
    }

    /// The names and values of a section, as they are written.
    pub fn entries(&self, section: &str) -> impl Iterator<Item = (&str, &str)> + use<'_> {
        let lines = self.sections.get(section).map_or("", |lines| &self.text[lines.clone()]);
        let lines = lines.lines().map(str::trim).filter(|line| !line.starts_with('#'));
        lines.filter_map(|line| line.split_once('='))
    }

    pub fn get(&self, section: &str, key: &str) -> Option<String> {
        let (_, value) = self.entries(section).find(|&(name, _)| name == key)?;
        (!value.is_empty() && value != "nullptr").then(|| unescape(value))
    }

    pub fn of_column(&self, column: &str, key: &str) -> Option<String> {
        self.get(&column_section(column), key)
    }

    /// Whether `Db` wrote it. The host's name does not tell: users may set it, and tools copy it.
    pub fn is_ours(&self) -> bool {
        self.get(DATABASE_SECTION, "listeners").is_some_and(|names| names.contains("Tierkv"))
    }

    /// Takes over what the column family's files depend on, or refuses it.
    pub fn adopt(&self, column: &str, options: &mut rocksdb::Options) -> Result<()> {
        let saved = |key| self.of_column(column, key);
        if let Some(name) = saved("comparator").filter(|name| name != BYTEWISE) {
            return Err(incompatible(column, "comparator", &name));
        }
        if let Some(name) = saved("table_factory").filter(|name| !name.contains("BlockBasedTable"))
        {
            return Err(incompatible(column, "table format", &name));
        }
        if let Some(name) = saved("merge_operator")
            && !rocks::set_builtin_merge_operator(options, &name)
        {
            return Err(incompatible(column, "merge operator", &name));
        }
        Ok(())
    }

    /// `column`, or the default one if it was made after the file was written.
    pub fn model_for<'a>(&self, column: &'a str) -> &'a str {
        if self.has_section(&column_section(column)) { column } else { DEFAULT_NAME }
    }

    pub fn levels(&self, column: &str) -> Option<Levels> {
        let column = self.model_for(column);
        self.of_column(column, "num_levels")?.parse().ok().filter(|&levels| levels > 0).map(Levels)
    }

    pub fn check_log_directory(&self, fs: &Fs, dir: &Path) -> Result<()> {
        let Some(log_dir) = self.get(DATABASE_SECTION, "wal_dir") else { return Ok(()) };
        let here = files::list(fs, dir)?;
        let elsewhere = logs::survey_all(fs, log_dir.as_ref())?.into_iter().find(|log| {
            log.survey.intact_bytes > 0 && !here.iter().any(|name| log.path.ends_with(name))
        });
        elsewhere.map_or(Ok(()), |log| {
            let message =
                format!("the log {:?} is outside the database; move it to {dir:?}", log.path);
            Err(Error::new(ErrorKind::Incompatible, message))
        })
    }
}

/// Tables sink to the last level, and RocksDB refuses one that is below the last it knows.
#[derive(Clone, Copy)]
pub(super) struct Levels(i32);

impl Levels {
    pub fn keep(self, options: &mut rocksdb::Options) {
        options.set_num_levels(self.0);
        if self.0 == 1 {
            // Levelled compaction would add a second.
            options.set_compaction_style(rocksdb::DBCompactionStyle::Universal);
        }
    }
}

fn column_section(column: &str) -> String {
    format!("CFOptions \"{column}\"")
}

pub(super) fn table_section(column: &str) -> String {
    format!("TableOptions/BlockBasedTable \"{column}\"")
}

/// The number in the name of an OPTIONS file.
pub(super) fn file_number(name: &str) -> Option<u64> {
    name.strip_prefix("OPTIONS-")?.parse().ok()
}

pub(super) fn newest_file(fs: &Fs, dir: &Path) -> Result<Option<PathBuf>> {
    let names = files::list(fs, dir)?.into_iter().filter(|name| file_number(name).is_some());
    Ok(names.max_by_key(|name| file_number(name)).map(|name| dir.join(name)))
}

fn title(line: &str) -> Option<&str> {
    line.trim().strip_prefix('[')?.strip_suffix(']')
}

pub(super) fn unescape(text: &str) -> String {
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
