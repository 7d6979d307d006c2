//! The real server, as a child process on loopback.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::interrupt;
use crate::rig::Scratch;

/// The `tierkv` that lies beside this program.
pub(super) fn program() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name("tierkv"))
}

/// It serves until this is dropped.
pub(super) struct Server(Child);

impl Server {
    pub fn start(scratch: &Scratch) -> Result<(Self, String)> {
        Self::start_in(&program()?, scratch.path(), &[])
    }

    /// Its database and its log go in `folder`.
    pub fn start_in(program: &Path, folder: &Path, flags: &[&str]) -> Result<(Self, String)> {
        let log = folder.join("log");
        let mut command = Command::new(program);
        command
            .args(["serve", "--listen", "127.0.0.1:0", "--memory", "1GiB", "--log-format", "json"])
            .args(["--io", "uring", "--dir"])
            .arg(folder.join("db"))
            .args(flags)
            .env_clear()
            .stderr(File::create(&log)?);
        let mut server = Self::spawn(&mut command)?;
        loop {
            let ended = server.0.try_wait()?.is_some();
            let text = fs::read_to_string(&log)?;
            ensure!(!ended, "the server did not start: {text}");
            let mut events = text.lines().flat_map(serde_json::from_str::<serde_json::Value>);
            if let Some(endpoint) = events.find_map(|it| it["listen"].as_str().map(str::to_owned)) {
                return Ok((server, endpoint));
            }
            interrupt::check()?;
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Any server, without waiting for it to listen.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let child = command.spawn();
        Ok(Self(child.with_context(|| format!("cannot run {}", command.get_program().display()))?))
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// The user and system time of all its threads.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0.id()))?;
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        let ticks = fields.skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
        Ok(ticks / rustix::param::clock_ticks_per_second() as f64)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
