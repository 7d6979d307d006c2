//! The subcommands that work on a database that no server has open.

use std::{ops::ControlFlow, path::PathBuf};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use tierkv::{Options, offline};
use tracing::level_filters::LevelFilter;

use super::{
    exit::{No, Usage},
    output::Output,
    progress::Progress,
    table::size,
};
use crate::{
    config::{Offline, Settings},
    logging::{self, LogFormat},
};

/// The database, named by the same settings as for `serve`.
#[derive(Args)]
pub struct Database {
    #[command(flatten)]
    settings: Settings<Offline>,
    #[command(flatten)]
    pub output: Output,
}

impl Database {
    pub fn resolve(&self) -> Result<(PathBuf, Options)> {
        let config = self.settings.resolve().map_err(Usage::wrap)?;
        let dir =
            config.dir.ok_or_else(|| Usage("name the database with --dir or --config".into()))?;
        logging::init(LogFormat::Text, LevelFilter::WARN);
        crate::serve::raise_open_file_limit();
        Ok((dir, config.options))
    }
}

#[derive(Args)]
pub struct Restore {
    /// The backup's directory, which is left as it is
    backup: PathBuf,
    #[command(flatten)]
    database: Database,
}

impl Restore {
    pub fn run(self) -> Result<()> {
        let (dir, options) = self.database.resolve()?;
        let progress = Progress::start("Restoring");
        let copied = offline::restore(&self.backup, &dir, &options, |so_far| {
            progress.set_bytes(so_far.copied_bytes, so_far.total_bytes);
            ControlFlow::Continue(())
        })?;
        drop(progress);
        let text = format!("Restored {} to {}.", size(copied.copied_bytes), dir.display());
        self.database.output.print(json!({ "bytes": copied.copied_bytes }), text)
    }
}

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    database: Database,
}

impl Check {
    pub fn run(self) -> Result<()> {
        let (dir, options) = self.database.resolve()?;
        let progress = Progress::start("Checking");
        let report = offline::check(&dir, &options)?;
        drop(progress);
        let text = match report.problems.as_slice() {
            [] if report.needs_recovery => "The labels and descriptors are sound.".into(),
            [] => format!("No problem found; {} of tables verified.", size(report.verified_bytes)),
            problems => problems.join("\n"),
        };
        let notes: String = report.notes.iter().map(|note| format!("Note: {note}\n")).collect();
        self.database.output.print(serde_json::to_value(&report)?, notes + &text)?;
        ensure!(report.problems.is_empty(), No(format!("{} failed the check", dir.display())));
        let unfinished = "the database was not closed cleanly, so its tables were not read: \
                          run `tierkv recover`, then check again";
        ensure!(!report.needs_recovery, No(unfinished.into()));
        Ok(())
    }
}

#[derive(Args)]
pub struct Recover {
    #[command(flatten)]
    database: Database,
}

impl Recover {
    pub fn run(self) -> Result<()> {
        let (dir, options) = self.database.resolve()?;
        let progress = Progress::start("Recovering");
        offline::recover(&dir, &options)?;
        drop(progress);
        let text = format!("{} is now cleanly closed.", dir.display());
        self.database.output.print(json!({ "recovered": true }), text)
    }
}

#[derive(Subcommand)]
pub enum Device {
    /// Add an empty directory as a device, which new tables then use
    Add(DeviceChange),
    /// Move all data off a device and remove it
    Retire(DeviceChange),
}

#[derive(Args)]
pub struct DeviceChange {
    /// The device's directory
    path: PathBuf,
    #[command(flatten)]
    database: Database,
}

impl Device {
    pub fn run(self) -> Result<()> {
        let (Self::Add(change) | Self::Retire(change)) = &self;
        let (dir, options) = change.database.resolve()?;
        let path = change.path.display().to_string();
        if let Self::Add(_) = self {
            offline::add_device(&dir, &change.path, &options)?;
            let text = format!("Added {path}. Where the settings list the devices, add it there.");
            return change.database.output.print(json!({ "added": path }), text);
        }
        let progress = Progress::start("Moving data");
        offline::retire_device(&dir, &change.path, &options, |so_far| {
            progress.set_bytes(so_far.copied_bytes, so_far.total_bytes);
            ControlFlow::Continue(())
        })?;
        drop(progress);
        let text = format!("Retired {path}. Where the settings list the devices, remove it there.");
        change.database.output.print(json!({ "retired": path }), text)
    }
}
