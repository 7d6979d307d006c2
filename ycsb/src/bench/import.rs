//! `import`: `tierkv import` beside batched puts from Rust, and its memory at ten times the size.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use tierkv_proto::Client;

use super::options::Common;
use super::rounds::{Spread, alternate, rounded};
use super::server::{self, Server};
use super::table::Table;
use crate::interrupt;

const VALUE_BYTES: usize = 100;
const BATCH_RECORDS: u64 = 1000;

#[derive(Debug, Args)]
pub(super) struct Import {
    #[command(flatten)]
    common: Common,
    /// Records with values of 100 bytes
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    records: u64,
}

struct Run {
    seconds: f64,
    /// Of the command, in MiB.
    peak: f64,
}

impl Import {
    pub fn run(&self) -> Result<()> {
        let files = self.common.scratch()?;
        let (file, again) = (files.join("records.jsonl"), files.join("again.jsonl"));
        write_records(&file, self.records)?;
        let mut exports = Vec::new();
        let rounds = alternate("loads", self.common.rounds, &[false, true], |&imports| {
            self.with_server(|endpoint| {
                if !imports {
                    return put_batches(endpoint, self.records);
                }
                let import = tierkv(endpoint, "import", File::open(&file)?.into(), Stdio::null())?;
                exports.push(tierkv(
                    endpoint,
                    "export",
                    Stdio::null(),
                    File::create(&again)?.into(),
                )?);
                let compared = Command::new("cmp")
                    .arg(&file)
                    .arg(&again)
                    .status()
                    .context("cannot run cmp")?;
                ensure!(compared.success(), "the export differs from what was imported");
                Ok(import)
            })
        })?;
        write_records(&file, 10 * self.records)?;
        let large =
            self.with_server(|it| tierkv(it, "import", File::open(&file)?.into(), Stdio::null()))?;

        let rate = |run: &Run| self.records as f64 / run.seconds / 1e3;
        let peak = |runs| Spread::of(runs, |run: &Run| run.peak);
        let title = format!(
            "{} records of {VALUE_BYTES} bytes; each export equalled its import",
            self.records
        );
        let mut table = Table::new(title, &["work", "k/s", "peak RSS, MiB", "over batched puts"]);
        table.row(&[&"batched puts", &Spread::of(&rounds[0], rate)]);
        let ratio = Spread::ratio(&rounds[1], &rounds[0], rate).times();
        table.row(&[&"import", &Spread::of(&rounds[1], rate), &peak(&rounds[1]), &ratio]);
        table.row(&[&"export", &Spread::of(&exports, rate), &peak(&exports)]);
        table.row(&[
            &"import of ten times as many",
            &rounded(10.0 * rate(&large)),
            &rounded(large.peak),
        ]);
        table.print()
    }

    fn with_server(&self, work: impl FnOnce(&str) -> Result<Run>) -> Result<Run> {
        let scratch = self.common.scratch()?;
        let (_server, endpoint) = Server::start(&scratch)?;
        work(&endpoint)
    }
}

/// In the order of their keys, as an export has them.
fn record(number: u64) -> (String, String) {
    let mut rng = fastrand::Rng::with_seed(number);
    let words = (0..VALUE_BYTES.div_ceil(16)).map(|_| format!("{:016x}", rng.u64(..)));
    let mut value: String = words.collect();
    value.truncate(VALUE_BYTES);
    (format!("key{number:017}"), value)
}

fn write_records(path: &Path, count: u64) -> Result<()> {
    let mut out = BufWriter::new(File::create(path)?);
    for (key, value) in (0..count).map(record) {
        interrupt::check()?;
        writeln!(out, r#"{{"key":"{key}","value":"{value}"}}"#)?;
    }
    Ok(out.into_inner()?.sync_all()?)
}

/// The records are made before the clock starts. It ends with a sync, as an import does.
fn put_batches(endpoint: &str, count: u64) -> Result<Run> {
    let records: Vec<_> = (0..count).map(record).collect();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let (client, started) = (Client::connect(endpoint).await?, Instant::now());
        let mut records = records.into_iter();
        while records.len() > 0 {
            interrupt::check()?;
            let part = records.by_ref().take(BATCH_RECORDS as usize);
            part.fold(client.batch(), |batch, (key, value)| batch.put(key, value)).commit().await?;
        }
        client.with_sync(true).batch().commit().await?;
        Ok(Run { seconds: started.elapsed().as_secs_f64(), peak: 0.0 })
    })
}

fn tierkv(endpoint: &str, subcommand: &str, input: Stdio, output: Stdio) -> Result<Run> {
    let mut command = Command::new(server::program()?);
    command
        .env_clear()
        .args([subcommand, "--endpoint", endpoint])
        .args((subcommand == "import").then_some("-"));
    let (started, mut peak) = (Instant::now(), 0.0);
    let mut child = command.stdin(input).stdout(output).stderr(Stdio::piped()).spawn()?;
    while child.try_wait()?.is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id()))?;
        let kib = status
            .lines()
            .find_map(|it| it.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok());
        peak = kib.map_or(peak, |kib: f64| kib / 1024.0);
        std::thread::sleep(Duration::from_millis(10));
    }
    let (seconds, ended) = (started.elapsed().as_secs_f64(), child.wait_with_output()?);
    ensure!(ended.status.success(), "{}", String::from_utf8_lossy(&ended.stderr));
    Ok(Run { seconds, peak })
}
