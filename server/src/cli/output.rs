//! The `--json` flag of the subcommands that print a report.

use std::io::{ErrorKind, Write, stdout};

use anyhow::Result;
use clap::Args;
use serde_json::Value;

/// The choice between a report for people and one for programs.
#[derive(Args)]
pub struct Output {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Output {
    pub fn print(&self, json: Value, text: impl AsRef<str>) -> Result<()> {
        let printed = match self.json {
            true => writeln!(stdout(), "{json}"),
            false => writeln!(stdout(), "{}", text.as_ref()),
        };
        match printed {
            // Nobody reads the report, but the exit status must still give its verdict.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            printed => Ok(printed?),
        }
    }
}
