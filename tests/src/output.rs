//! Runs a command to its end and checks how it ended.

use std::{
    io::Write,
    process::{Command, Stdio},
};

/// What a command did.
#[derive(Debug)]
pub struct Output {
    /// Its exit status, or `None` if a signal ended it.
    pub code: Option<i32>,
    /// Its standard output.
    pub stdout: Vec<u8>,
    /// Its standard error.
    pub stderr: String,
}

impl Output {
    /// Asserts that it succeeded, and returns its standard output as text.
    #[track_caller]
    pub fn success(self) -> String {
        let stdout = String::from_utf8_lossy(&self.stdout).into_owned();
        assert_eq!(self.code, Some(0), "the command failed:\n{stdout}{}", self.stderr);
        stdout
    }

    /// Asserts that it ended with `code`, and that its standard error has `text`.
    #[track_caller]
    pub fn failure(self, code: i32, text: &str) {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        assert!(self.stderr.contains(text), "{text:?} is not in:\n{}", self.stderr);
    }
}

/// Runs `command` with nothing on its standard input.
pub fn run(command: &mut Command) -> Output {
    run_with_input(command, &[])
}

/// Runs `command` with `input` on its standard input.
pub fn run_with_input(command: &mut Command, input: &[u8]) -> Output {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let mut stdin = child.stdin.take().expect("piped above");
    let output = std::thread::scope(|scope| {
        // A command may well end without reading it all.
        scope.spawn(move || drop(stdin.write_all(input)));
        child.wait_with_output().expect("the command can be waited for")
    });
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    Output { code: output.status.code(), stdout: output.stdout, stderr }
}
