//! The programs `tierkv-ycsb` and `tierkv-bench`. This library is only what their `main`s call.

mod bench;
mod driver;
mod interrupt;
mod latency;
mod properties;
mod rig;
mod store;
mod workload;

use std::io::Write;
use std::process::ExitCode;

/// Runs `tierkv-ycsb` with the process's arguments.
#[doc(hidden)]
pub fn ycsb() -> ExitCode {
    run(driver::cli::main)
}

/// Runs `tierkv-bench` with the process's arguments.
#[doc(hidden)]
pub fn bench() -> ExitCode {
    run(bench::main)
}

fn run(program: fn() -> anyhow::Result<()>) -> ExitCode {
    // SAFETY: this is the first thing that either `main` does, so there is one thread.
    unsafe { tierkv::program::mute_c_output() };
    // The engine's warnings, such as a fallback from io_uring, bear on every figure.
    let warnings =
        tracing_subscriber::fmt().with_max_level(tracing_subscriber::filter::LevelFilter::WARN);
    warnings.with_writer(std::io::stderr).with_ansi(false).without_time().init();
    let Err(error) = program() else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "error: {error:#}");
    if error.is::<interrupt::Interrupted>() {
        interrupt::EXIT_STATUS.into()
    } else {
        ExitCode::FAILURE
    }
}
