//! Every measurement is made in a process of its own: this program again, given a job as JSON.
//!
//! So no side inherits another's heap or threads, a side can be put in a cgroup before it starts,
//! and the parent outlives whatever happens to it and can remove the rigs.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal};
use serde::{Deserialize, Serialize};

use super::jobs::{DatabaseJob, FileJob, FioJob, PromotionJob};
use super::reading::Reading;
use crate::interrupt;
use crate::rig::Cgroup;

#[derive(Debug, Deserialize, Serialize)]
pub(super) enum Job {
    Database(DatabaseJob),
    File(FileJob),
    Fio(FioJob),
    Promotion(PromotionJob),
}

/// The job's process was ended by SIGKILL.
#[derive(Debug, thiserror::Error)]
#[error("the measured process was killed, most likely for want of memory")]
pub(super) struct Killed;

impl Job {
    /// Runs the job in a new process, inside `group` if there is one, and returns its readings.
    pub fn run(&self, group: Option<&Cgroup>) -> Result<Vec<Reading>> {
        interrupt::check()?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0("tierkv-bench").arg("job").process_group(0);
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut process = Process(spawned.context("cannot start the measured process")?);
        // It does nothing until it has read its job.
        group.map(|group| group.add_process(process.0.id())).transpose()?;
        serde_json::to_writer(process.0.stdin.take().context("no pipe to the job")?, self)?;

        let output = BufReader::new(process.0.stdout.take().context("no pipe from the job")?);
        let (send_line, lines) = mpsc::sync_channel(0);
        std::thread::spawn(move || output.lines().try_for_each(|line| send_line.send(line)));
        let mut readings = Vec::new();
        loop {
            interrupt::check()?;
            match lines.recv_timeout(Duration::from_millis(100)) {
                Ok(line) => {
                    let message: Result<Reading, String> = serde_json::from_str(&line?)?;
                    readings.push(message.map_err(anyhow::Error::msg)?);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        let status = process.0.wait()?;
        match status.signal() {
            None if status.success() => Ok(readings),
            Some(signal) if signal == Signal::KILL.as_raw() => match self {
                Self::Database(job) if job.kills_itself_after(readings.len()) => Ok(readings),
                _ => Err(Killed.into()),
            },
            _ => bail!("the measured process ended with {status}"),
        }
    }

    /// Like [`Job::run`], for a job whose last reading is all that matters.
    pub fn measure(&self, group: Option<&Cgroup>) -> Result<Reading> {
        self.run(group)?.pop().context("the measured process reported nothing")
    }
}

/// Ended on drop, with any program that it started.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            let _ = rustix::process::kill_process_group(Pid::from_child(&self.0), Signal::KILL);
            let _ = self.0.wait();
        }
    }
}

/// The other end: reads a job from standard input, and writes a line for each reading or error.
pub(super) fn serve() -> Result<()> {
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
    let send = |message: Result<Reading, String>| {
        anyhow::Ok(writeln!(std::io::stdout(), "{}", serde_json::to_string(&message)?)?)
    };
    let report = |reading| send(Ok(reading));
    let outcome = match serde_json::from_reader(std::io::stdin().lock())? {
        Job::Database(job) => job.execute(report),
        Job::File(job) => job.execute().and_then(report),
        Job::Fio(job) => job.execute().and_then(report),
        Job::Promotion(job) => job.execute().and_then(report),
    };
    outcome.or_else(|error| send(Err(format!("{error:#}"))))
}
