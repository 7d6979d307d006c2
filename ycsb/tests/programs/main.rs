//! The two programs, run as people run them.

mod back_ends;
mod benchmarks;
mod cluster;
mod command_line;
mod compare;
mod replay;
mod rigs;

use std::path::Path;
use std::process::{Command, Output};

/// A program with the words of `arguments`, to be run in `dir`.
fn command(program: &str, dir: &Path, arguments: &str) -> Command {
    let mut command = Command::new(program);
    command.current_dir(dir).args(arguments.split_whitespace());
    command
}

fn ycsb_command(dir: &Path, arguments: &str) -> Command {
    command(env!("CARGO_BIN_EXE_tierkv-ycsb"), dir, arguments)
}

fn bench_command(dir: &Path, arguments: &str) -> Command {
    command(env!("CARGO_BIN_EXE_tierkv-bench"), dir, arguments)
}

fn ycsb(dir: &Path, arguments: &str) -> Finished {
    ycsb_command(dir, arguments).output().unwrap().into()
}

fn bench(dir: &Path, arguments: &str) -> Finished {
    bench_command(dir, arguments).output().unwrap().into()
}

#[derive(Debug)]
struct Finished {
    status: Option<i32>,
    stdout: String,
    stderr: String,
}

impl From<Output> for Finished {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            status: output.status.code(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }
}

impl Finished {
    #[track_caller]
    fn ok(self) -> Self {
        assert_eq!(self.status, Some(0), "{}", self.stderr);
        self
    }

    #[track_caller]
    fn refused(self, cause: &str) {
        assert!(matches!(self.status, Some(1 | 2)) && self.stderr.contains(cause), "{self:?}");
    }

    /// The figure on the line of YCSB's report that begins with `start`, or 0 if there is none.
    fn figure(&self, start: &str) -> u64 {
        let rest =
            self.stdout.lines().find_map(|line| line.strip_prefix(start)?.strip_prefix(", "));
        rest.map_or(0, |figure| figure.parse().unwrap())
    }
}
