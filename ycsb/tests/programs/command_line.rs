use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::{Finished, ycsb, ycsb_command};

#[test]
fn a_workload_file_reads_the_same_however_it_was_saved() {
    let dir = tempfile::tempdir().unwrap();
    let clean =
        "recordcount=10\n# Écriture\noperationcount=77\nreadproportion=0\ninsertorder=ordered\n";
    let marked = format!("\u{feff}{clean}");
    for bytes in [
        clean.into(),
        clean.replace('\n', "\r\n").into_bytes(),
        clean.replace('\n', " \t\n").replace('=', " = ").into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.clone().into_bytes(),
        clean.chars().map(|latin_1| latin_1 as u8).collect(),
    ] {
        std::fs::write(dir.path().join("mine"), bytes).unwrap();
        let run = ycsb(dir.path(), "run null -P mine").ok();
        assert_eq!((run.figure("[UPDATE], Return=OK"), run.stderr.as_str()), (77, ""));
    }
}

#[test]
fn flags_win_over_files_and_later_files_over_earlier_ones() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("mine"), "operationcount=5\n").unwrap();
    let reads =
        |flags| ycsb(dir.path(), &format!("run null {flags}")).ok().figure("[READ], Operations");
    assert_eq!(reads("-P workloadc -P mine"), 5);
    assert_eq!(reads("-P mine -P workloadc"), 1000);
    assert_eq!(reads("-p operationcount=9 -P workloadc -P mine"), 9);
}

#[test]
fn properties_that_will_not_be_followed_are_warned_of() {
    let dir = tempfile::tempdir().unwrap();
    let properties = "-p tierkv.dir=db -p tierkv.memry=1G -p rocksdb.dir=x -p fieldlenght=5";
    let run = ycsb(dir.path(), &format!("load embedded -P workloada {properties}")).ok();
    for warning in
        ["tierkv.memory?", "rocksdb.dir=\"x\": this back end", "did you mean fieldlength?"]
    {
        assert!(run.stderr.contains(warning), "{}", run.stderr);
    }
}

#[test]
fn mistakes_are_named_before_anything_is_created() {
    let dir = tempfile::tempdir().unwrap();
    let (embedded, stock) =
        ("embedded -p tierkv.dir=db -P workloada", "rocksdb -p rocksdb.dir=db -P workloada");
    for (back_end, flags, cause) in [
        ("embedded", "-P workloada", "tierkv.dir is not set"),
        ("embedded", "-p tierkv.dir=db", "recordcount is not set"),
        ("cassandra", "", "embedded, grpc, rocksdb"),
        ("grpc", "-P workloada -p tierkv.token_file=absent", "tierkv.token_file"),
        (embedded, "-P workloadg", "no file workloadg"),
        (embedded, "-p recordcount", "NAME=VALUE"),
        (embedded, "-threads 0", "threadcount=\"0\""),
        (embedded, "-target -5", "target=\"-5\""),
        (embedded, "-p maxexecutiontime=soon", "maxexecutiontime=\"soon\""),
        (embedded, "-p tierkv.memory=lots", "tierkv.memory=\"lots\""),
        (embedded, "-p exportfile=no/such/dir", "exportfile"),
        (stock, "-p rocksdb.mode=fast", "default, block-cache, row-cache, mmap"),
        (stock, "-p rocksdb.mode=mmap -p rocksdb.direct=true", "cannot go with"),
        (stock, "-p rocksdb.row_cache=1GiB", "other than default"),
        (stock, "-p rocksdb.options=colour=red", "colour"),
    ] {
        ycsb(dir.path(), &format!("load {back_end} {flags}")).refused(cause);
    }
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}

#[test]
fn an_old_report_stays_until_a_new_one_replaces_all_of_it() {
    let dir = tempfile::tempdir().unwrap();
    let (report, old) = (dir.path().join("report"), "old\n".repeat(1000));
    std::fs::write(&report, &old).unwrap();
    let run = "run null -P workloadc -p exportfile=report";
    ycsb(dir.path(), &format!("{run} -p statsfile=no/such/dir")).refused("statsfile");
    assert_eq!(std::fs::read_to_string(&report).unwrap(), old);
    ycsb(dir.path(), run).ok();
    let new = std::fs::read_to_string(&report).unwrap();
    assert!(new.starts_with("[OVERALL]") && !new.contains("old"), "{new}");
}

#[test]
fn a_count_that_would_slow_the_driver_is_warned_of() {
    let dir = tempfile::tempdir().unwrap();
    let huge = "run null -P workloade -p operationcount=1000000000 -p maxexecutiontime=0.01";
    assert!(ycsb(dir.path(), huge).ok().stderr.contains("operationcount=0"));
}

#[test]
fn an_endless_run_prints_its_status_and_reports_when_interrupted() {
    let dir = tempfile::tempdir().unwrap();
    let endless =
        "run null -P workloadc -p operationcount=0 -p status.interval=0.1 -target 1000 -s -l mine:";
    let mut command = ycsb_command(dir.path(), endless);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut status = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let mut lines = vec![status.next().unwrap(), status.next().unwrap()];
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    lines.extend(status);
    let run = Finished::from(child.wait_with_output().unwrap());

    assert_eq!(run.status, Some(130));
    assert!(lines[0].starts_with("mine:") && lines[0].contains(" current ops/sec;"), "{lines:?}");
    let count =
        |line: &String| line.split_once("[READ: Count=")?.1.split_once(',')?.0.parse::<u64>().ok();
    assert_eq!(lines.iter().filter_map(count).sum::<u64>(), run.figure("[READ], Operations"));
}
