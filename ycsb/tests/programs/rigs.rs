//! The rigs, which need root.

use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::bench_command;
use crate::benchmarks::{cell, run_small};

#[test]
fn a_side_that_outgrows_the_cap_is_reported_as_killed() {
    // Stock's defaults take no notice of the budget, and one memtable is 64 MiB.
    let load = "compare --rows load-1 --sides default --memory 32MiB --rounds 1 --out out";
    let Some((run, _)) = run_small(load) else { return };
    if run.stderr.contains("no cap can be set") {
        return eprintln!("skipped: {}", run.stderr);
    }
    assert!(run.stdout.contains("killed in 1 of 1"), "{}", run.stdout);
}

#[test]
fn the_emulated_disks_hold_writers_to_their_limit() {
    let Some((run, _)) = run_small("write-back --cache 2MiB --seconds 0.5 --rounds 1") else {
        return;
    };
    let percent = cell(&run, "devices, % of their limit", 1);
    assert!(percent > 0.0 && percent < 150.0, "{}", run.stdout);
}

#[test]
fn ctrl_c_removes_the_mounts_the_cgroup_and_the_data() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut command = bench_command(dir.path(), "scaling --seconds 20");
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let id = child.id();
    let read = |path: &str| std::fs::read_to_string(path).unwrap_or_default();
    let children = || read(&format!("/proc/{id}/task/{id}/children"));
    let group = format!("tierkv-bench-{id}-");
    let at_work = |job: &&str| read(&format!("/proc/{job}/cgroup")).contains(&group);

    // The job holds its files open once it is at work, which tells where the disks are mounted.
    let (job, disks) = loop {
        if child.try_wait().unwrap().is_some() {
            let stderr = child.wait_with_output().unwrap().stderr;
            return eprintln!("skipped: {}", String::from_utf8_lossy(&stderr));
        }
        if let Some(job) = children().split_whitespace().find(at_work)
            && let Ok(files) = std::fs::read_dir(format!("/proc/{job}/fd"))
            && let Some(part) = files
                .flat_map(|file| file?.path().read_link())
                .find(|path| path.starts_with("/dev/shm"))
        {
            break (job.to_owned(), part.iter().take(4).collect::<std::path::PathBuf>());
        }
        std::thread::sleep(Duration::from_millis(10));
    };
    let mounts = || read("/proc/self/mounts").matches(disks.to_str().unwrap()).count();
    assert_eq!(mounts(), 4);

    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let output = child.wait_with_output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(130), "{stderr}");
    assert!(!stderr.contains("cannot remove"), "{stderr}");
    assert_eq!((mounts(), disks.exists()), (0, false));
    assert!(!std::path::Path::new("/proc").join(job).exists());
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}
