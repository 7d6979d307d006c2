//! The command line.

mod admin;
mod arguments;
mod backups;
mod cluster;
mod connection;
mod escapes;
mod exit;
mod export;
mod format;
mod import;
mod offline;
mod output;
mod progress;
mod read;
mod shards;
mod stats;
mod table;
mod verify;
mod write;

use std::{io::Write, process::ExitCode};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use rustix::fs::Mode;

use self::{connection::Remote, exit::Usage};
use crate::config::{Serving, Settings};

const AFTER_HELP: &str = "\
Examples:
  tierkv serve --dir data
  tierkv put greeting hello
  tierkv get greeting

Exit status:
  0  done
  1  the answer is no: a missing key, a failed condition, damage found, not serving
  2  bad arguments or settings
  3  the work failed or was refused
  4  the server could not be reached in time";

/// A key-value database: RocksDB on a user-space page cache, served over gRPC.
#[derive(Parser)]
#[command(name = "tierkv", version, after_help = AFTER_HELP, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a database over gRPC
    ///
    /// Each setting is taken from its flag, else its TIERKV_* variable, else the --config file.
    /// SIGTERM and SIGINT stop the server cleanly. SIGHUP reloads its tokens and certificates.
    Serve(Settings<Serving>),
    /// Print the value of a key
    ///
    /// Into a pipe or a file, one value is written exactly, with no newline after it. Several keys
    /// are read from one consistent view, or one of each shard, and printed as by `scan`.
    Get(Remote<read::Get>),
    /// Store a key
    Put(Remote<write::Put>),
    /// Remove keys, or a range of keys
    Delete(Remote<write::Delete>),
    /// List keys and values in order
    ///
    /// Each line is a key, a tab and a value. Tabs, line breaks, backslashes and bytes that are
    /// not text are escaped.
    Scan(Remote<read::Scan>),
    /// Print changes as they are committed
    Watch(Remote<read::Watch>),
    /// Write a namespace or a range to standard output, as JSON lines from one snapshot
    ///
    /// A sharded namespace is read from one view of each shard.
    Export(Remote<export::Export>),
    /// Load an export, or CSV, TSV or `ldb dump` text
    ///
    /// A first row of `key` and `value` is a header. Keys that exist are overwritten, so an import
    /// that was cut short can be repeated.
    Import(Remote<import::Import>),
    /// List, create, split or drop namespaces
    #[command(subcommand)]
    Namespace(admin::Namespace),
    /// Show what a server holds and has done
    Stats(Remote<stats::Stats>),
    /// Ask a server whether it is serving
    Health(Remote<admin::Health>),
    /// Write a server's memtables to table files
    Flush(Remote<admin::Flush>),
    /// Compact a namespace, to reclaim space and to spread it over the devices
    Compact(Remote<admin::Compact>),
    /// Change a server's memory budget or bypass its cache, until it restarts
    Configure(Remote<admin::Configure>),
    /// Have a server copy its data to a plain RocksDB directory beneath its --backup-dir
    Backup(Remote<backups::Backup>),
    /// List, verify, prune or remove backups
    #[command(subcommand)]
    Backups(backups::Backups),
    /// Start, show, change, verify or recover a cluster
    #[command(subcommand)]
    Cluster(cluster::Cluster),
    /// Offline: make a new database from a backup, on any devices
    Restore(offline::Restore),
    /// Offline: verify labels, descriptors, parts and checksums
    Check(offline::Check),
    /// Offline: after a crash, drain the log ring and the tier so that stock tools see everything
    Recover(offline::Recover),
    /// Offline: add or retire a device
    #[command(subcommand)]
    Device(offline::Device),
    /// Print the completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

pub fn main() -> ExitCode {
    let command = Cli::parse_from(arguments::reorder(&Cli::command(), std::env::args_os())).command;
    // Whatever is created, by this program or by RocksDB, is private to its owner.
    rustix::process::umask(Mode::RWXG | Mode::RWXO);
    exit::report(run(command))
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Serve(settings) => {
            let config = settings.resolve().map_err(Usage::wrap)?;
            let security = config.security().map_err(Usage::wrap)?;
            crate::serve::serve(config, security)
        }
        Command::Get(command) => command.run(),
        Command::Put(command) => command.run(),
        Command::Delete(command) => command.run(),
        Command::Scan(command) => command.run(),
        Command::Watch(command) => command.run(),
        Command::Export(command) => command.run(),
        Command::Import(command) => command.run(),
        Command::Namespace(command) => command.run(),
        Command::Stats(command) => command.run(),
        Command::Health(command) => command.run(),
        Command::Flush(command) => command.run(),
        Command::Compact(command) => command.run(),
        Command::Configure(command) => command.run(),
        Command::Backup(command) => command.run(),
        Command::Backups(command) => command.run(),
        Command::Cluster(command) => command.run(),
        Command::Restore(command) => command.run(),
        Command::Check(command) => command.run(),
        Command::Recover(command) => command.run(),
        Command::Device(command) => command.run(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tierkv", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Cli::command().debug_assert();
    }
}
