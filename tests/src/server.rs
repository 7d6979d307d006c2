//! A `tierkv serve` process on a free loopback port.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tierkv_proto::Client;

use crate::{MemoryCap, PATIENCE, binaries::command_after, command};

/// How to start a [`Server`].
#[derive(Default)]
#[must_use]
pub struct ServerBuilder {
    dir: Option<PathBuf>,
    listen: Option<String>,
    args: Vec<OsString>,
    env: Vec<(OsString, OsString)>,
    /// Shell commands that the process runs before it becomes the server.
    setup: Vec<String>,
}

impl ServerBuilder {
    /// Serves this directory, instead of a new temporary one.
    pub fn dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.dir = Some(dir.into());
        self
    }

    /// Listens here, instead of on a new port at each start.
    pub fn listen(mut self, address: impl Into<String>) -> Self {
        self.listen = Some(address.into());
        self
    }

    /// Adds flags of `tierkv serve`.
    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.args.extend(args.into_iter().map(|arg| arg.as_ref().into()));
        self
    }

    /// Adds a flag with its value.
    pub fn flag(self, flag: &str, value: impl AsRef<OsStr>) -> Self {
        self.args([flag.as_ref(), value.as_ref()])
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.env.push((name.into(), value.as_ref().into()));
        self
    }

    /// Sets both the soft and the hard limit on open files.
    pub fn open_file_limit(mut self, limit: u64) -> Self {
        self.setup.push(format!("ulimit -n {limit}"));
        self
    }

    /// Runs the server under `cap` from its first instruction.
    pub fn memory_cap(mut self, cap: &MemoryCap) -> Self {
        self.setup.push(r#"echo $$ > "$CGROUP_MEMBERS""#.into());
        self.env("CGROUP_MEMBERS", cap.members())
    }

    /// Starts the server and waits until it serves.
    #[track_caller]
    pub fn start(self) -> Server {
        self.try_start().unwrap_or_else(|log| panic!("the server did not start:\n{log}"))
    }

    /// Starts the server, or returns what it wrote before it gave up.
    pub fn try_start(self) -> Result<Server, String> {
        let scratch = tempfile::tempdir().expect("a temporary folder");
        let dir = self.dir.clone().unwrap_or_else(|| scratch.path().join("db"));
        let mut server =
            Server { settings: self, dir, child: None, announced: Value::Null, scratch };
        server.launch()?;
        Ok(server)
    }
}

/// A server, which is killed when this is dropped.
pub struct Server {
    settings: ServerBuilder,
    dir: PathBuf,
    child: Option<Child>,
    /// The log's event that says where it listens.
    announced: Value,
    scratch: TempDir,
}

impl Server {
    /// Starts a server with the default settings on an empty database.
    #[track_caller]
    pub fn start() -> Self {
        Self::builder().start()
    }

    /// Prepares a server with other settings.
    pub fn builder() -> ServerBuilder {
        ServerBuilder::default()
    }

    /// Its gRPC address, `HOST:PORT`. A restart changes it, unless it was chosen.
    pub fn endpoint(&self) -> &str {
        self.announced["listen"].as_str().expect("the server has started")
    }

    /// The address that `--metrics-listen` got.
    pub fn metrics_endpoint(&self) -> &str {
        self.announced["metrics_listen"].as_str().expect("the server has --metrics-listen")
    }

    /// The database's directory.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// A temporary folder that lasts as long as this.
    pub fn scratch(&self) -> &Path {
        self.scratch.path()
    }

    /// The id of the running process.
    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("the server is running").id()
    }

    /// A new connection.
    pub async fn client(&self) -> Client {
        let connection = Client::builder(self.endpoint()).connect_timeout(PATIENCE).connect();
        connection.await.expect("the server accepts connections")
    }

    /// A client subcommand of `tierkv`, aimed at this server.
    pub fn cli(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = command("tierkv");
        command.args(args).env("TIERKV_ENDPOINT", self.endpoint());
        command
    }

    /// What `tierkv stats --json` would print.
    pub async fn stats(&self) -> Value {
        let json = self.client().await.stats().await.expect("the server has stats");
        serde_json::from_str(&json).expect("the stats are JSON")
    }

    /// The log of the latest process, one JSON object a line.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    /// The most resident memory that the running process has had, in bytes.
    pub fn peak_rss(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("Linux");
        let line =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")).expect("a live process");
        line.trim_end_matches("kB").trim().parse::<u64>().expect("a number") << 10
    }

    /// The user and system time of all threads of the running process.
    pub fn cpu_seconds(&self) -> f64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid())).expect("Linux");
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        let ticks: f64 =
            fields.skip(11).take(2).map(|it| it.parse::<f64>().expect("a number")).sum();
        ticks / rustix::param::clock_ticks_per_second() as f64
    }

    /// Sends a signal and does not wait.
    pub fn signal(&self, signal: Signal) {
        let pid = Pid::from_raw(self.pid() as i32).expect("a child's id is positive");
        kill_process(pid, signal).expect("the server can be signalled");
    }

    /// Sends SIGTERM, and asserts that the server ends with status 0.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.wait();
        assert!(status.success(), "the server ended with {status}:\n{}", self.log());
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    /// Whether the process is still there.
    pub fn is_running(&mut self) -> bool {
        self.child.is_some() && self.exit_status().is_none()
    }

    /// Waits for the process to end.
    pub fn wait(&mut self) -> ExitStatus {
        self.poll("ends", Self::exit_status)
    }

    /// Starts it again with the same settings, after a clean stop if it is running.
    #[track_caller]
    pub fn restart(&mut self) {
        if self.child.is_some() {
            self.stop();
        }
        self.launch().unwrap_or_else(|log| panic!("the server did not restart:\n{log}"));
    }

    fn launch(&mut self) -> Result<(), String> {
        let listen = self.settings.listen.as_deref().unwrap_or("127.0.0.1:0");
        let child = command_after(&self.settings.setup, "tierkv")
            .args(["serve", "--listen", listen, "--log-format", "json", "--dir"])
            .arg(&self.dir)
            .args(&self.settings.args)
            .envs(self.settings.env.iter().cloned())
            .stdin(Stdio::null())
            .stderr(File::create(self.log_path()).expect("a log file"))
            .spawn();
        self.child = Some(child.expect("the server can be run"));
        self.announced = self.poll("serves", |server| {
            if server.exit_status().is_some() {
                return Some(Err(server.log()));
            }
            let log = server.log();
            let mut events =
                log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            events.find(|event| event["message"] == "serving").map(Ok)
        })?;
        Ok(())
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        let child = self.child.as_mut().expect("the server is running");
        let status = child.try_wait().expect("the server can be waited for")?;
        self.child = None;
        Some(status)
    }

    fn poll<T>(&mut self, what: &str, attempt: impl Fn(&mut Self) -> Option<T>) -> T {
        let started = Instant::now();
        loop {
            if let Some(found) = attempt(self) {
                return found;
            }
            assert!(started.elapsed() < PATIENCE, "gave up waiting until the server {what}");
            thread::sleep(Duration::from_millis(5));
        }
    }

    fn log_path(&self) -> PathBuf {
        self.scratch.path().join("server.log")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
        if thread::panicking() {
            let log = self.log();
            let last: Vec<_> = log.lines().rev().take(30).collect();
            eprintln!("The end of the server's log:");
            last.iter().rev().for_each(|line| eprintln!("{line}"));
        }
    }
}
