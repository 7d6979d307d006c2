//! Structured logs on standard error. No event may carry a key, a value or a token.

use std::io::{IsTerminal, stderr};

use clap::ValueEnum;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

pub fn init(format: LogFormat, level: LevelFilter) {
    // Other crates' detailed events may show what passes through them, such as headers.
    let filter =
        Targets::new().with_target("tierkv", level).with_default(level.min(LevelFilter::WARN));
    // It reports every failed call to a node that is down. The cluster says that once.
    let of_raft = if level >= LevelFilter::DEBUG { LevelFilter::INFO } else { LevelFilter::OFF };
    let filter = filter.with_target("openraft", of_raft);
    let output = fmt::layer().with_writer(stderr).with_target(false).log_internal_errors(false);
    let output = match format {
        LogFormat::Text => output
            .with_ansi(stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            .boxed(),
        LogFormat::Json => output.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(output).with(filter).init();
}
