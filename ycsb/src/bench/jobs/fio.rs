//! A job that has fio show what the device can do through io_uring and direct I/O.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::file::CHUNK;
use super::{BLOCK, FileSet};
use crate::bench::reading::Reading;

/// Enough sequential writes in flight to fill a device, whose buffers still fit under a cap.
const WRITES_IN_FLIGHT: usize = 32;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(in crate::bench) enum FioJob {
    /// Each of the files is created, written and synced by a thread of its own.
    SequentialWrite {
        files: FileSet,
    },
    RandomRead {
        files: FileSet,
        threads: usize,
        depth: usize,
        duration: Duration,
    },
    /// One thread overwrites so many blocks at a time, in order, and syncs after each write.
    SyncedWrite {
        files: FileSet,
        blocks: u64,
        duration: Duration,
    },
}

impl FioJob {
    pub fn is_installed() -> bool {
        Command::new("fio").arg("--version").stdout(Stdio::null()).status().is_ok()
    }

    pub fn execute(&self) -> Result<Reading> {
        let (files, threads, direction, options) = match self {
            Self::SequentialWrite { files } => {
                let depth = WRITES_IN_FLIGHT.div_ceil(files.count);
                let options = format!("--rw=write --bs={CHUNK} --iodepth={depth} --end_fsync=1");
                (files, files.count, "write", options)
            }
            Self::RandomRead { files, threads, depth, duration } => {
                let milliseconds = duration.as_millis().max(1);
                let options = format!(
                    "--rw=randread --bs={BLOCK} --iodepth={depth} --norandommap --randrepeat=0 \
                     --time_based --runtime={milliseconds}ms"
                );
                (files, *threads, "read", options)
            }
            Self::SyncedWrite { files, blocks, duration } => {
                let (bytes, milliseconds) = (blocks * BLOCK, duration.as_millis().max(1));
                // Through io_uring, fio would hand each sync to a kernel thread.
                let options = format!(
                    "--rw=write --bs={bytes} --ioengine=psync --fdatasync=1 --overwrite=1 \
                     --time_based --runtime={milliseconds}ms"
                );
                (files, 1, "write", options)
            }
        };
        let mut fio = Command::new("fio");
        // In the directory, since fio reads a colon in a path as the end of it.
        fio.current_dir(&files.dir);
        fio.args(["--ioengine=io_uring", "--direct=1", "--thread", "--group_reporting"]);
        fio.args(options.split_whitespace());
        fio.args(["--gtod_reduce=1", "--output-format=json"]);
        fio.arg(format!("--filesize={}", files.bytes_each));
        for thread in 0..threads {
            let own = (thread % files.count..files.count).step_by(threads);
            let names: Vec<_> = own.map(FileSet::name).collect();
            fio.args([format!("--name={thread}"), format!("--filename={}", names.join(":"))]);
        }
        let output = fio.output().context("cannot run fio")?;
        ensure!(output.status.success(), "fio failed: {}", String::from_utf8_lossy(&output.stderr));

        // Notes may come before the JSON.
        let start = output.stdout.iter().position(|&byte| byte == b'{').unwrap_or(0);
        let report: Value = serde_json::from_slice(&output.stdout[start..])?;
        let figure = |name| {
            let figure = report["jobs"][0][direction][name].as_u64();
            figure.with_context(|| format!("fio reported no {name}"))
        };
        let seconds = figure("runtime")?.max(1) as f64 / 1e3;
        Ok(Reading { operations: figure("io_bytes")? / BLOCK, seconds, ..Reading::default() })
    }
}
