//! The command line of `tierkv-ycsb`, typed as YCSB's is.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use clap::Parser;

use super::tally::{Metric, Outcome, Since};
use super::{Driver, Phase, Plan, Progress};
use crate::interrupt;
use crate::properties::{Properties, read_text};
use crate::store::{Backend, StoreSettings};
use crate::workload::builtin;

const AFTER_HELP: &str = "\
Properties of the back ends:
  embedded  tierkv.dir, tierkv.memory, and any other storage setting of `tierkv serve`
  grpc      tierkv.endpoint=HOST:PORT, or several members of a cluster with commas between
            tierkv.namespace=NAME, which must exist and may be sharded
  rocksdb   rocksdb.dir, rocksdb.memory, rocksdb.direct=true|false,
            rocksdb.mode=default|block-cache|row-cache|mmap|blob|blob-row-cache
  fjall     fjall.dir, fjall.memory, fjall.blobs=true|false
  lmdb      lmdb.dir, lmdb.write_map=true|false

Example:
  tierkv-ycsb load embedded -P workloada -p tierkv.dir=data -p recordcount=100000
  tierkv-ycsb run embedded -P workloada -p tierkv.dir=data -p recordcount=100000 \\
      -p operationcount=1000000 -threads 4 -s";

/// Runs YCSB's core workloads against tierkv, stock RocksDB, fjall or LMDB
#[derive(Debug, Parser)]
#[command(name = "tierkv-ycsb", version, after_help = AFTER_HELP, args_override_self = true)]
#[command(arg_required_else_help = true)]
struct Arguments {
    phase: Phase,
    backend: Backend,
    /// A file of properties, or a built-in workload: workloada to workloadf. Later ones win
    #[arg(short = 'P', value_name = "FILE")]
    files: Vec<PathBuf>,
    /// One property, which wins over the files
    #[arg(short = 'p', value_name = "KEY=VALUE")]
    assignments: Vec<String>,
    /// Client threads; also typed -threads
    #[arg(long, value_name = "N", allow_hyphen_values = true)]
    threads: Option<String>,
    /// Operations a second over all threads; also typed -target
    #[arg(long, value_name = "N", allow_hyphen_values = true)]
    target: Option<String>,
    /// Print a status line to standard error every status.interval seconds
    #[arg(short = 's')]
    status: bool,
    /// Text to begin each status line with
    #[arg(short = 'l', value_name = "LABEL")]
    label: Option<String>,
}

impl Arguments {
    fn properties(&self) -> Result<Properties> {
        let mut properties = Properties::default();
        for path in &self.files {
            properties.read(&workload_text(path)?, &path.display().to_string())?;
        }
        self.assignments.iter().try_for_each(|assignment| properties.assign(assignment))?;
        for (name, value) in [("threadcount", &self.threads), ("target", &self.target)] {
            if let Some(value) = value {
                properties.set(name, value);
            }
        }
        Ok(properties)
    }
}

/// A file wins over a built-in workload of the same name.
fn workload_text(path: &Path) -> Result<String> {
    match path.to_str().and_then(builtin) {
        Some(text) if !path.is_file() => Ok(text),
        _ if path.exists() => read_text(path),
        _ => anyhow::bail!(
            "there is no file {}; the built-in workloads are workloada to workloadf",
            path.display()
        ),
    }
}

/// YCSB's long flags have one dash.
fn with_two_dashes(argument: OsString) -> OsString {
    match argument.to_str() {
        Some(flag @ ("-threads" | "-target" | "-help")) => format!("-{flag}").into(),
        _ => argument,
    }
}

/// Opens the file that the property names now, so that a bad path costs no run. What it holds stays
/// until there is something to replace it.
fn output_file(properties: &mut Properties, name: &str) -> Result<Option<File>> {
    properties
        .parsed(name, |path| File::options().write(true).create(true).truncate(false).open(path))
}

fn emptied(file: File) -> io::Result<File> {
    if file.metadata()?.is_file() {
        file.set_len(0)?;
    }
    Ok(file)
}

pub(crate) fn main() -> Result<()> {
    let arguments = Arguments::parse_from(std::env::args_os().map(with_two_dashes));
    let mut properties = arguments.properties()?;
    let plan = Plan::from_properties(arguments.phase, &mut properties)?;
    let settings = StoreSettings::from_properties(arguments.backend, &mut properties)?;
    let status = properties.flag("status")?.unwrap_or(false) || arguments.status;
    let label = arguments.label.or(properties.take("label").map(|label| label.value));
    let export_file = output_file(&mut properties, "exportfile")?;
    let stats_file = output_file(&mut properties, "statsfile")?;
    for warning in properties.into_warnings() {
        eprintln!("warning: {warning}");
    }

    let store = settings.open()?;
    interrupt::catch_once()?;
    let progress = Progress { bar: true, lines: status.then(|| label.unwrap_or_default()) };
    let mut results = Driver::warm_up(&plan, store.as_ref(), &progress)?.measure()?;
    let stats_saved = stats_file.map_or(Ok(()), |file| {
        writeln!(emptied(file)?, "{:#}", store.stats()?).context("cannot write the statsfile")
    });
    let closing = Instant::now();
    let closed = store.close();
    let nanoseconds = closing.elapsed().as_nanos() as u64;
    for since in [Since::Start, Since::Intended] {
        results.tally.record(since, Metric::Cleanup, Outcome::Ok, nanoseconds);
    }

    match export_file {
        Some(file) => plan.style.write(&results, &mut emptied(file)?),
        None => plan.style.write(&results, &mut io::stdout().lock()),
    }
    .context("cannot write the results")?;
    results.check()?;
    if results.not_found() > 0 {
        eprintln!(
            "warning: {} requests found no record; was the database loaded, with this recordcount?",
            results.not_found()
        );
    }
    closed.and(stats_saved)?;
    Ok(interrupt::check()?)
}
