//! The server, with the disk and the memory cap that it runs under.

use std::{fs, path::PathBuf, time::Instant};

use tempfile::TempDir;
use tierkv_tests::{MemoryCap, Server, SmallDisk};

use crate::{MIB, calls::Call, recorder::Recorder, summary, verdict};

pub const USUAL_BUDGET: u64 = 128 * MIB;
pub const OTHER_BUDGETS: [u64; 2] = [192 * MIB, 96 * MIB];
/// The kernel also counts its own memory and its cache of the server's files against this.
const CAP: u64 = 256 * MIB;
const DISK_BYTES: u64 = 1024 * MIB;

pub struct Rig {
    // First, so that it is dropped before its disk and its cgroup.
    pub server: Server,
    pub disk: Option<SmallDisk>,
    pub backups: TempDir,
    pub recorder: Recorder,
    cap: std::io::Result<MemoryCap>,
    csv: PathBuf,
}

impl Rig {
    pub fn start(seed: u64) -> Self {
        let folder = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).with_file_name("soak");
        fs::create_dir_all(&folder).unwrap();
        let csv = folder.join(format!("seed-{seed}.csv"));
        let (disk, cap) = (SmallDisk::mount(DISK_BYTES), MemoryCap::new(CAP));
        let backups = tempfile::tempdir().unwrap();
        let mut builder = Server::builder()
            .flag("--memory", USUAL_BUDGET.to_string())
            .flag("--device-reserve", "32MiB")
            .flag("--threads", "2")
            .flag("--backup-dir", backups.path());
        if let Some(disk) = &disk {
            builder = builder.dir(disk.path("db"));
        }
        if let Ok(cap) = &cap {
            builder = builder.memory_cap(cap);
        }
        let recorder = Recorder::new(&csv, USUAL_BUDGET);
        Self { server: builder.start(), disk, backups, recorder, cap, csv }
    }

    /// Starts the server again after a kill.
    pub fn reopen(&mut self) {
        self.server.wait();
        let started = Instant::now();
        self.server.restart();
        self.recorder.note_call(Call::Reopen, started.elapsed());
        self.recorder.budget.set(USUAL_BUDGET);
    }

    /// Adds the faults that the samples show, and returns the number of all faults.
    pub fn judge(&self) -> usize {
        for (subject, fault) in verdict::faults(&self.recorder.samples.borrow()) {
            self.recorder.note_fault(&subject, fault);
        }
        self.recorder.faults.borrow().len()
    }
}

/// A run that panics is reported too, as far as it came.
impl Drop for Rig {
    fn drop(&mut self) {
        self.judge();
        summary::print(&self.recorder);
        if self.disk.is_none() {
            println!("NOT TESTED: a full disk, which needs root, mkfs.ext4 and a loop device.");
        }
        if let Err(error) = &self.cap {
            println!("NOT TESTED: a cgroup's memory cap ({error}). Resident memory was judged.");
        }
        println!("The samples are in {}", self.csv.display());
    }
}
