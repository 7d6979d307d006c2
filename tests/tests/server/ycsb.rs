//! The YCSB driver's gRPC back end.

use tierkv_tests::{Server, command, run};

use crate::support::small;

const COUNT: u64 = 200;

fn ycsb(server: &Server, phase: &str, workload: &str) -> String {
    let arguments = format!(
        "{phase} grpc -P workload{workload} -p tierkv.endpoint={} -p recordcount={COUNT} \
         -p operationcount={COUNT} -p dataintegrity=true -threads 3",
        server.endpoint()
    );
    run(command("tierkv-ycsb").args(arguments.split_whitespace())).success()
}

/// The figure on the report's line that begins with `start`, or 0 if there is none.
fn figure(report: &str, start: &str) -> u64 {
    let rest = report.lines().find_map(|line| line.strip_prefix(start)?.strip_prefix(", "));
    rest.map_or(0, |figure| figure.parse().unwrap())
}

/// Successes are counted, because a missing record does not change the driver's exit status.
fn assert_passes(server: &Server, workload: &str) {
    let report = ycsb(server, "run", workload);
    let ok = |metric: &str| figure(&report, &format!("[{metric}], Return=OK"));
    let requests = ok("READ") + ok("UPDATE") + ok("INSERT") + ok("SCAN");
    assert_eq!(requests, COUNT + figure(&report, "[READ-MODIFY-WRITE], Operations"), "{report}");
    assert_eq!(ok("VERIFY"), ok("READ"), "{report}");
}

#[test]
fn every_workload_passes_and_the_records_outlive_a_restart() {
    let mut server = small().start();
    assert_eq!(figure(&ycsb(&server, "load", "a"), "[INSERT], Return=OK"), COUNT);
    for workload in ["a", "b -p syncwrites=true", "c", "d", "e", "f"] {
        assert_passes(&server, workload);
    }
    server.restart();
    assert_passes(&server, "c -p requestdistribution=sequential -p readbatchsize=32");
}
