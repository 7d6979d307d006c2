//! YCSB's six core workloads, by name.

/// The properties of the built-in workload `name`, if there is one.
pub(crate) fn builtin(name: &str) -> Option<String> {
    let (read, other, distribution) = match name {
        "workloada" => (0.5, "updateproportion=0.5", "zipfian"),
        "workloadb" => (0.95, "updateproportion=0.05", "zipfian"),
        "workloadc" => (1.0, "", "zipfian"),
        "workloadd" => (0.95, "insertproportion=0.05", "latest"),
        "workloade" => {
            (0.0, "scanproportion=0.95\ninsertproportion=0.05\nmaxscanlength=100", "zipfian")
        }
        "workloadf" => (0.5, "readmodifywriteproportion=0.5", "zipfian"),
        _ => return None,
    };
    Some(format!(
        "recordcount=1000\noperationcount=1000\nrequestdistribution={distribution}\n\
         readproportion={read}\nupdateproportion=0\n{other}\n"
    ))
}
