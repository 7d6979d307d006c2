//! One process's time on a disk.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use tierkv_fs::io::sim::SimDisk;
use tierkv_fs::{File, Fs};

use crate::Verdict;
use crate::setup::{DIR, Weather};

/// Why a process does no more.
pub enum End {
    Crashed,
    /// An error has left it unsure of a name.
    GaveUp,
    Failed(String),
}

pub type Step<T = ()> = Result<T, End>;

/// The name and bytes of each file in a directory.
pub type Listing = BTreeMap<String, Vec<u8>>;

pub struct Life {
    pub disk: SimDisk,
    pub fs: Fs,
    pub weather: Weather,
    pub rng: Rng,
}

impl Life {
    /// `Some` for an acknowledgement that counts, and `None` for an error that the weather excuses.
    pub fn outcome<T>(&self, result: tierkv_fs::Result<T>) -> Step<Option<T>> {
        match result {
            _ if self.disk.has_crashed() => Err(End::Crashed),
            Ok(value) => Ok(Some(value)),
            Err(_) if self.weather == Weather::Stormy => Ok(None),
            Err(error) => Err(End::Failed(format!("an error on a healthy disk: {error}"))),
        }
    }

    /// For calls whose failure leaves too much unknown to go on.
    pub fn require<T>(&self, result: tierkv_fs::Result<T>) -> Step<T> {
        self.outcome(result)?.ok_or(End::GaveUp)
    }

    pub fn trace(&self, action: std::fmt::Arguments) {
        if std::env::var_os("TIERKV_SIM_TRACE").is_some() {
            eprintln!("{action}");
        }
    }
}

pub fn path_of(name: &str) -> PathBuf {
    Path::new(DIR).join(name)
}

pub fn read_range(file: &File, offset: usize, len: usize) -> tierkv_fs::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    let read = file.read_at(&mut bytes, offset as u64)?;
    bytes.truncate(read);
    Ok(bytes)
}

/// With `recheck`, also makes sure that the devices hold what the cache has shown.
pub fn read_directory(fs: &Fs, dir: &Path, recheck: bool) -> Verdict<Listing> {
    let mut listing = Listing::new();
    let unreadable = |error| format!("unreadable after recovery: {error}");
    for name in fs.list(dir).map_err(unreadable)?.iter().filter(|name| *name != "LOCK") {
        let file = fs.open(dir.join(name)).map_err(unreadable)?;
        let read = || read_range(&file, 0, file.len()? as usize + 1);
        let bytes = read().map_err(unreadable)?;
        if recheck {
            file.invalidate(0, u64::MAX);
            if read().map_err(unreadable)? != bytes {
                return Err(format!("the cache had a stale copy of {name:?}"));
            }
        }
        listing.insert(name.to_string_lossy().into_owned(), bytes);
    }
    Ok(listing)
}
