//! Benchmarks of tierkv.

fn main() -> std::process::ExitCode {
    tierkv_ycsb::bench()
}
