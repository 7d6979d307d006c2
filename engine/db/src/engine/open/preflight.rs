//! Decides whether a directory can be opened, without writing to it.

use std::ffi::OsStr;
use std::path::Path;

use tierkv_fs::{FileKind, Fs};

use super::logs::{self, Log};
use super::origin::{self, Origin};
use super::saved_options::{DATABASE_SECTION, SavedOptions};
use crate::base::error::{Error, ErrorKind, Result};
use crate::env::{Env, classify};
use crate::options::{Configuration, HOST_ID};
use crate::parts::catalog::{DEFAULT_NAME, FamilyName};
use crate::parts::files;
use crate::parts::values::{Layout, Placements};
use crate::rocks::{Column, Mode, Rocks};

/// What it takes to open a directory.
pub(crate) struct Findings {
    pub names: Vec<(FamilyName, Layout)>,
    /// Each column family's name and options, in the order of `names`.
    pub families: Vec<(String, rocksdb::Options)>,
    pub logs: LogState,
    pub origin: Origin,
}

pub(crate) enum LogState {
    Intact,
    /// A last write was torn, and may have left other bytes than a prefix of itself.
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
    match names.iter().find(|name| classify(OsStr::new(name.as_str())) == FileKind::Data) {
        None => Ok(false),
        Some(table) => Err(Error::new(
            ErrorKind::Corruption,
            format!("{dir:?} holds {table} but no CURRENT file; it may be an unfinished copy"),
        )),
    }
}

pub(crate) fn inspect(
    env: &Env,
    dir: &Path,
    configuration: &mut Configuration,
) -> Result<Findings> {
    let exists = exists(env.fs(), dir)?;
    let columns = if exists {
        logs::check_manifest(env.fs(), dir)?;
        Rocks::list_columns(dir, env)?
    } else {
        vec![DEFAULT_NAME.to_owned()]
    };
    let saved = SavedOptions::read(env.fs(), dir)?;
    let origin = Origin::find(env.fs(), dir, exists.then_some(&saved), configuration)?;
    configuration.is_adopted = origin.is_adopted();
    configuration.placements = Placements::load(env.fs(), dir)?;
    let mut findings =
        Findings { names: Vec::new(), families: Vec::new(), logs: LogState::Intact, origin };
    let count = columns.len();
    for column in columns {
        let name = FamilyName::parse(&column)?;
        let options = configuration.family_options(&name)?;
        let options = findings.origin.keep_formats(&saved, &column, configuration, options)?;
        let layout =
            configuration.layout_at_opening(configuration.placements.of(&name.namespace), count);
        let mut options = configuration.lay_out(&name.namespace, layout, options)?;
        saved.adopt(&column, &mut options)?;
        if let Some(levels) = saved.levels(&column)
            && !configuration.is_set_by_user("num_levels")
        {
            levels.keep(&mut options);
        }
        findings.names.push((name, layout));
        findings.families.push((column, options));
    }
    if exists {
        saved.check_log_directory(env.fs(), dir)?;
        let trial = Trial { env, dir, configuration, families: &findings.families };
        findings.logs = trial.judge_logs()?;
        let names_us = saved.get(DATABASE_SECTION, "db_host_id").is_some_and(|it| it == HOST_ID);
        if !names_us && !origin::was_handed_back(&saved) {
            trial.check_contents(&saved)?;
        }
    }
    Ok(findings)
}

impl LogState {
    pub fn refuse_damage(&self) -> Result<()> {
        let Self::Damaged(logs) = self else { return Ok(()) };
        let message = format!(
            "{:?} is damaged after byte {}. Restore a backup, or set \
             salvage_logs to keep the writes before the damage and lose the rest",
            logs[0].path, logs[0].survey.intact_bytes,
        );
        Err(Error::new(ErrorKind::Corruption, message))
    }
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
        let parsed = self.configuration.database_options()?.get_options_from_string(settings);
        let mut options = parsed.map_err(|error| Error::from_status(error.into_string()))?;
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
        Ok(match logs::first_damaged(&logs) {
            Some(first) => LogState::Damaged(logs.split_off(first)),
            None if logs.iter().any(|log| log.survey.has_fault) => LogState::Torn,
            None => LogState::Intact,
        })
    }

    /// The OPTIONS file may be missing, or written by a tool that lacked the merge operator too.
    fn check_contents(&self, saved: &SavedOptions) -> Result<()> {
        let needs = |what: &str| {
            let message =
                format!("{:?} needs {what}, which tierkv lacks. Nothing was changed", self.dir);
            Err(Error::needs_own_program(message))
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
