//! Decides whether a directory can be opened, without writing to it.

use std::collections::HashMap;
use std::path::Path;

use tierkv_fs::Fs;

use super::configuration::{Configuration, HOST_ID};
use super::logs::{self, Log};
use crate::catalog::{DEFAULT_NAME, FamilyName};
use crate::error::{Error, ErrorKind, Result};
use crate::rocks::{self, Column, Mode, Rocks};
use crate::{Env, files};

const BYTEWISE: &str = "leveldb.BytewiseComparator";

/// What it takes to open a directory.
pub(crate) struct Findings {
    pub names: Vec<FamilyName>,
    /// Each column family's name and options, in the order of `names`.
    pub families: Vec<(String, rocksdb::Options)>,
    pub logs: LogState,
}

pub(crate) enum LogState {
    Intact,
    /// The last write was torn and left other bytes than a prefix of itself.
    Torn,
    /// The first of these is damaged, and the others come after it.
    Damaged(Vec<Log>),
}

/// Whether `dir` holds a database. Refuses the remains of one, which creating another would delete.
pub(crate) fn exists(fs: &Fs, dir: &Path) -> Result<bool> {
    let names = files::list(fs, dir)?;
    if names.iter().any(|name| name == "CURRENT") {
        return Ok(true);
    }
    match names.iter().find(|name| name.ends_with(".sst") || name.ends_with(".blob")) {
        None => Ok(false),
        Some(table) => Err(Error::new(
            ErrorKind::Corruption,
            format!("{dir:?} holds {table} but no CURRENT file; it may be an unfinished copy"),
        )),
    }
}

pub(crate) fn inspect(env: &Env, dir: &Path, configuration: &Configuration) -> Result<Findings> {
    let exists = exists(env.fs(), dir)?;
    let columns =
        if exists { Rocks::list_columns(dir, env)? } else { vec![DEFAULT_NAME.to_owned()] };
    let saved = SavedOptions::read(env.fs(), dir)?;
    let mut findings = Findings { names: Vec::new(), families: Vec::new(), logs: LogState::Intact };
    for column in columns {
        let name = FamilyName::parse(&column)?;
        let mut options = configuration.family_options(&name)?;
        saved.adopt(&column, &mut options)?;
        findings.names.push(name);
        findings.families.push((column, options));
    }
    if exists {
        saved.check_log_directory(env.fs(), dir)?;
        let trial = Trial { env, dir, configuration, families: &findings.families };
        findings.logs = trial.judge_logs()?;
        if saved.get("DBOptions", "db_host_id") != Some(HOST_ID) {
            trial.check_contents(&saved)?;
        }
    }
    Ok(findings)
}

impl LogState {
    pub fn refuse_damage(&self) -> Result<()> {
        let Self::Damaged(logs) = self else { return Ok(()) };
        let message = format!(
            "{:?} is damaged after byte {}, and later writes follow. Restore a backup, or set \
             salvage_logs to keep the writes before the damage and lose the rest",
            logs[0].path, logs[0].survey.intact_bytes,
        );
        Err(Error::new(ErrorKind::Corruption, message))
    }
}

fn incompatible(column: &str, what: &str, name: &str) -> Error {
    let message = format!(
        "column family {column:?} needs the {what} {name:?}, which tierkv lacks. Nothing was \
         changed; a program that has it can run on tierkv::Env"
    );
    Error::new(ErrorKind::Incompatible, message)
}

/// The newest OPTIONS file, by section and key.
#[derive(Default)]
struct SavedOptions(HashMap<String, HashMap<String, String>>);

impl SavedOptions {
    fn read(fs: &Fs, dir: &Path) -> Result<Self> {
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

    fn get(&self, section: &str, key: &str) -> Option<&str> {
        let value = self.0.get(section)?.get(key)?;
        (!value.is_empty() && value != "nullptr").then_some(value)
    }

    fn of_column(&self, column: &str, key: &str) -> Option<&str> {
        self.get(&format!("CFOptions \"{column}\""), key)
    }

    /// Takes over what the column family's files depend on, or refuses it.
    fn adopt(&self, column: &str, options: &mut rocksdb::Options) -> Result<()> {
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
        if let Some(levels @ 8..) = saved("num_levels").and_then(|levels| levels.parse().ok()) {
            options.set_num_levels(levels);
        }
        Ok(())
    }

    fn check_log_directory(&self, fs: &Fs, dir: &Path) -> Result<()> {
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

/// Questions that only RocksDB can answer, asked of it through a read-only open.
struct Trial<'a> {
    env: &'a Env,
    dir: &'a Path,
    configuration: &'a Configuration,
    families: &'a [(String, rocksdb::Options)],
}

impl Trial<'_> {
    fn open(&self, recovery: rocksdb::DBRecoveryMode, settings: &str) -> Result<Vec<Column>> {
        let mut options =
            self.configuration.database_options()?.get_options_from_string(settings)?;
        options.set_wal_recovery_mode(recovery);
        Ok(Rocks::open(self.dir, self.env, options, self.families, Mode::ReadOnly)?.1)
    }

    fn judge_logs(&self) -> Result<LogState> {
        let mut logs = logs::survey_all(self.env.fs(), self.dir)?;
        if logs.iter().any(|log| log.survey.has_fault) {
            // A log whose writes are all in tables may be in any state: its deletion was cut short.
            // With this few open files and no paranoia, the tables themselves are not read.
            let settings =
                "max_open_files=20;paranoid_checks=false;skip_stats_update_on_db_open=true";
            let columns = self.open(rocksdb::DBRecoveryMode::SkipAnyCorruptedRecord, settings);
            let oldest = columns.map_or(0, |it| it[0].number(c"rocksdb.min-log-number-to-keep"));
            logs.retain(|log| log.number >= oldest);
        }
        Ok(match logs.iter().position(|log| log.survey.resumes) {
            Some(first) => LogState::Damaged(logs.split_off(first)),
            None if logs.last().is_some_and(|log| log.survey.has_fault) => LogState::Torn,
            None => LogState::Intact,
        })
    }

    /// The OPTIONS file may be missing, or written by a tool that lacked the merge operator too.
    fn check_contents(&self, saved: &SavedOptions) -> Result<()> {
        let needs = |what: &str| {
            let message =
                format!("{:?} needs {what}, which tierkv lacks. Nothing was changed", self.dir);
            Err(Error::new(ErrorKind::Incompatible, message))
        };
        match self.open(rocksdb::DBRecoveryMode::TolerateCorruptedTailRecords, "") {
            Ok(columns) => {
                for (column, (name, _)) in columns.iter().zip(self.families) {
                    let properties = column.text(c"rocksdb.aggregated-table-properties");
                    let merges =
                        properties.is_some_and(|text| !text.contains("# merge operands=0;"));
                    if merges && saved.of_column(name, "merge_operator").is_none() {
                        return needs(&format!("a merge operator for column family {name:?}"));
                    }
                }
                Ok(())
            }
            Err(error) if error.to_string().contains("merge_operator") => needs("a merge operator"),
            Err(error) if error.to_string().contains("comparator") => {
                needs(&format!("a comparator ({error})"))
            }
            // Such as a striped table, which can be read only once the directory is attached.
            Err(_) => Ok(()),
        }
    }
}
