//! `backup`, and the subcommands that look after a folder of backups.

use std::{
    io::{Write, stdout},
    ops::ControlFlow,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use tierkv::ErrorKind;
use tierkv_proto::{Client, Code, v1::BackupInfo};

use super::{
    connection::{Remote, RemoteCommand},
    escapes::escape,
    exit::No,
    output::Output,
    progress::Progress,
    table::{size, table},
};
use crate::service::backup_info;

#[derive(Args)]
pub struct Backup {
    /// The new directory beneath the server's --backup-dir [default: the time, in UTC]
    name: Option<String>,
    /// Share unchanged files with the newest incremental backup, instead of copying them again
    #[arg(long)]
    incremental: bool,
    #[command(flatten)]
    output: Output,
}

impl RemoteCommand for Backup {
    async fn run(self, client: Client) -> Result<()> {
        let name = self.name.unwrap_or_else(|| show_time(SystemTime::now()).replace(':', ""));
        let progress = Progress::start("Backing up");
        let mut backup = match self.incremental {
            true => client.backup_incremental(&name).await?,
            false => client.backup(&name).await?,
        };
        let mut last = Default::default();
        while let Some(report) = backup.progress().await? {
            progress.set_bytes(report.copied_bytes, report.total_bytes);
            last = report;
        }
        drop(progress);
        let (copied, new) =
            (size(last.copied_bytes), if self.incremental { " of new files" } else { "" });
        let text = format!("Backed up {copied}{new} to {} on the server.", last.path);
        self.output.print(json!({ "path": last.path, "bytes": last.copied_bytes }), text)
    }
}

#[derive(Subcommand)]
pub enum Backups {
    /// List the backups, with their sizes
    List(Remote<InFolder<List>>),
    /// Read incremental backups against their checksums
    Verify(Remote<InFolder<Verify>>),
    /// Remove all but the newest incremental backups
    Prune(Remote<InFolder<Prune>>),
    /// Remove one incremental backup
    Remove(Remote<InFolder<Remove>>),
}

impl Backups {
    pub fn run(self) -> Result<()> {
        match self {
            Self::List(command) => run(command),
            Self::Verify(command) => run(command),
            Self::Prune(command) => run(command),
            Self::Remove(command) => run(command),
        }
    }
}

#[derive(Args)]
pub struct InFolder<T: Args> {
    #[command(flatten)]
    task: T,
    /// Work on this folder, with no server [default: the server's --backup-dir]
    #[arg(long, value_name = "PATH")]
    backup_dir: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

trait Task: Args {
    async fn run(&self, folder: Folder, output: &Output) -> Result<()>;
}

fn run<T: Task>(remote: Remote<InFolder<T>>) -> Result<()> {
    let InFolder { task, backup_dir: Some(path), output } = remote.command() else {
        return remote.run();
    };
    let folder = Folder::Here(tierkv::Backups::open(path)?);
    tokio::runtime::Builder::new_current_thread().build()?.block_on(task.run(folder, output))
}

impl<T: Task> RemoteCommand for InFolder<T> {
    async fn run(self, client: Client) -> Result<()> {
        self.task.run(Folder::OnServer(Box::new(client)), &self.output).await
    }
}

enum Folder {
    Here(tierkv::Backups),
    OnServer(Box<Client>),
}

impl Folder {
    async fn list(&self) -> Result<Vec<BackupInfo>> {
        Ok(match self {
            Self::Here(backups) => backups.list()?.into_iter().map(backup_info).collect(),
            Self::OnServer(client) => client.backups().await?,
        })
    }

    /// The bytes that were read, or what is damaged.
    async fn verify(&self, name: &str) -> Result<Result<u64, String>> {
        let progress = Progress::start("Verifying");
        let report = |so_far: tierkv::Progress| {
            progress.set_bytes(so_far.copied_bytes, so_far.total_bytes);
            ControlFlow::Continue(())
        };
        Ok(match self {
            Self::Here(backups) => match backups.verify(name, report) {
                Err(error) if error.kind() == ErrorKind::Corruption => Err(error.to_string()),
                outcome => Ok(outcome?),
            },
            Self::OnServer(client) => match client.verify_backup(name).await {
                Err(error) if error.code() == Code::DataLoss => Err(error.message().to_owned()),
                outcome => Ok(outcome?),
            },
        })
    }
}

#[derive(Args)]
pub struct List {}

impl Task for List {
    async fn run(&self, folder: Folder, output: &Output) -> Result<()> {
        let mut rows =
            vec![["name", "kind", "taken", "size", "unshared"].map(String::from).to_vec()];
        for BackupInfo { name, incremental, taken_at_ms, bytes, own_bytes } in folder.list().await?
        {
            let taken = show_time(SystemTime::UNIX_EPOCH + Duration::from_millis(taken_at_ms));
            let kind = if incremental { "incremental" } else { "full" };
            rows.push(vec![
                escape(name.as_bytes()),
                kind.into(),
                taken,
                size(bytes),
                size(own_bytes),
            ]);
            if output.json {
                let line = json!({
                    "name": name, "incremental": incremental, "taken_at_ms": taken_at_ms,
                    "bytes": bytes, "own_bytes": own_bytes,
                });
                output.print(line, "")?;
            }
        }
        if !output.json {
            write!(stdout(), "{}", table(&rows))?;
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct Verify {
    /// The backups [default: every incremental one]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
}

impl Task for Verify {
    async fn run(&self, folder: Folder, output: &Output) -> Result<()> {
        let mut names = self.names.clone();
        if names.is_empty() {
            let listed = folder.list().await?.into_iter();
            names.extend(listed.filter(|it| it.incremental).map(|it| it.name));
            ensure!(!names.is_empty(), No("there is no incremental backup".into()));
        }
        let mut is_damaged = false;
        for name in names {
            let shown = escape(name.as_bytes());
            match folder.verify(&name).await? {
                Ok(bytes) => {
                    let text = format!("{shown} is whole: {} verified.", size(bytes));
                    output.print(json!({ "name": name, "verified_bytes": bytes }), text)?;
                }
                Err(problem) => {
                    is_damaged = true;
                    output.print(
                        json!({ "name": name, "problem": problem }),
                        format!("{shown}: {problem}"),
                    )?;
                }
            }
        }
        ensure!(
            !is_damaged,
            No("damage was found: take a new backup, which copies every file".into())
        );
        Ok(())
    }
}

#[derive(Args)]
pub struct Prune {
    /// How many of the newest stay
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    keep: u32,
}

impl Task for Prune {
    async fn run(&self, folder: Folder, output: &Output) -> Result<()> {
        let removed = match folder {
            Folder::Here(backups) => backups.prune(self.keep as usize)?,
            Folder::OnServer(client) => client.prune_backups(self.keep).await?,
        };
        let names = if removed.is_empty() {
            "nothing".into()
        } else {
            escape(removed.join(", ").as_bytes())
        };
        output.print(json!({ "removed": removed }), format!("Removed {names}."))
    }
}

#[derive(Args)]
pub struct Remove {
    /// The backup
    name: String,
}

impl Task for Remove {
    async fn run(&self, folder: Folder, output: &Output) -> Result<()> {
        match folder {
            Folder::Here(backups) => backups.remove(&self.name)?,
            Folder::OnServer(client) => client.remove_backup(&self.name).await?,
        }
        output.print(
            json!({ "removed": [self.name] }),
            format!("Removed {}.", escape(self.name.as_bytes())),
        )
    }
}

/// humantime cannot show a year after 9999.
fn show_time(time: SystemTime) -> String {
    let latest = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.min(latest)).to_string()
}
