//! The `tierkv` program: the gRPC server, its command-line client and the offline tools.

mod admission;
mod auth;
mod call_metrics;
mod cli;
mod config;
mod grpc;
mod limits;
mod listener;
mod logging;
mod metrics;
mod security;
mod serve;
mod service;
mod text_file;
mod tls;

fn main() -> std::process::ExitCode {
    // SAFETY: no thread has been started yet.
    unsafe { tierkv::program::mute_c_output() };
    cli::main()
}
