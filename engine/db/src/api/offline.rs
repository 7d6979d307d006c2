//! Operations on a database that is not open. Each takes the [`Options`] that it is opened with,
//! and fails with [`Locked`](crate::ErrorKind::Locked) while it is in use.

use std::ops::ControlFlow;
use std::path::Path;

use serde::Serialize;

use crate::api::db::Db;
use crate::base::error::{Error, Result};
use crate::engine::backup::{self, Progress, destination};
use crate::engine::member;
use crate::engine::open;
use crate::env::Env;
use crate::options::{Configuration, Options};
use crate::parts::files;
use crate::rocks::{LiveFile, Mode, Rocks, Values};

/// What [`check`] found.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// Each thing that is wrong, naming its file or device. Empty if the database is sound.
    pub problems: Vec<String>,
    /// What is worth knowing, but no damage.
    pub notes: Vec<String>,
    /// Whether the database was not closed cleanly. Its tables and logs are then not read: run
    /// [`recover`] and check again.
    pub needs_recovery: bool,
    /// The bytes of tables and blob files whose checksums were verified.
    pub verified_bytes: u64,
}

/// Copies a backup into `dir`, which must be empty or not exist, spreading it over the devices that
/// `options` names. Every checksum is verified first, and the backup is left as it is.
///
/// `dir` becomes a database only once the copy is whole. If it is cut short, run it again.
///
/// ```
/// use std::ops::ControlFlow;
/// use tierkv::{Db, Options, offline};
///
/// # let scratch = tempfile::tempdir()?;
/// # let [dir, backup, restored, ssd] = ["a", "b", "c", "d"].map(|name| scratch.path().join(name));
/// # std::fs::create_dir(&ssd)?;
/// let db = Db::open(&dir, Options::new())?;
/// db.put("key", "value")?;
/// db.backup(&backup)?;
///
/// let options = Options::new().device(&ssd);
/// offline::restore(&backup, &restored, &options, |_| ControlFlow::Continue(()))?;
/// assert_eq!(Db::open(&restored, options)?.get("key")?.unwrap(), "value");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// [`NotFound`](crate::ErrorKind::NotFound) if `backup` holds no database, and
/// [`Corruption`](crate::ErrorKind::Corruption) if it is damaged.
/// [`AlreadyExists`](crate::ErrorKind::AlreadyExists) if `dir` is not empty.
/// [`Cancelled`](crate::ErrorKind::Cancelled) if `progress` breaks.
pub fn restore(
    backup: impl AsRef<Path>,
    dir: impl AsRef<Path>,
    options: &Options,
    mut progress: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<Progress> {
    let (backup, dir) = (backup.as_ref(), dir.as_ref());
    let (env, mut configuration) = prepare(backup, options)?;
    let fs = env.fs();
    destination::check(fs, dir)?;
    if fs.needs_recovery(backup)? {
        let message = format!("{backup:?} is not a backup, but a database that is open or crashed");
        return Err(Error::invalid(message));
    }
    verify(&env, backup, &mut configuration)
        .map_err(|error| error.context("the backup is unusable"))?;

    let mut live = Vec::new();
    for name in
        files::list(fs, backup)?.into_iter().filter(|name| destination::belongs_to_database(name))
    {
        live.push(LiveFile { size: fs.metadata(backup.join(&name))?.len, name, contents: None });
    }
    // It may have been pruned meanwhile.
    open::require_database(fs, backup)?;
    destination::fill(fs, dir, true, |dir| backup::copy_all(fs, backup, dir, &live, &mut progress))
}

/// Verifies the devices' labels, every striped file's descriptor and parts, the logs, and the
/// checksum of every block. It changes no data.
///
/// ```
/// use tierkv::{Db, Options, offline};
///
/// # let dir = tempfile::tempdir()?;
/// Db::open(&dir, Options::new())?.close()?;
/// assert!(offline::check(&dir, &Options::new())?.problems.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// [`NotFound`](crate::ErrorKind::NotFound) if `dir` holds no database. Damage is no error: it is
/// in the report.
pub fn check(dir: impl AsRef<Path>, options: &Options) -> Result<CheckReport> {
    let dir = dir.as_ref();
    let (env, mut configuration) = prepare(dir, options)?;
    let (damage, notes): (Vec<_>, _) =
        env.fs().check(dir)?.into_iter().partition(|it| it.is_damage);
    let mut report = CheckReport {
        problems: damage.into_iter().map(|finding| finding.message).collect(),
        notes: notes.into_iter().map(|finding| finding.message).collect(),
        // A label that cannot be read is among the problems.
        needs_recovery: env.fs().needs_recovery(dir).unwrap_or_default(),
        verified_bytes: 0,
    };
    if report.problems.is_empty() && !report.needs_recovery {
        match verify(&env, dir, &mut configuration) {
            Ok(bytes) => report.verified_bytes = bytes,
            Err(error) => report.problems.push(error.to_string()),
        }
    }
    Ok(report)
}

/// After a crash, drains the log ring and the tier and turns the logs into tables, so that stock
/// RocksDB's tools see every acknowledged write.
///
/// # Errors
/// As for [`Db::open`].
pub fn recover(dir: impl AsRef<Path>, options: &Options) -> Result<()> {
    let (env, _) = prepare(dir.as_ref(), options)?;
    if env.fs().needs_recovery(&dir)? {
        env.fs().attach(&dir)?.close()?;
    }
    let mut options = options.clone();
    options.is_replica = member::is_member(env.fs(), dir.as_ref())?;
    drop(env);
    match Db::open(dir, options) {
        // It runs on `Env` with a merge operator or comparator of its own, so its logs must stay.
        Err(error) if error.is_for_own_program() => {
            tracing::info!(%error, "the logs are complete, and are left to their own program");
            Ok(())
        }
        db => db?.close(),
    }
}

/// Adds `device` to the database. New tables use it, and compaction moves old data onto it.
///
/// # Errors
/// [`NotFound`](crate::ErrorKind::NotFound) if `dir` holds no database. The message says why a
/// device cannot be used.
pub fn add_device(
    dir: impl AsRef<Path>,
    device: impl AsRef<Path>,
    options: &Options,
) -> Result<()> {
    let (env, _) = prepare(dir.as_ref(), options)?;
    Ok(env.fs().add_device(dir.as_ref(), device.as_ref())?)
}

/// Moves all data off `device` and removes it from the database. If `progress` breaks, or this
/// is cut short otherwise, nothing is lost and it can be run again.
///
/// # Errors
/// [`NoSpace`](crate::ErrorKind::NoSpace) if the other devices lack the room.
/// [`Cancelled`](crate::ErrorKind::Cancelled) if `progress` breaks.
pub fn retire_device(
    dir: impl AsRef<Path>,
    device: impl AsRef<Path>,
    options: &Options,
    mut progress: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<()> {
    let (env, _) = prepare(dir.as_ref(), options)?;
    let report = |copied_bytes, total_bytes| progress(Progress { copied_bytes, total_bytes });
    Ok(env.fs().retire_device(dir.as_ref(), device.as_ref(), report)?)
}

/// Sets up for work on the database that must be in `dir`.
fn prepare(dir: &Path, options: &Options) -> Result<(Env, Configuration)> {
    let (_, mut configuration, env) = open::prepare(options)?;
    open::require_database(env.fs(), dir)?;
    configuration.count_tables(env.fs(), dir);
    Ok((env, configuration))
}

/// Reads everything through a read-only RocksDB, and returns the size of the tables.
fn verify(env: &Env, dir: &Path, configuration: &mut Configuration) -> Result<u64> {
    let findings = open::inspect(env, dir, configuration)?;
    findings.logs.refuse_damage()?;
    let options = configuration.database_options()?;
    let (rocks, columns) = Rocks::open(dir, env, options, &findings.families, Mode::ReadOnly)?;
    rocks.verify_checksums()?;
    // That leaves out blob files, whose checksums are verified as their values are read.
    for column in columns.iter().filter(|column| column.has_blob_files()) {
        let mut cursor = column.cursor(&[], None, None, false, Values::All, None);
        while cursor.advance()?.is_some() {}
    }
    Ok(columns.iter().map(|column| column.table_bytes()).sum())
}
