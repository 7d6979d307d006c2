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
    let output = fmt::layer().with_writer(stderr).with_target(false).log_internal_errors(false);
    let output = match format {
        LogFormat::Text => output
            .with_ansi(stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            .boxed(),
        LogFormat::Json => output.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(output).with(filter).init();
}

/// Sends what C libraries print to standard error, since standard output carries values and JSON.
/// RocksDB prints there when io_uring is refused. Call it before any thread starts.
pub fn divert_c_output() {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            #[link_name = "stdout"]
            static mut C_STDOUT: *mut std::ffi::c_void;
            #[link_name = "stderr"]
            static mut C_STDERR: *mut std::ffi::c_void;
        }
        // SAFETY: glibc documents both as variables that may be assigned, and there is one thread.
        unsafe { C_STDOUT = C_STDERR };
    }
}
