//! `tierkv-bench grpc` at a toy size: it must run, report, and leave nothing behind.

use tierkv_tests::{binary, command, run};

#[test]
fn the_benchmark_reports_every_side() {
    let dir = tempfile::tempdir().unwrap();
    // It runs the server that lies beside it.
    binary("tierkv");
    let mut bench = command("tierkv-bench");
    bench.args(["grpc", "--rounds", "1", "--seconds", "0.01", "--dir"]).arg(dir.path());
    let output = run(&mut bench);
    if output.stderr.contains("io_uring was asked for") || output.stderr.contains("O_DIRECT") {
        return output.failure(1, "the server did not start");
    }
    let table = output.success();
    assert_eq!(table.matches('×').count(), 3, "{table}");
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}
