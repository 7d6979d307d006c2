//! The benchmarks that run the server, at a toy size: each must report, and leave nothing behind.

use tierkv_tests::{binary, command, run};

fn reports_ratios(arguments: &[&str], ratios: usize) {
    let dir = tempfile::tempdir().unwrap();
    // It runs the server that lies beside it.
    binary("tierkv");
    let mut bench = command("tierkv-bench");
    bench.args(arguments).args(["--rounds", "1", "--dir"]).arg(dir.path());
    let output = run(&mut bench);
    if output.stderr.contains("io_uring was asked for") || output.stderr.contains("O_DIRECT") {
        return output.failure(1, "the server did not start");
    }
    let table = output.success();
    assert_eq!(table.matches('×').count(), ratios, "{table}");
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}

#[test]
fn the_grpc_benchmark_reports_every_side() {
    reports_ratios(&["grpc", "--seconds", "0.01"], 3);
}

#[test]
fn the_queue_benchmark_reports_every_side() {
    reports_ratios(&["queue", "--jobs", "1000"], 9);
}

#[test]
fn the_import_benchmark_reports_its_ratio() {
    reports_ratios(&["import", "--records", "1000"], 1);
}
