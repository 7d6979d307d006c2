//! The way back: a database that another RocksDB made stays readable by that RocksDB.
//!
//! Two things would stop it. One is tables in a newer format, so the database keeps its formats.
//! The other is an OPTIONS file with names that it does not know. So its last such file is kept
//! aside, and comes back, brought up to date, on closing and in backups.

mod bare;
mod formats;
mod options_file;

use std::path::{Path, PathBuf};

use tierkv_fs::Fs;

use self::formats::Formats;
pub(super) use self::options_file::was_handed_back;
use super::saved_options::{self, Levels, SavedOptions};
use crate::base::error::Result;
use crate::options::Configuration;
use crate::parts::catalog::DEFAULT_NAME;
use crate::parts::files;
use crate::rocks::LiveFile;

/// The other RocksDB's OPTIONS file. After a crash, only this says that the database is adopted.
const KEPT_FILE: &str = "ADOPTED";
const UNFINISHED_FILE: &str = "ADOPTED.unfinished";

/// Who made a database.
pub(crate) struct Origin(Option<Adopted>);

struct Adopted {
    original: SavedOptions,
    is_kept: bool,
    inherited: Inherited,
}

/// What a new namespace takes from the default one.
struct Inherited {
    formats: Formats,
    levels: Option<Levels>,
}

impl Origin {
    /// Writes nothing. `saved` is the newest OPTIONS file, or `None` if there is no database yet.
    pub(super) fn find(
        fs: &Fs,
        dir: &Path,
        saved: Option<&SavedOptions>,
        configuration: &Configuration,
    ) -> Result<Self> {
        let Some(saved) = saved else { return Ok(Self(None)) };
        let kept = dir.join(KEPT_FILE);
        let is_kept = (saved.is_ours() || was_handed_back(saved)) && fs.exists(&kept)?;
        let original = if is_kept {
            Some(SavedOptions::read_file(fs, &kept)?)
        } else if saved.text.is_empty() {
            bare::infer_options(fs, dir)?
        } else {
            (!saved.is_ours()).then(|| SavedOptions::parse(saved.text.clone()))
        };
        Ok(Self(original.map(|original| {
            let formats = Formats::of(saved, &original, DEFAULT_NAME, configuration);
            let levels =
                saved.levels(DEFAULT_NAME).filter(|_| !configuration.is_set_by_user("num_levels"));
            Adopted { original, is_kept, inherited: Inherited { formats, levels } }
        })))
    }

    pub(super) fn is_adopted(&self) -> bool {
        self.0.is_some()
    }

    /// Gives an existing column family the formats that it has had so far.
    pub(super) fn keep_formats(
        &self,
        saved: &SavedOptions,
        column: &str,
        configuration: &Configuration,
        options: rocksdb::Options,
    ) -> Result<rocksdb::Options> {
        match &self.0 {
            Some(it) => Formats::of(saved, &it.original, column, configuration).apply(options),
            None => Ok(options),
        }
    }

    /// Must come before RocksDB opens `dir` for writing, since that deletes old OPTIONS files.
    pub fn record(self, fs: &Fs, dir: &Path) -> Result<WayBack> {
        let kept = dir.join(KEPT_FILE);
        match &self.0 {
            Some(Adopted { is_kept: true, .. }) => {}
            Some(Adopted { original, .. }) => {
                files::replace(fs, dir, UNFINISHED_FILE, &kept, &original.text)?
            }
            // It is left from a database that was destroyed.
            None if fs.exists(&kept)? => fs.remove(&kept)?,
            None => {}
        }
        Ok(WayBack { fs: fs.clone(), dir: dir.to_owned(), adopted: self.0.map(|it| it.inherited) })
    }
}

/// Keeps an open database readable by the RocksDB that made it. Drop it after RocksDB has closed,
/// and before the directory is detached.
pub(crate) struct WayBack {
    fs: Fs,
    dir: PathBuf,
    adopted: Option<Inherited>,
}

impl WayBack {
    /// Adapts the options of a new column family.
    pub fn inherit(&self, options: rocksdb::Options) -> Result<rocksdb::Options> {
        let Some(Inherited { formats, levels }) = &self.adopted else { return Ok(options) };
        let mut options = formats.apply(options)?;
        if let Some(levels) = levels {
            levels.keep(&mut options);
        }
        Ok(options)
    }

    /// Gives a backup the OPTIONS file that closing would leave.
    pub fn adapt_backup(&self, mut live: Vec<LiveFile>) -> Result<Vec<LiveFile>> {
        for file in live.iter_mut().filter(|it| saved_options::file_number(&it.name).is_some()) {
            if let Some(text) = self.translate(&self.dir.join(&file.name))? {
                (file.size, file.contents) = (text.len() as u64, Some(text.into_bytes()));
            }
        }
        Ok(live)
    }

    /// What should stand in for the OPTIONS file at `path`, if anything.
    fn translate(&self, path: &Path) -> Result<Option<String>> {
        if self.adopted.is_none() {
            return Ok(None);
        }
        let current = SavedOptions::read_file(&self.fs, path)?;
        let original = SavedOptions::read_file(&self.fs, &self.dir.join(KEPT_FILE))?;
        // It is not ours if opening failed before RocksDB wrote one.
        Ok(current.is_ours().then(|| options_file::bring_up_to_date(&original, &current)))
    }

    fn hand_back(&self) -> Result<()> {
        let Some(path) = saved_options::newest_file(&self.fs, &self.dir)? else { return Ok(()) };
        self.translate(&path)?.map_or(Ok(()), |text| {
            files::replace(&self.fs, &self.dir, UNFINISHED_FILE, &path, &text)
        })
    }
}

impl Drop for WayBack {
    fn drop(&mut self) {
        if self.adopted.is_some()
            && let Err(error) = self.hand_back()
        {
            tracing::warn!(%error, "an older RocksDB may refuse the OPTIONS file; run recover");
        }
    }
}
