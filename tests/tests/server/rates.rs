//! `tierkv-bench grpc` at a toy size: it must run, report, and leave nothing behind.

use tierkv_tests::{binary, command, run};

#[test]
fn the_benchmark_reports_every_side() {
    let dir = tempfile::tempdir().unwrap();
    // It runs the server that lies beside it.
    binary("tierkv");
    let mut bench = command("tierkv-bench");
    bench.args(["grpc", "--rounds", "1", "--seconds", "0.01", "--dir"]).arg(dir.path());
    let table = run(&mut bench).success();
    assert_eq!(table.matches('×').count(), 3, "{table}");
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}
